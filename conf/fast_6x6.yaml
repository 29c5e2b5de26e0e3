# A low 6x6 energy within half an hour: a fixed DMRG state, a small correction that all sites
# share, and the projection on the four rotations.
model:
  hamiltonian:
    lattice: {shape: [6, 6]}
    j2: 0.5
  ansatz:
    backbone: window
    construction: shared  # a few thousand weights have little gradient noise
    real: true  # makes a step about 2.5 times as fast
    bond_dim: 70  # up to 8x8, the start matters most
    order: snake
    start_noise: 0
    # The projection is the largest single gain. Mirrors and the spin flip add little to it.
    symmetry: {group: rotation, project: true}
  # At this batch size the gradient's noise would undo DMRG's work, so the MPS stays fixed.
  optimizer:
    name: sr
    lr: 0.04
    shift: 0.1  # a few hundred samples need far more than the default
    momentum: 0.9
    mps_lr_scale: 0
    warmup_steps: 8  # with the clip, keeps the first steps and outliers from wrecking the start
    clip: 10
    plain_steps: 700  # each costs a quarter, and most of what it learns survives the projection
  observables: {correlations: false}
lr_halving:
  steps: [550, 900, 1080, 1200]
data:
  batch_size: 256
  test_size: 30000
trainer:
  max_steps: 1260
