# Kitaev-Heisenberg-Gamma on the honeycomb lattice, with K = -1, J = -0.1 and Gamma = 0.5.
budget: 10m
model:
  hamiltonian:
    lattice: {geometry: honeycomb, shape: [3, 3], boundary: periodic}
    kind: exchange
    units: spin
    exchange:  # the x, y and z bonds
      - {sites: [1, 0], cell: [0, 0], J: [[-1.1, 0, 0], [0, -0.1, 0.5], [0, 0.5, -0.1]]}
      - {sites: [1, 0], cell: [0, 1], J: [[-0.1, 0, 0.5], [0, -1.1, 0], [0.5, 0, -0.1]]}
      - {sites: [1, 0], cell: [1, 0], J: [[-0.1, 0.5, 0], [0.5, -0.1, 0], [0, 0, -1.1]]}
