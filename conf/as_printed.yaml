# Add to one of the paper's configs to undo our one departure from its recipes:
#   fit --config conf/state_circuit.yaml --config conf/as_printed.yaml
model:
  optimizer: {warmup_steps: 0}
