# The spin-1 Heisenberg ring. For its gap:
#   spectrum --config conf/haldane.yaml --spectrum.levels=1 \
#       '--spectrum.sectors=[{total_spin: 0}, {total_spin: 1}]'
budget: 10m
model:
  hamiltonian:
    lattice: {shape: 60, boundary: periodic}
    spin: 1
  observables: {string_order: true}
