"""A ground state from a Hamiltonian and a time: a list of stages, and the planner that makes it."""
