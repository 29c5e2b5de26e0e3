"""Matrix product states, dense and in blocks of a conserved charge, and DMRG for both.

DMRG imports quimb or TeNPy only when it runs.
"""
