# What we would send to a GPU: the recipe of fast_8x8.yaml, with a larger network and batch.
# It has been run only for a few steps, at bond 8.
model:
  hamiltonian:
    lattice: {shape: [10, 10]}
    j2: 0.5
  ansatz:
    backbone: window
    construction: shared
    real: true
    bond_dim: 70
    n_layers: 3
    width: 96
    radius: 5.2
    order: snake
    dmrg_tries: 3
    start_noise: 0
    symmetry: {group: rotation, project: true}
  optimizer:
    name: sr
    lr: 0.04
    shift: 0.1
    momentum: 0.9
    mps_lr_scale: 0
    warmup_steps: 20
    clip: 10
    plain_steps: 1500
lr_halving:
  steps: [1200, 2500, 4000, 5000, 5600]
data:
  batch_size: 2048
  test_size: 200000
trainer:
  max_steps: 6000
