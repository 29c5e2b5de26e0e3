"""Mask symmetries: rules that set some conditional probabilities to zero."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from antn_lightning.errors import InputError


class Mask(ABC):
    """A constraint on configurations, enforced while they are sampled.

    Subclass it and write `allowed`. The state stays normalised provided that every allowed
    prefix has an allowed continuation.
    """

    @abstractmethod
    def allowed(self, prefix: Tensor, sites: Sequence[int]) -> Tensor:
        """Return whether the next spin may be 0 and whether it may be 1, as (batch, 2) booleans.

        `sites` lists all sites in the order of sampling. prefix is (batch, k) and holds the spins
        of sites[:k]; the next spin is that of sites[k].
        """

    def allowed_along(self, x: Tensor, sites: Sequence[int], start: int) -> Tensor:
        """Return `allowed` for each step from `start` on, as (steps, 2, batch)."""
        return torch.stack(
            [self.allowed(x[:, :k].long(), sites).T for k in range(start, len(sites))]
        )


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

    def __init__(self, checks: Sequence[tuple[Sequence[int], int]], sites: Sequence[int]) -> None:
        """Combine the checks over GF(2) until each ends at a step of its own.

        That step is then forced and all others are free, so the sampler meets no dead end.
        """
        step_of = {site: step for step, site in enumerate(sites)}
        self.rules: dict[int, tuple[frozenset[int], int]] = {}
        for check, parity in checks:
            if len(set(check)) < len(check) or not set(check) <= step_of.keys():
                raise InputError(
                    f"the parity check {list(check)} must list distinct sites "
                    f"from 0 to {len(sites) - 1}."
                )
            steps = frozenset(step_of[site] for site in check)
            while steps and max(steps) in self.rules:
                other_steps, other_parity = self.rules[max(steps)]
                steps, parity = steps ^ other_steps, parity ^ other_parity
            if steps:
                self.rules[max(steps)] = steps, parity
            elif parity:
                raise InputError(
                    f"the parity check {list(check)} contradicts the others, so no configuration "
                    "is left. Remove it or change its parity."
                )

    def allowed(self, prefix: Tensor, sites: Sequence[int]) -> Tensor:
        step = prefix.shape[1]
        if step not in self.rules:
            return prefix.new_ones(len(prefix), 2, dtype=torch.bool)
        steps, parity = self.rules[step]
        down = (
            sum((prefix[:, k] for k in steps - {step}), prefix.new_zeros(len(prefix))) + parity
        ) % 2
        return torch.stack([down == 0, down == 1], 1)
