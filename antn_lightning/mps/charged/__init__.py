"""DMRG with a conserved charge, on TeNPy's arrays, and the MPS in blocks that it returns."""
