"""Spin operators as dense matrices, from the textbook formulas alone."""

from functools import reduce

import numpy as np


def spin_matrices(spin):
    """Return Sx, Sy and Sz, with the largest m first."""
    m = spin - np.arange(round(2 * spin) + 1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def spin_vectors(spins):
    """Return S[site, axis] on the space of all sites."""
    ones = [np.eye(round(2 * spin) + 1) for spin in spins]
    return np.array(
        [
            [reduce(np.kron, [*ones[:k], matrix, *ones[k + 1 :]]) for matrix in spin_matrices(spin)]
            for k, spin in enumerate(spins)
        ]
    )


def dot(s, i, j, matrix=np.eye(3)):
    return sum(matrix[a, b] * s[i, a] @ s[j, b] for a, b in np.argwhere(matrix))


def total_spin_squared(s):
    return sum(total @ total for total in s.sum(0))


def levels_of_total_spin(h, s, spin):
    """Return one energy for each multiplet, ascending."""
    z = np.isclose(s[:, 2].sum(0).diagonal(), spin)
    sizes, vectors = np.linalg.eigh(total_spin_squared(s)[z][:, z])
    inside = vectors[:, np.isclose(sizes, spin * (spin + 1))]
    return np.linalg.eigvalsh(inside.conj().T @ h[z][:, z] @ inside)
