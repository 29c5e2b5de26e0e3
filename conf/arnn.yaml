# Add to one of the paper's configs for its plain autoregressive network, with no MPS:
#   fit --config conf/vmc_10x10.yaml --config conf/arnn.yaml
model:
  ansatz: {bond_dim: 1, start: none, head_bias: random, start_noise: 0}
  # It has no start to protect.
  optimizer: {head_lr_scale: 1, mps_lr_scale: 1, scaled_steps: 0, warmup_steps: 0, clip: null}
