# The open Heisenberg chain of 20 sites.
model:
  hamiltonian:
    lattice: {shape: 20}
  ansatz:
    construction: scaled
    bond_dim: 4
    n_layers: 3
    width: 16
    dilations: [1, 2, 4]
  optimizer: {lr: 0.01, head_lr_scale: 0.5, mps_lr_scale: 0.2, warmup_steps: 10}
lr_halving:
  steps: [100, 140, 170]
data:
  batch_size: 4096
trainer:
  max_steps: 200
