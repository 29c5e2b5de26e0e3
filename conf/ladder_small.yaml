# A ladder from 4x4 to 6x6 that a laptop climbs in a few minutes.
model:
  hamiltonian: {kind: j1j2}
  ansatz:
    construction: scaled
    bond_dim: 8
    n_layers: 3
    width: 16
    order: snake
  optimizer: {lr: 0.01, head_lr_scale: 0.5, mps_lr_scale: 0.3, warmup_steps: 10}
lr_halving:
  steps: [120, 160, 180]
data:
  batch_size: 256
  test_size: 10000
trainer:
  max_steps: 200
ladder:
  sizes: [4, 6]
  anchors: [0.5]
  couplings: [0.4]
