# The quick start: about three minutes on two cores.
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
    j2: 0.5
  ansatz:
    construction: elementwise
    bond_dim: 16
    n_layers: 3
    width: 16
    order: snake
  optimizer: {lr: 0.01, head_lr_scale: 0.1, mps_lr_scale: 0.1, warmup_steps: 20}
lr_halving:
  steps: [300, 400, 500]
data:
  batch_size: 2048
  test_size: 100000
trainer:
  max_steps: 600
