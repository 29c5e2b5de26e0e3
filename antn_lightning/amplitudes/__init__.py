"""Amplitudes, and the wrappers that make one from others, as plain `nn.Module`s.

All speak the physical basis and the lattice's site index. Complex parameters are stored as pairs of
real numbers, because casts and gradient reductions treat complex tensors unreliably.
"""
