# A low 6x6 energy within half an hour on a laptop: a fixed DMRG state, a small correction that
# all sites share, and the average over four rotations.
model:
  hamiltonian:
    lattice: {shape: [6, 6]}
    j2: 0.5
  ansatz:
    backbone: window
    construction: shared
    real: true
    bond_dim: 70
    n_layers: 1
    width: 24
    radius: 3.2
    order: snake
    start_noise: 0
    symmetry: {group: rotation}
  # At this batch size the gradient's noise would undo DMRG's work, so the MPS stays fixed.
  optimizer:
    name: sr
    lr: 0.03
    shift: 0.03
    momentum: 0.9
    mps_lr_scale: 0
    warmup_steps: 8
    clip: 5
  observables: {correlations: false}
lr_halving:
  steps: [100, 170, 220]
data:
  batch_size: 192
  test_size: 20000
trainer:
  max_steps: 250
