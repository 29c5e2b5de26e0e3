"""Dense matrices and vectors built with numpy.kron, independent of the code under test."""

from functools import reduce

import numpy as np

MATRICES = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]]),
    "S+": np.array([[0, 1], [0, 0]]),
    "S-": np.array([[0, 0], [1, 0]]),
}


def kron_matrix(n, terms):
    total = np.zeros((2**n, 2**n), complex)
    for coefficient, string in terms:
        factors = [np.eye(2)] * n
        for word in string.split():
            name = word.rstrip("0123456789")
            site = int(word[len(name) :])
            factors[site] = factors[site] @ MATRICES[name]
        total += coefficient * reduce(np.kron, factors)
    return total


def heisenberg_bond(i, j):
    return [(1.0, f"{pauli}{i} {pauli}{j}") for pauli in "XYZ"]


def sz_matrix(n):
    return kron_matrix(n, [(0.5, f"Z{i}") for i in range(n)])


def vector_of(mps, order=None):
    """Contract an MPS, and put its spins in the physical order."""
    tensor = reduce(lambda a, b: np.tensordot(a, b, 1), mps)[0, ..., 0]
    return (tensor if order is None else tensor.transpose(np.argsort(order))).ravel()


def is_right_canonical(mps):
    return all(np.allclose(np.einsum("asb,csb->ac", t, t.conj()), np.eye(len(t))) for t in mps)
