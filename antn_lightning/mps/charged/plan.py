"""Choices that all sweeps share: their step, and a bond that fits the time and the memory."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from antn_lightning.mps.charged.mpo import MPOBlocks
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import bond_dims
from antn_lightning.mps.su2.mps import MultipletMPS
from antn_lightning.physics.space import FLIP_COST

# These suit an operator in which the couplings of one site sum to 1.
STEP = 0.7  # How far along the gradient the basis looks.
_NOISE = 50.0  # The weight of random states, over the squared norm of the gradient.
_MIN_NOISE = 1e-10  # An excited eigenstate has no gradient, and must be left all the same.
PENALTY = 2 * FLIP_COST  # On an overlap with a lower state: twice what one spin flip can cost.
LEAST_KEPT = 0.1  # Of the state's norm. At a tiny bond, new directions can crowd out all of it.
MIN_WEIGHT = 1e-15  # A density matrix's eigenvalues below this are rounding errors.

# A sweep multiplies the bond by _GROWTH and adds _INCREMENT. Faster, and the state lags behind
# what its bond could hold; slower, and the time goes to small bonds.
_GROWTH, _INCREMENT = 1.5, 8
_POWER = 2.5  # Of the bond, in the time of a sweep: larger blocks run closer to the peak rate.
_OVERHEAD = 0.8  # Of the shortest sweep: the time that does not grow with the bond.
_STEP_ENVIRONMENTS = 10  # The temporary arrays of one step, in units of an environment.
LEAST_SINGLE_BOND = 256  # Below it the blocks are too small to gain from single precision.


def noise_weight(squared_gradient: float) -> float:
    return _NOISE * squared_gradient + _MIN_NOISE


def next_bond(
    bond: int, limit: int, durations: Sequence[float], seconds: float, growth: float = _GROWTH
) -> int:
    """Return the next bond of a ramp whose last sweep ends as `seconds` run out.

    `durations` are those of the sweeps so far, the last of them at `bond`.
    """

    def grown(size: float, pace: float) -> float:
        return min(size + pace * ((growth - 1) * size + _INCREMENT), limit)

    if not durations:
        return round(grown(bond, 1))
    overhead = _OVERHEAD * min(durations) if len(durations) > 2 else 0.0

    def ends(pace: float) -> np.ndarray:
        sizes = [float(bond)]
        for _ in range(32):
            sizes.append(grown(sizes[-1], pace))
        return np.cumsum(
            overhead + (durations[-1] - overhead) * (np.array(sizes[1:]) / bond) ** _POWER
        )

    # Of the sweeps that a brisk ramp has time for, one more or one fewer fills the time exactly.
    last = int(np.abs(ends(1) - seconds).argmin())
    paces = [pace for pace in np.linspace(0, 1.25, 26) if ends(pace)[last] <= seconds]
    return round(grown(bond, 1 if ends(1)[-1] < seconds else max(paces, default=0)))


class Footprint:
    """The memory that sweeps need, if their blocks are as sparse as those of a given state."""

    def __init__(
        self,
        mpo: list[MPOBlocks],
        mps: ChargedMPS | None,
        max_bytes: float,
        is_single: bool = False,
    ) -> None:
        self.max_bytes, self.is_single = max_bytes, is_single
        rows = [{q: len(block) for (q, _, _), block in tensor.items()} for tensor in mpo]
        self.channels = np.array([sum(sizes.values()) for sizes in rows] + [1])
        self.dims = [1 + max(1, *(row for _, row, _ in tensor)) for tensor in mpo]
        self.entry_bytes = float(np.result_type(*mpo[0].values()).itemsize)
        if mps is not None:
            if isinstance(mps, MultipletMPS):  # A vector takes the room of two of its components.
                self.channels = self.channels * 2 / 3
            dims = np.array(mps.bond_dims)
            stored = sum(block.size for tensor in mps.stored for block in tensor.values())
            self.entry_bytes *= stored / (self.dims * dims[:-1] @ dims[1:])

    def n_bytes(self, bond: int, stride: int) -> float:
        """Return the peak when only every stride-th environment is kept.

        The working state and the best one are always held. The best one's successor is made
        between steps, when their temporary arrays are gone.
        """
        squares = np.array(bond_dims(self.dims, bond), float) ** 2
        halved = np.clip(LEAST_SINGLE_BOND**2, squares / 2, squares)
        stored = self.channels * (halved if self.is_single else squares)
        state = max(self.dims) * squares.sum()
        step = _STEP_ENVIRONMENTS * max(self.dims) / 2 * (self.channels * squares).max()
        kept = stored.sum() / stride + stride * stored.max()
        return self.entry_bytes * (kept + 2 * state + max(state, step))

    def stride(self, bond: int) -> int:
        """Return 1 if every environment fits, and else the stride that needs least memory."""
        return 1 if self.n_bytes(bond, 1) <= self.max_bytes else math.isqrt(len(self.channels))

    def largest_bond(self, limit: int) -> int:
        """Return the largest bond up to `limit` that fits, or 0."""
        return bisect_right(
            range(1, limit + 1), self.max_bytes, key=lambda b: self.n_bytes(b, self.stride(b))
        )
