# The quick start: one to three minutes on two cores.
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
    j2: 0.5
  ansatz:
    construction: elementwise
    bond_dim: 12
    n_layers: 3
    width: 16
    order: snake
  # Blurred samples reach amplitudes that are far too small, which plain ones never correct.
  optimizer: {lr: 0.01, head_lr_scale: 0.15, mps_lr_scale: 0.4, warmup_steps: 10, blur: true}
lr_halving:
  steps: [150, 210, 255]
data:
  batch_size: 8192  # repeated samples are evaluated once, so a large batch is cheap here
  test_size: 100000
trainer:
  max_steps: 300
