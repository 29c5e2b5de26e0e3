"""The matrix elements of an operator. Local values and diagonalisation both take them from here."""

import numpy as np
import torch
from torch import Tensor

from antn_lightning.physics.operator import Operator


def elements_of(operator: Operator, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the real and imaginary parts of <x|operator|x + flips>, each (patterns, batch)."""
    group, values, signs, sites, tables = (
        torch.from_numpy(array).to(x.device) for array in operator.elements[1:]
    )
    parity = (signs.float() @ x.T.float()).to(torch.int16) & 1
    terms = (1 - 2 * parity).double()
    for k in range(sites.shape[1]):
        terms *= tables[:, k].gather(1, x.T[sites[:, k]].long())
    real, imag = terms.new_zeros(2, len(operator.flips), len(x))
    real.index_add_(0, group, terms * values.real[:, None])
    if operator.elements.values.imag.any():
        imag.index_add_(0, group, terms * values.imag[:, None])
    return real, imag


def moved(operator: Operator, x: Tensor, flips: Tensor) -> Tensor:
    """Return the configurations that rows of the operator's `flips` lead to."""
    if max(operator.dims) == 2:
        return x ^ flips
    bits = torch.from_numpy(np.where(np.equal(operator.dims, 2), 1, -1)).to(x)
    return (x + flips) & bits


def connections(operator: Operator, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return <x|operator|x>, and of every other nonzero element its row, y, value and pattern."""
    real, imag = elements_of(operator, x)
    flips = torch.from_numpy(operator.flips).to(x)
    first = int(len(flips) > 0 and not operator.flips[0].any())  # the diagonal comes first
    row, pattern = ((real[first:] != 0) | (imag[first:] != 0)).T.nonzero().T
    pattern = pattern + first
    return (
        torch.complex(real[:first].sum(0), imag[:first].sum(0)),
        row,
        moved(operator, x[row], flips[pattern]),
        torch.complex(real[pattern, row], imag[pattern, row]),
        pattern,
    )
