# The Heisenberg model on the periodic 4x4 triangular lattice.
model:
  hamiltonian:
    lattice: {shape: [4, 4], geometry: triangular, boundary: periodic}
  ansatz:
    construction: scaled
    bond_dim: 64
    n_layers: 3
    width: 16
    order: snake
    symmetry: {group: translation, spin_flip: auto, average_flip: true}
  optimizer: {lr: 0.01, head_lr_scale: 0.5, mps_lr_scale: 0.1, warmup_steps: 10}
lr_halving:
  steps: [100, 140, 170]
data:
  batch_size: 16384
trainer:
  max_steps: 200
