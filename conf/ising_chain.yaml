# The transverse-field Ising chain at its critical point.
model:
  hamiltonian:
    lattice: {shape: 10}
    kind: ising
    hx: 1
  ansatz:
    construction: scaled
    bond_dim: 2
    n_layers: 3
    width: 16
    symmetry: {spin_flip: auto}
  optimizer: {lr: 0.01, head_lr_scale: 0.5, mps_lr_scale: 0.15, warmup_steps: 10}
lr_halving:
  steps: [100, 140, 170]
data:
  batch_size: 4096
trainer:
  max_steps: 200
