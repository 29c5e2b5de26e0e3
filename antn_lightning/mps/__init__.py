"""Matrix product states, dense and in blocks of a conserved charge, and DMRG for both.

This package needs NumPy and SciPy only. DMRG imports quimb or TeNPy when it runs.
"""
