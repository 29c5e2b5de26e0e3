"""What is simulated: lattices, the space of configurations, operators, their symmetries and exact
diagonalisation.

In a configuration 0 is spin up, and in a dense vector site 0 is the most significant digit. Only
`configurations` and `connections` import PyTorch as they load.
"""
