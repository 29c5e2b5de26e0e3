# The lowest 4x4 energy for a few minutes on two cores. The lattice needs an even number of sites.
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
    j2: 0.5
  ansatz:
    construction: scaled  # where samples are cheap, it halves elementwise's error in equal time
    bond_dim: 32
    n_layers: 3
    width: 16
    order: snake
    symmetry: {group: point, spin_flip: auto, average_flip: true}
  optimizer: {lr: 0.01, head_lr_scale: 0.5, mps_lr_scale: 0.15, warmup_steps: 10}
lr_halving:
  steps: [100, 140, 170]
data:
  batch_size: 16384
  test_size: 200000
trainer:
  max_steps: 200
