# What we would send to a GPU: the recipe of fast_6x6.yaml, with a larger network and batch.
# It has not been run at this batch size.
model:
  hamiltonian:
    lattice: {shape: [10, 10]}
    j2: 0.5
  ansatz:
    construction: scaled
    real: true
    bond_dim: 70
    dilations: [1, 2, 4, 1]
    width: 32
    order: snake
    dmrg_tries: 3
    start_noise: 0
    symmetry: {group: rotation}
  optimizer: {lr: 0.005, head_lr_scale: 0.2, mps_lr_scale: 0, warmup_steps: 10, clip: 5}
lr_halving:
  steps: [1500, 2500, 3200, 3700]
data:
  batch_size: 8192
  test_size: 200000
trainer:
  max_steps: 4000
