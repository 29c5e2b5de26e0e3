# The Shastry-Sutherland model on 36 sites, at J / J' = 0.8.
budget: 10m
model:
  hamiltonian:
    lattice:
      cell: {vectors: [[0, 2], [2, 0]], sites: [[0, 0], [1, 0], [0, 1], [1, 1]]}
      shape: [3, 3]
      boundary: periodic
    kind: exchange
    units: spin
    exchange:
      - {shell: 1, J: 0.8}
      - {sites: [0, 3], cell: [0, 0], J: 1}  # the two dimers
      - {sites: [1, 2], cell: [-1, 1], J: 1}
