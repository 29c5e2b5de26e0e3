# The Heisenberg model on the periodic kagome lattice of 2x3 cells, 18 sites.
model:
  hamiltonian:
    lattice: {shape: [2, 3], geometry: kagome, boundary: periodic}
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
