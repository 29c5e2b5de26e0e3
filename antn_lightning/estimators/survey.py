"""Averages over fresh samples, in bounded memory, shared among ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from antn_lightning.ansatz.configurations import distinct
from antn_lightning.estimators.sampling import Sampler, draw, pieces, share
from antn_lightning.estimators.statistics import Moments
from antn_lightning.limits import MAX_SAMPLES, require_count
from antn_lightning.progress import tracked

SAMPLES_AT_ONCE = 2**16
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Survey:
    """Where samples come from.

    Attributes:
        key: Integers that fix the random numbers.
        guard: Runs each piece of work. Every rank calls it equally often.
    """

    key: tuple[int, ...]
    rank: int = 0
    n_ranks: int = 1
    guard: Callable[[Callable[[], Moments]], Moments] = lambda work: work()

    @torch.no_grad()
    def average(
        self,
        sampler: Sampler,
        n_samples: int,
        values: Callable[[Tensor], Tensor],
        size: int = 1,
        purpose: int = 0,
    ) -> Moments:
        """Return the moments of values(x), (batch, size). Each purpose has samples of its own."""
        require_count("n_samples", n_samples, 2, MAX_SAMPLES)

        def measure(rows: range) -> Moments:
            moments = Moments(size).to(sampler.device)
            x, place = distinct(draw(sampler, (*self.key, purpose), rows))
            counts, step = place.bincount(), max(1, _VALUES_AT_ONCE // size)
            for start in tracked(range(0, len(x), step)):
                moments.update(values(x[start : start + step]), counts[start : start + step])
            return moments

        total = Moments(size, sync_on_compute=self.n_ranks > 1).to(sampler.device)
        total.update(total.sums[:0])  # a rank may get no samples at all
        for rows in tracked(list(pieces(range(n_samples), SAMPLES_AT_ONCE * self.n_ranks))):
            own = share(len(rows), self.rank, self.n_ranks)
            total.merge_state(self.guard(partial(measure, rows[own.start : own.stop])))
        return total
