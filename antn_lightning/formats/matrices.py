"""A basis of the operators on one spin, and any matrix as a sum of its strings.

For a spin 1/2 it is I, X, Y and Z. A larger spin has X = Sx / S and so on, and then the tensor
operators of rank 2 to 2S, as T4, T5, ... All are Hermitian, with the largest eigenvalue 1, and
orthogonal. Each is real or imaginary, and moves m by one amount, up or down. A matrix has the
largest m first.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from antn_lightning.formats.sums import Term
from antn_lightning.formats.text import require_few_rows

X, Y, Z = 1, 2, 3


class Basis(NamedTuple):
    """Each has an entry for each operator.

    Attributes:
        steps: How far it moves m, with a minus sign if it is imaginary.
        partners: The other operator of its rank and step, or itself if it is diagonal.
        flip_signs: What it is multiplied by when m goes to -m.
    """

    matrices: np.ndarray
    steps: list[int]
    partners: list[int]
    flip_signs: list[int]


@cache
def basis_of(dim: int) -> Basis:
    lowering, matrices, steps, partners = raising(dim).T, [np.eye(dim) + 0j], [0], [0]
    for rank in range(1, dim):
        tensor = np.linalg.matrix_power(lowering.T, rank)
        for step in range(rank, -1, -1):
            upper = np.diag(tensor.diagonal(step), step)
            parts = [upper + upper.T, -1j * (upper - upper.T)] if step else [upper]
            size = np.linalg.eigvalsh(parts[0]).max(), np.linalg.eigvalsh(-parts[0]).max()
            partners += [len(matrices) + k for k in reversed(range(len(parts)))]
            matrices += [part / max(size) for part in parts]
            steps += [step, -step][: len(parts)]
            tensor = upper @ lowering - lowering @ upper
    signs = [round((np.vdot(m, m[::-1, ::-1]) / np.vdot(m, m)).real) for m in matrices]
    return Basis(np.array(matrices), steps, partners, signs)


def raising(dim: int) -> np.ndarray:
    """Return S+."""
    lower = np.arange(1, dim)
    return np.diag(np.sqrt(lower * (dim - lower)), 1)


def factor_name(site: int, index: int) -> str:
    return f"{'IXYZ'[index]}{site}" if index <= Z else f"T{index}_{site}"


def coefficients_of(matrix: np.ndarray, dims: Sequence[int]) -> dict[tuple[int, ...], complex]:
    """Return each string's, by its operator on each site, without those that are only rounding."""
    values = np.array(matrix, complex).reshape(*dims, *dims)
    sizes = np.abs(values)
    for left, dim in zip(range(len(dims), 0, -1), dims, strict=True):
        duals = basis_of(dim).matrices
        duals = duals / np.square(np.abs(duals)).sum((1, 2), keepdims=True)
        values = np.tensordot(values, duals, ((0, left), (2, 1)))
        sizes = np.tensordot(sizes, np.abs(duals), ((0, left), (2, 1)))
    rounding = 1e-15 * (max(dims) - 1) ** 2
    kept = np.argwhere(~(np.abs(values) <= rounding * sizes)).tolist()
    return {tuple(k): complex(values[tuple(k)]) for k in kept}


def terms_of(matrix: np.ndarray, sites: Sequence[int], dims: Sequence[int]) -> list[Term]:
    """Return the same as terms on these sites."""
    return [
        (c, " ".join(factor_name(site, k) for site, k in zip(sites, indices, strict=True) if k))
        for indices, c in coefficients_of(matrix, dims).items()
    ]


def times(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    require_few_rows(len(left) * len(right), "the operator")
    return [(a * b, f"{first} {second}".strip()) for a, first in left for b, second in right]
