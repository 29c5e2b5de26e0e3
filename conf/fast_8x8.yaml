# A low 8x8 energy within two hours: a fixed DMRG state, a small correction that all sites
# share, and the projection on the four rotations.
model:
  hamiltonian:
    lattice: {shape: [8, 8]}
    j2: 0.5
  ansatz:
    backbone: window
    construction: shared
    real: true
    bond_dim: 70
    order: snake
    start_noise: 0
    symmetry: {group: rotation, project: true}
  # At this batch size the gradient's noise would undo DMRG's work, so the MPS stays fixed.
  optimizer:
    name: sr
    lr: 0.04
    shift: 0.3
    momentum: 0.9
    mps_lr_scale: 0
    warmup_steps: 8
    clip: 10
    plain_steps: 600
  observables: {correlations: false}
lr_halving:
  steps: [500, 900, 1150, 1300]
data:
  batch_size: 192
  test_size: 16000
trainer:
  max_steps: 1400
