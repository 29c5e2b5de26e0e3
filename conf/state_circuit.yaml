# A real random circuit of depth 4 on 16 qubits (the paper's figure 2b). The seed picks it.
model:
  target: {kind: circuit, n_qubits: 16, depth: 4, give_signs: false}
  ansatz:
    backbone: transformer
    n_layers: 2
    width: 32
    n_heads: 16
    bond_dim: 4
    weight_init: torch
    start: target
  optimizer: {name: adam, lr: 0.01, warmup_steps: 10}  # without it, the first steps undo the start
  estimator: exact
lr_halving:
  steps: [600, 1200, 1800]
trainer:
  max_steps: 2000
