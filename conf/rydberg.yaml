# A Rydberg array, H = (Omega / 2) X - detuning n + V n n / r^6, in units of Omega.
# n is 1 on an excited atom. V is the sixth power of the blockade radius, here 1.2 spacings.
budget: 5m
model:
  hamiltonian:
    lattice: {shape: [5, 5]}
    kind: exchange
    exchange: [{power: 6, V: 2.985984}]
    hx: -0.5
    detuning: 2
