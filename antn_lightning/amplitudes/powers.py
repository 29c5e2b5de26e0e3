"""H^k psi at some configurations, measured against their blurred density q' of `blur.py`."""

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude, Powers, amplitude_ratio, rows_with_neighbours
from antn_lightning.amplitudes.blur import blur_chances, blurred_density
from antn_lightning.physics.connections import connections
from antn_lightning.physics.operator import Operator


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

    def lower(x: Tensor, log_psi: Tensor, root: Tensor) -> Tensor:
        if count == 1:
            return amplitude_ratio(log_psi, root + 0j)[None]
        values, density = powers(psi, operator, x, count - 1)
        return values * (density / 2 - root).exp()

    def of(x: Tensor) -> Powers:
        diagonal, row, y, elements, pattern = connections(operator, x)
        (of_x, at_x, _), (of_y, at_y, _) = psi.logs_near(x, row, y)
        density = blurred_density(at_x, at_y, row, blur_chances(operator, x.device)[pattern])
        root = density.nan_to_num(0, 0, 0) / 2
        own, others = lower(x, of_x, root), lower(y, of_y, root[row])
        applied = (diagonal * own).index_add(1, row, elements * others)
        return Powers(
            torch.cat([own[:1], applied]), density.nan_to_num(-torch.inf, neginf=-torch.inf)
        )

    if len(x) == 0:
        return Powers(x.new_zeros(count + 1, 0, dtype=torch.complex128), x.new_zeros(0).double())
    return Powers.joined([of(part) for part in x.split(rows_with_neighbours(psi, operator))])
