# The Heisenberg model on the periodic kagome lattice of 18 sites.
model:
  hamiltonian:
    # The same cluster as [2, 3]. Its shorter rows suit an MPS better.
    lattice: {shape: [3, 2], geometry: kagome, boundary: periodic}
  ansatz:
    construction: scaled
    real: true
    bond_dim: 64
    n_layers: 3
    width: 16
    dmrg_tries: 3
  optimizer: {lr: 0.01, head_lr_scale: 0.3, mps_lr_scale: 0.03, warmup_steps: 10}
lr_halving:
  steps: [100, 140, 170]
data:
  batch_size: 32768
trainer:
  max_steps: 200
