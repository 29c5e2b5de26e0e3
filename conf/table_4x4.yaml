# The paper's table 1 in small: a lattice and a network that converge in minutes on one core.
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
    j2: 0.5
  ansatz: {n_layers: 4, width: 16, construction: elementwise, bond_dim: 8, weight_init: torch}
  optimizer: {name: adam, lr: 0.01}
lr_halving:
  steps: [300, 500, 650, 800, 900]
data:
  batch_size: 2000
  test_size: 100000
trainer:
  max_steps: 1000
