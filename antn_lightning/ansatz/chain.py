"""The left vector's way through the sites, for configurations that are known."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import threshold

from antn_lightning.ansatz.heads import Site

# A weight |L A[s]|^2 counts as at least this, so that an exact zero gives no log 0 or 0 / 0.
FLOOR = {torch.float32: 1e-22, torch.float64: 1e-60}


def sweep(
    sites: Sequence[Site], left: Tensor, down: Tensor, features: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """Return the weights |L A[s]|^2, (steps, spin, batch), and every left vector.

    down is (steps, batch), and holds S - m.
    """
    per_site = [None] * len(down) if features is None else features.unbind()
    lefts, weights = [left], []
    for site, spin, own in zip(sites, down, per_site, strict=True):
        options = site(lefts[-1], own)
        weights.append(options.square().sum((0, 2)))
        lefts.append(unit(pick(options, 1, spin), pick(weights[-1], 0, spin)))
    return torch.stack(weights), lefts


def sweep_to_end(
    sites: Sequence[Site], left: Tensor, down: Tensor, features: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """Return what `sweep` does, but only the last left vector is sure to be in the list.

    A product of spins 1/2 that no head changes needs no loop.
    """
    if left.shape[1] > 1 or any(site.right > 1 or site.has_head or site.dim > 2 for site in sites):
        return sweep(sites, left, down, features)
    parts = torch.stack([site.mps.weight for site in sites]).view(len(sites), -1, 2)
    weights = parts.square().sum(1)
    if weights.min() <= FLOOR[weights.dtype]:
        return sweep(sites, left, down, features)
    if len(left) == 1:
        up_is_negative, down_is_negative = (parts[:, 0] < 0).to(down.dtype).T
        negatives = up_is_negative.sum() + (down_is_negative - up_is_negative) @ down
        last = left * (1 - 2 * (negatives % 2))
    else:
        of_up, of_down = torch.atan2(parts[:, 1], parts[:, 0]).double().T
        angle = torch.atan2(left[1], left[0]) + of_up.sum() + (of_down - of_up) @ down.double()
        last = torch.stack([angle.cos(), angle.sin()]).to(left.dtype)
    return weights[..., None].expand(-1, -1, down.shape[1]), [last]


def pick(options: Tensor, dim: int, down: Tensor) -> Tensor:
    """Return the entry along `dim` that belongs to each spin."""
    found, *others = options.unbind(dim)
    for value, option in enumerate(others):
        found = torch.lerp(found, option, (down - value).clamp(0, 1) if others[1:] else down)
    return found


def chosen(uniform: Tensor, chances: Tensor) -> Tensor:
    """Return the value that each of (batch,) numbers picks, by (values, batch) chances."""
    passed = (uniform >= chances[:-1].cumsum(0)).sum(0)
    if len(chances) == 2:
        return passed
    values = torch.arange(len(chances), device=chances.device)[:, None]
    return passed.minimum((values * (chances > 0)).amax(0))  # Their sum may round to below 1.


def unit(vector: Tensor, weight: Tensor) -> Tensor:
    """Normalise a left vector. A vanishing one restarts as (1, 0, ...), with no gradient."""
    floor = FLOOR[weight.dtype]
    result = vector * threshold(weight, floor, math.inf).rsqrt()
    result[0, 0].masked_fill_(weight <= floor, 1)
    return result
