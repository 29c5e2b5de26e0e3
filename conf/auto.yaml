# The lowest energy that a wall time allows, with nothing to tune. Set the model and --budget.
budget: 10m
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
# The Lanczos step has a few hundred weights, and trains in seconds on one pool of samples.
# A lattice network sets its own rate, and divides its time into up to max_steps rounds.
lr_halving:
  steps: [180, 230, 260, 285]
trainer:
  max_steps: 300
