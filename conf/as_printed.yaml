# Add to one of the paper's configs to undo our departures from its recipes:
#   fit --config conf/vmc_10x10.yaml --config conf/as_printed.yaml
model:
  optimizer: {head_lr_scale: 1, mps_lr_scale: 1, scaled_steps: 0, warmup_steps: 0, clip: null}
