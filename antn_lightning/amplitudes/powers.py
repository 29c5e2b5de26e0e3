"""H^k psi at some configurations, measured against their blurred density q' of `blur.py`."""

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude, Powers, amplitude_ratio, rows_with_neighbours
from antn_lightning.amplitudes.blur import blur_chances, blurred_density
from antn_lightning.physics.connections import connections
from antn_lightning.physics.operator import Operator


def n_blurs(count: int) -> int:
    """Return how often the density of so many powers is blurred.

    H^2 psi is not small two moves from where psi is large. Near a product of dimers, once is so
    thin there that a few samples would carry the energy after two steps.
    """
    return max(count - 1, 1)


@torch.no_grad()
def powers(psi: Amplitude, operator: Operator, x: Tensor, count: int) -> Powers:
    """Return H^k psi for k = 0 to count, which is at least 1, by the amplitude's fastest way."""
    found = psi.fast_powers(operator, x, count) if len(x) else None
    if found is None:
        return plain_powers(psi, operator, x, count)
    if len(hard := (~found.values.isfinite().all(0)).nonzero()[:, 0]):
        found.values[:, hard], found.density[hard] = plain_powers(psi, operator, x[hard], count)
    return found


@torch.no_grad()
def plain_powers(psi: Amplitude, operator: Operator, x: Tensor, count: int) -> Powers:
    """Return the same from one power less at each connected configuration."""

    def of(x: Tensor) -> Powers:
        diagonal, row, y, elements, pattern = connections(operator, x)
        if count == 1:
            logs = psi.logs_near(x, row, y)
            lower = (Powers(amplitude_ratio(p, _root(q))[None], q.double()) for p, q, _ in logs)
        else:
            lower = (powers(psi, operator, rows, count - 1) for rows in (x, y))
        (own, at_x), (others, at_y) = lower
        chances = blur_chances(operator, x.device)[pattern]
        density = at_x if count == 2 else blurred_density(at_x, at_y, row, chances)
        root = _root(density).real
        own, others = own * (at_x / 2 - root).exp(), others * (at_y / 2 - root[row]).exp()
        applied = (diagonal * own).index_add(1, row, elements * others)
        return Powers(
            torch.cat([own[:1], applied]), density.nan_to_num(-torch.inf, neginf=-torch.inf)
        )

    if len(x) == 0:
        return Powers(x.new_zeros(count + 1, 0, dtype=torch.complex128), x.new_zeros(0).double())
    return Powers.joined([of(part) for part in x.split(rows_with_neighbours(psi, operator))])


def _root(density: Tensor) -> Tensor:
    """Return the complex log of its root, or 0 where it vanishes and all values with it."""
    return density.double().nan_to_num(0, 0, 0) / 2 + 0j
