"""A Hamiltonian that only exchanges pairs of spins, as the dense arrays that fast updates need."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
    """Tell whether it is a real XXZ model that is not classical, in any field along z."""
    if max(map(len, operator.supports), default=0) != 2 or not operator.flips.any():
        return False
    return operator.conserves_sz and operator.is_real and operator.is_hermitian


@lru_cache(4)
def as_exchange(operator: Operator) -> Exchange | None:
    if not is_exchange(operator):
        return None
    n, values = operator.n_sites, operator.coefficients.real
    fields, zz, hop = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    swaps = operator.flips[operator.group].sum(1) > 0
    for sites, value, signs, is_swap in zip(
        operator.supports, values, operator.signs, swaps, strict=True
    ):
        if is_swap:
            hop[sites] += -value if signs[sites[1]] else value
        elif sites:
            (zz if len(sites) == 2 else fields)[sites] += value
    return Exchange(operator.trace_mean, fields, zz + zz.T, hop + hop.T)


def heisenberg_couplings(operator: Operator) -> np.ndarray | None:
    """Return the symmetric J, if it is a constant plus the sum over i < j of J[i, j] S_i . S_j."""
    model = as_exchange(operator) if operator.conserves_total_spin else None
    return None if model is None else 4 * model.zz
