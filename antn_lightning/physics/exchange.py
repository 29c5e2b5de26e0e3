"""A Hamiltonian that only exchanges pairs of spins, as the dense arrays that fast updates need."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from antn_lightning.formats.matrices import Z
from antn_lightning.physics.operator import Operator


class Exchange(NamedTuple):
    """constant + fields . z + z . zz . z / 2, and `hop[i, j]` for swapping unlike spins i and j.

    z is +1 for up. Both matrices are real and symmetric, with zeros on the diagonal.
    """

    constant: float
    fields: np.ndarray
    zz: np.ndarray
    hop: np.ndarray

    @property
    def bonds(self) -> np.ndarray:
        """The pairs i < j that it swaps, (2, bonds)."""
        return np.array(np.triu(self.hop).nonzero())


def is_exchange(operator: Operator) -> bool:
    """Tell whether it is a real quantum XXZ model of spins 1/2, in any field along z."""
    if max(operator.dims) > 2:
        return False
    if max(map(len, operator.supports), default=0) != 2 or not operator.flips.any():
        return False
    return operator.conserves_sz and operator.is_real and operator.is_hermitian


@lru_cache(4)
def as_exchange(operator: Operator) -> Exchange | None:
    if not is_exchange(operator):
        return None
    n = operator.n_sites
    fields, zz, hop = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    for (value, name), sites in zip(operator.terms, operator.supports, strict=True):
        if name[:1] in ("X", "Y"):
            hop[sites] += value.real
        elif sites:
            (zz if len(sites) == 2 else fields)[sites] += value.real
    return Exchange(operator.trace_mean, fields, zz + zz.T, hop + hop.T)


def heisenberg_couplings(operator: Operator) -> np.ndarray | None:
    """Return the symmetric J, if it is a constant plus the sum over i < j of J[i, j] S_i . S_j."""
    terms = [(c.real, f) for (c, _), f in zip(operator.terms, operator.factors, strict=True) if f]
    is_bilinear = all(len(f) == 2 and f[0][1] == f[1][1] <= Z for _, f in terms)
    if not (terms and is_bilinear and operator.conserves_total_spin):
        return None
    couplings, spins = np.zeros((operator.n_sites,) * 2), (np.array(operator.dims) - 1) / 2
    for value, ((i, axis), (j, _)) in terms:
        couplings[i, j] += (axis == Z) * value / (spins[i] * spins[j])
    return couplings + couplings.T
