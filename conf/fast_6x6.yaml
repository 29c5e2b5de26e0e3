# A low 6x6 energy, sized for about half an hour on a recent laptop.
model:
  hamiltonian:
    lattice: {shape: [6, 6]}
    j2: 0.5
  ansatz:
    construction: scaled
    real: true
    bond_dim: 70
    dilations: [1, 2]
    width: 16
    order: snake
    dmrg_tries: 3
    start_noise: 0
    symmetry: {group: rotation}
  # At this batch size the gradient's noise would undo DMRG's work, so the MPS stays fixed.
  optimizer: {lr: 0.005, head_lr_scale: 0.2, mps_lr_scale: 0, warmup_steps: 10, clip: 5}
  observables: {correlations: false}
lr_halving:
  steps: [500, 700, 850]
data:
  batch_size: 256
  test_size: 50000
trainer:
  max_steps: 1000
