# The lowest energy that a wall time allows, with nothing to tune. Set the model and --budget.
budget: 10m
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
# The network has a few hundred weights, and trains in seconds on one pool of samples.
lr_halving:
  steps: [180, 230, 260, 285]
trainer:
  max_steps: 300
