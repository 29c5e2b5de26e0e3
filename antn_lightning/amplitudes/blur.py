"""The blurred density of samples, under which local values have no heavy tail.

A local value is large where psi is small, and plain samples rarely go there. So a sample may move
along one of the operator's flip patterns, pattern k with the chance c_k. Its density is then

    q'(x) = q(x) + sum_y c_k (q(y) - q(x)),

over the y that the operator connects to x. A local value needs every psi(y) anyway, so q' is free.
"""

import numpy as np
import torch
from torch import Tensor

from antn_lightning.physics.connections import elements_of, moved
from antn_lightning.physics.operator import Operator

BLUR = 0.7  # the sum of the c_k


def blur_chances(operator: Operator, device: torch.device) -> Tensor:
    """Return c_k, in proportion to the size of the pattern's terms."""
    flips, group, values = operator.elements[:3]
    sizes = np.bincount(group, np.abs(values), len(flips)) * flips.any(1)
    return torch.from_numpy(BLUR * sizes / (sizes.sum() or 1.0)).to(device)


def blur(x: Tensor, uniform: Tensor, operator: Operator, rows_at_once: int) -> Tensor:
    """Turn samples of q into samples of q', by (batch,) numbers in [0, 1)."""
    flips = torch.from_numpy(operator.flips).to(x)
    if len(x) == 0 or len(flips) == 0:
        return x
    running = blur_chances(operator, x.device).cumsum(0)
    pattern, found = torch.searchsorted(running, uniform.contiguous(), right=True), []
    for part, k in zip(x.split(rows_at_once), pattern.split(rows_at_once), strict=True):
        is_drawn, k = k < len(flips), k.clamp_max(len(flips) - 1)
        real, imag = (e.gather(0, k[None])[0] for e in elements_of(operator, part))
        moves = is_drawn & ((real != 0) | (imag != 0))
        found.append(moved(operator, part, flips[k] * moves[:, None]))
    return torch.cat(found)


def blurred_density(at_x: Tensor, at_y: Tensor, row: Tensor, chances: Tensor) -> Tensor:
    """Return log q'(x) from log q, where y[k] is connected to x[row[k]] and has chances[k]."""
    at_x, at_y = at_x.double(), at_y.double()
    largest = at_x.scatter_reduce(0, row, at_y, "amax")
    own, others = (at_x - largest).exp(), (at_y - largest[row]).exp()
    return largest + own.index_add(0, row, chances * (others - own[row])).log()
