"""Local values: what one sample contributes to an expectation value."""

from collections.abc import Callable

import torch
from torch import Tensor

from antn_lightning.ansatz.memory import spins_at_once
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.physics.configurations import distinct
from antn_lightning.physics.connections import connections
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

# Spins, over all connected configurations and their images, that are held at once.
_SPINS_AT_ONCE = 2**26


def amplitude_ratio(log_top: Tensor, log_bottom: Tensor) -> Tensor:
    """Return exp(log_top - log_bottom) in complex128; 0 where the top is forbidden."""
    size = (log_top.real.double() - log_bottom.real).exp()
    phase = log_top.imag.double() - log_bottom.imag
    return torch.complex(size * phase.cos(), size * phase.sin())


@torch.no_grad()
def local_values(
    psi: Wavefunction,
    operator: Operator,
    x: Tensor,
    factor: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Return sum_y <x|operator|y> factor(y) psi(y) / psi(x) for each row of x.

    x is (batch, sites); the result is complex128, (batch,). A repeated row is evaluated once.
    """

    def evaluate(part: Tensor) -> Tensor:
        values, row, y, elements, _ = connections(operator, part)
        of_x, of_y = psi.log_psi_near(part, row, y)
        terms = elements * amplitude_ratio(of_y, of_x[row])
        if factor is not None:
            weights = factor(torch.cat([part, y]))
            values = values * weights[: len(part)]
            terms = torch.where(terms == 0, terms, terms * weights[len(part) :])
        return values.index_add(0, row, terms)

    if len(x) == 0:
        return x.new_zeros(0, dtype=torch.complex128)
    x, place = distinct(x.to(torch.int8))
    parts = x.split(rows_at_once(psi, len(operator.flips) + len(operator.group) // 4))
    return torch.cat([evaluate(part) for part in tracked(parts)])[place]


@torch.no_grad()
def permuted_ratios(
    psi: Wavefunction, x: Tensor, permutations: Tensor, flips: Tensor | None = None
) -> Tensor:
    """Return psi(g x) / psi(x) as (batch, len(permutations)), where g permutes and may flip.

    These are the local values of the permutation operators, such as the swap
    (1 + sigma_i . sigma_j) / 2.
    """

    def evaluate(part: Tensor) -> Tensor:
        images = part[:, permutations] if flips is None else part[:, permutations] ^ flips[:, None]
        row, g = (images != part[:, None]).any(2).nonzero().T
        of_x, of_y = psi.log_psi_near(part, row, images[row, g])
        ratios = part.new_ones(images.shape[:2], dtype=torch.complex128)
        ratios[row, g] = amplitude_ratio(of_y, of_x[row])
        return ratios

    x, place = distinct(x)
    parts = x.split(rows_at_once(psi, len(permutations)))
    return torch.cat([evaluate(part) for part in tracked(parts)])[place]


def rows_at_once(psi: Wavefunction, n_neighbours: int) -> int:
    """Return how many configurations may have their neighbours listed together."""
    spins = spins_at_once(psi.device, _SPINS_AT_ONCE)
    most = spins // (max(n_neighbours, 1) * psi.n_sites * psi.n_images)
    return max(1, min(most, 64 * psi.micro_batch))
