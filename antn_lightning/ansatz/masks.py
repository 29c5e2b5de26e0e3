"""Mask symmetries: rules that set some conditional probabilities to zero."""

from collections.abc import Sequence

import torch
from torch import Tensor

from antn_lightning.physics.space import Mask, Space


def mask_of(space: Space) -> Mask | None:
    """Return the rule that keeps the sampler inside the space."""
    if space.n_down is not None:
        return SzMask(space.n_down)
    return ParityMask(space.forced) if space.checks else space.mask


class SzMask(Mask):
    """The U(1) symmetry: exactly n_down spins point down."""

    def __init__(self, n_down: int) -> None:
        self.n_down = n_down

    def allowed(self, prefix: Tensor, sites: Sequence[int]) -> Tensor:
        down = prefix.sum(1)
        return self._room(prefix.shape[1] - down, down, len(sites))

    def allowed_along(self, x: Tensor, sites: Sequence[int], start: int) -> Tensor:
        down = (x.cumsum(1, dtype=torch.int16) - x)[:, start:].T.contiguous()
        steps = torch.arange(start, len(sites), device=x.device, dtype=torch.int16)
        return self._room(steps[:, None] - down, down, len(sites))

    def _room(self, up: Tensor, down: Tensor, n_sites: int) -> Tensor:
        return torch.stack([up < n_sites - self.n_down, down < self.n_down], 1)


class ParityMask(Mask):
    """Z2 checks: each set of sites holds an even (0) or an odd (1) number of down spins."""

    def __init__(self, forced: dict[int, tuple[list[int], int]]) -> None:
        self.forced = forced

    def allowed(self, prefix: Tensor, sites: Sequence[int]) -> Tensor:
        step = prefix.shape[1]
        if step not in self.forced:
            return prefix.new_ones(len(prefix), 2, dtype=torch.bool)
        earlier, parity = self.forced[step]
        down = (sum((prefix[:, k] for k in earlier), prefix.new_zeros(len(prefix))) + parity) % 2
        return torch.stack([down == 0, down == 1], 1)
