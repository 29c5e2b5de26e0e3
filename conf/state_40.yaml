# A 40-qubit circuit state, held as an MPS and learnt from samples.
model:
  target: {kind: circuit, n_qubits: 40, depth: 2}
  ansatz:
    backbone: transformer
    construction: elementwise
    bond_dim: 4
    n_layers: 1
    width: 16
    n_heads: 2
    start: target
  optimizer: {lr: 0.005, head_lr_scale: 0.2, mps_lr_scale: 0.3, warmup_steps: 10}
  estimator: model
lr_halving:
  steps: [150, 220, 270]
data:
  batch_size: 512
  test_size: 20000
trainer:
  max_steps: 300
