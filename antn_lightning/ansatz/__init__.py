"""The wavefunction, as plain `nn.Module`s.

`Wavefunction` speaks the physical basis and site index. Everything below it sees the sites in
the order in which they are sampled. Complex parameters are stored as pairs of real numbers,
because casts and gradient reductions treat complex tensors unreliably.
"""
