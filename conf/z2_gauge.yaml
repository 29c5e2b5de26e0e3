# Z2 lattice gauge theory on the 18 links of a 3x3 torus, near its confinement transition. The links
# to the right of and below vertex k are the sites 2k and 2k + 1.
model:
  hamiltonian:
    lattice: {shape: [3, 6]}
    kind: pauli
    terms:
      # the flux through each plaquette
      - -1 X0 X1 X3 X6
      - -1 X2 X3 X5 X8
      - -1 X1 X4 X5 X10
      - -1 X6 X7 X9 X12
      - -1 X8 X9 X11 X14
      - -1 X7 X10 X11 X16
      - -1 X0 X12 X13 X15
      - -1 X2 X14 X15 X17
      - -1 X4 X13 X16 X17
      # the electric field on each link
      - -0.33 Z0
      - -0.33 Z1
      - -0.33 Z2
      - -0.33 Z3
      - -0.33 Z4
      - -0.33 Z5
      - -0.33 Z6
      - -0.33 Z7
      - -0.33 Z8
      - -0.33 Z9
      - -0.33 Z10
      - -0.33 Z11
      - -0.33 Z12
      - -0.33 Z13
      - -0.33 Z14
      - -0.33 Z15
      - -0.33 Z16
      - -0.33 Z17
  ansatz:
    bond_dim: 8
    n_layers: 3
    width: 16
    even_parity:  # the Gauss law at each vertex
      - [0, 1, 4, 13]
      - [0, 2, 3, 15]
      - [2, 4, 5, 17]
      - [1, 6, 7, 10]
      - [3, 6, 8, 9]
      - [5, 8, 10, 11]
      - [7, 12, 13, 16]
      - [9, 12, 14, 15]
      - [11, 14, 16, 17]
  optimizer: {lr: 0.01, head_lr_scale: 0.15, mps_lr_scale: 0.4, warmup_steps: 10, blur: true}
  observables: {correlations: false}
lr_halving:
  steps: [150, 210, 255]
data:
  batch_size: 4096
  test_size: 100000
trainer:
  max_steps: 300
