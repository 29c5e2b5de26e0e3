"""DMRG with SU(2) symmetry. All spins here are doubled, so that they are whole numbers."""
