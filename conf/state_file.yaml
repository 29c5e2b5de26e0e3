# Learn your own state: a dense .npy vector, or MPS tensors in an .npz. The file sets the size.
model:
  target: {kind: file, path: state.npy}
  ansatz:
    backbone: transformer
    n_heads: 4
    bond_dim: 8
    start: target
  optimizer: {lr: 0.005, head_lr_scale: 0.3, warmup_steps: 20}
lr_halving:
  steps: [300, 450, 550]
trainer:
  max_steps: 600
