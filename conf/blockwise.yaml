# Add to one of the paper's configs for its blockwise ANTN:
#   fit --config conf/vmc_10x10.yaml --config conf/blockwise.yaml
model:
  ansatz: {construction: blockwise, bond_dim: 70}
