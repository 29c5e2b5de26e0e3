# Teach the plain PixelCNN the MPS that `dmrg` saved, before it is trained on the energy.
# The paper gives no settings for this stage, so these follow its state learning.
model:
  target: {kind: file, path: runs/mps/mps.npz, shape: [10, 10]}
  ansatz:
    backbone: pixelcnn
    weight_init: torch
    bond_dim: 1
    start: none
    head_bias: random
    start_noise: 0
  optimizer: {name: adam, lr: 0.01}
  estimator: target
lr_halving:
  steps: [600, 1200, 1800]
data:
  batch_size: 10000
trainer:
  max_steps: 2000
