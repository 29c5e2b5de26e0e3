"""What is simulated: lattices, operators, target states, exact diagonalisation and DMRG.

Energies use Pauli matrices. In a configuration 0 is spin up, and in a dense vector site 0 is the
most significant bit. This package needs NumPy and SciPy only; DMRG imports quimb when it runs.
"""
