# A low 12x12 energy in about an hour on one core. At this size and budget an affordable MPS is a
# worse start than none, so this is a plain autoregressive network with the Marshall signs.
model:
  hamiltonian:
    lattice: {shape: [12, 12]}
    j2: 0.5
  ansatz:
    backbone: window
    construction: shared
    real: true
    bond_dim: 1
    order: snake
    start: product
    start_noise: 0
    marshall: true
    symmetry: {group: point, project: true}
  optimizer:
    name: sr
    lr: 0.04
    shift: 0.6
    momentum: 0.9
    mps_lr_scale: 0
    warmup_steps: 8
    clip: 10
    plain_steps: 2400  # only the final measurement pays for the symmetry
  observables: {correlations: false}
lr_halving:
  steps: [800, 1350, 1800, 2100, 2300]
data:
  batch_size: 128
  test_size: 3000
trainer:
  max_steps: 2400
