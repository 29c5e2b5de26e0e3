# The paper's elementwise ANTN on 12x12 (appendix D). It took 183 hours on a V100.
model:
  hamiltonian:
    lattice: {shape: [12, 12]}
    j2: 0.5
  ansatz:
    backbone: pixelcnn
    n_layers: 7  # with dilations 1, 2, 1, 4, 1, 2, 1
    width: 48
    construction: elementwise
    bond_dim: 8
    weight_init: torch
    total_sz: null  # the paper reports no mask
  optimizer:
    name: adam
    lr: 0.01
    # Without the rest, the first steps undo the DMRG start. conf/as_printed.yaml removes it.
    head_lr_scale: 0.03
    mps_lr_scale: 0.01
    scaled_steps: 500  # From here on, both have the paper's rate.
    warmup_steps: 20
    clip: 3
lr_halving:
  steps: [100, 500, 1000, 1800, 2500, 4000]
data:
  batch_size: 10000
  test_size: 100000
trainer:
  max_steps: 5000  # the paper trains until the energy converges
