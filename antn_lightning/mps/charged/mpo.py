"""The smallest MPO of an operator whose every channel has a definite charge.

A channel's charge is the number of down spins that its operator adds on the left of the bond. For
Sz this turns the channels X and Y of the plain MPO into S+ and S-.
"""

from itertools import product

import numpy as np

from antn_lightning.mps.charged.compress import block_svd
from antn_lightning.mps.mpo import MPO, build_mpo
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved

# The (left, right) matrix for a left charge, a row spin and a column spin. The right charge is
# left + row - column.
MPOBlocks = dict[tuple[int, int, int], np.ndarray]

_CUTOFF = 1e-13  # Singular values below this fraction of the largest are rounding errors.


def charged_mpo(operator: Operator, order: np.ndarray, conserved: Conserved) -> list[MPOBlocks]:
    """Return the MPO of a nonzero operator that conserves this charge."""
    return in_blocks(build_mpo(operator, order), conserved)


def in_blocks(plain: MPO, conserved: Conserved) -> list[MPOBlocks]:
    """Return the part of a plain MPO that conserves this charge."""
    # The norm of the identity on each site is divided out on the way, so that no norm overflows.
    norms = [tensor.shape[2] ** 0.5 for tensor in plain]
    return _balanced(_left_orthonormal(plain, conserved, norms), conserved, norms)


def _left_orthonormal(plain: MPO, conserved: Conserved, norms: list[float]) -> list[MPOBlocks]:
    """Split the plain MPO by charge, and merge the channels that are equal on their left."""
    mpo: list[MPOBlocks] = []
    carry = {0: np.ones((1, 1))}  # From the new channels of each charge to the plain ones.
    for tensor, norm in zip(plain, norms, strict=True):
        parts: dict[int, MPOBlocks] = {}
        for q, row, column in product(carry, *map(range, tensor.shape[2:])):
            part = carry[q] @ tensor[:, :, row, column] / norm
            parts.setdefault(conserved.charge(q + row - column), {})[q, row, column] = part
        bases = block_svd(parts, _CUTOFF)
        mpo.append({key: u for blocks, _, _ in bases.values() for key, u in blocks.items()})
        carry = {q: s[:, None] * v for q, (_, s, v) in bases.items()}
    mpo[-1] = {
        (q, row, column): block @ carry[0]
        for (q, row, column), block in mpo[-1].items()
        if conserved.charge(q + row - column) == 0
    }
    return mpo


def _balanced(mpo: list[MPOBlocks], conserved: Conserved, norms: list[float]) -> list[MPOBlocks]:
    """Merge the channels that are equal on their right, and share each one's weight evenly."""
    result: list[MPOBlocks] = []
    carry, roots = {0: np.ones((1, 1))}, {0: np.ones(1)}
    for tensor, norm in zip(mpo[::-1], norms[::-1], strict=True):
        parts: dict[int, MPOBlocks] = {}
        for (q, row, column), block in tensor.items():
            if (right := conserved.charge(q + row - column)) in carry:
                parts.setdefault(q, {})[q, row, column] = (block @ carry[right]).T
        bases, balanced = block_svd(parts, _CUTOFF), {}
        for blocks, s, _ in bases.values():
            for (q, row, column), u in blocks.items():
                weights = np.outer(s**0.5, norm / roots[conserved.charge(q + row - column)])
                balanced[q, row, column] = weights * u.T
        result.append(balanced)
        carry = {q: v.T * s for q, (_, s, v) in bases.items()}
        roots = {q: s**0.5 for q, (_, s, _) in bases.items()}
    result[-1] = {key: carry[0] / roots[0] * block for key, block in result[-1].items()}
    return result[::-1]
