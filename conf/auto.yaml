# The lowest energy that a wall time allows, with nothing to tune. Set the model and --budget.
budget: 10m
model:
  hamiltonian:
    lattice: {shape: [4, 4]}
# The Lanczos step has a few hundred weights, and trains in seconds on one pool of samples.
# A lattice network takes neither these halvings nor max_steps: its rate follows the time.
lr_halving:
  steps: [180, 230, 260, 285]
trainer:
  max_steps: 300
