# A pure state from measurement shots. Give the file with --model.target.path=shots.csv.
model:
  target: {kind: shots}
  ansatz:
    backbone: auto  # a network on top of the MPS, if the bases rotate few qubits
    bond_dim: 32  # the largest that is tried
data:
  batch_size: 1000
  test_size: 10000  # samples of the state, for observables
trainer:
  max_steps: 2000  # the held-out shots usually stop it sooner
