# The paper's transfer schedule (appendix D): 35 runs of its recipe. It needs GPUs.
model:
  hamiltonian: {kind: j1j2}
  ansatz:
    construction: elementwise
    bond_dim: 8
    weight_init: torch
    total_sz: null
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
  max_steps: 5000
ladder:
  sizes: [4, 6, 8, 10, 12]
  anchors: [0.2, 0.5, 0.8]
  couplings: [0.3, 0.4, 0.6, 0.7]
