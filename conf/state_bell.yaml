# Random Bell pairs across the middle of 16 qubits (the paper's figure 2a). The seed picks them.
model:
  target: {kind: bell, n_qubits: 16}
  ansatz:
    backbone: transformer
    n_layers: 2
    width: 32
    n_heads: 16
    bond_dim: 2
    weight_init: torch
    start: none  # no MPS, and a random bias in its place
    head_bias: random
    start_noise: 0
  optimizer: {name: adam, lr: 0.01}
  estimator: exact
lr_halving:
  steps: [600, 1200, 1800]
trainer:
  max_steps: 2000
