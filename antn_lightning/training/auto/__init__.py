"""A ground state from a Hamiltonian and a time: DMRG, projection, a neural Lanczos step."""
