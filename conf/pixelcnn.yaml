# Add to one of the paper's configs for its plain PixelCNN:
#   fit --config conf/vmc_10x10.yaml --config conf/pixelcnn.yaml
model:
  ansatz: {bond_dim: 1, start: none, head_bias: random, start_noise: 0}
