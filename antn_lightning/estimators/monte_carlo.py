"""Averages over fresh samples, in bounded memory, shared among ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import SMALL_SITES
from antn_lightning.estimators.statistics import ControlledMoments, Estimate, Moments, shifted
from antn_lightning.limits import MAX_SAMPLES, require_count
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import portion, tracked
from antn_lightning.samplers.blurred import without_nodes
from antn_lightning.samplers.streams import Batch, Draw, Source, pieces, share
from antn_lightning.wavefunction import Wavefunction

SAMPLES_AT_ONCE = 2**16
_VALUES_AT_ONCE = 2**22
_SAMPLING_SHARE = 0.1  # of an average's time, for the progress bar

Work = Callable[[Wavefunction], Moments]


def survey_samples(psi: Wavefunction) -> int:
    """Return the samples of a measurement that only steers. A small system's are mostly repeats."""
    return 16384 if psi.n_sites <= SMALL_SITES else 1024


def moments_for(source: Source, **options: Any) -> Moments:
    """Return what averages the values in this source's batches."""
    return (ControlledMoments if source.has_control else Moments)(**options).to(source.device)


@dataclass(frozen=True)
class MonteCarlo:
    """A stream of samples, and this rank's place in it.

    Attributes:
        key: Integers that fix the random numbers.
        run: Runs each piece of work on a state. Every rank calls it equally often.
        blur: The operator along which single samples are blurred, if any.
    """

    key: tuple[int, ...]
    rank: int = 0
    n_ranks: int = 1
    run: Callable[[Wavefunction, Work], Moments] = lambda psi, work: work(psi)
    blur: Operator | None = None

    def along(self, operator: Operator) -> "MonteCarlo":
        return replace(self, blur=operator)

    @torch.no_grad()
    def average(
        self,
        psi: Wavefunction,
        n_samples: int,
        values: Callable[[Wavefunction, Tensor], Tensor],
        size: int = 1,
        purpose: int = 0,
        copies: int = 1,
    ) -> Moments:
        """Return the moments of values(psi, x), (batch, size).

        Each purpose has samples of its own. A row of x holds `copies` independent samples.
        """

        def measure(rows: range, psi: Wavefunction) -> Moments:
            moments = Moments(size).to(psi.device)
            single = psi.blurred(self.blur) if self.blur else psi
            with portion(0, _SAMPLING_SHARE):
                batch = (single if copies == 1 else _Copies(psi, copies)).batch(key, rows)
            step = max(1, _VALUES_AT_ONCE // size)
            with portion(_SAMPLING_SHARE, 1):
                for start in tracked(range(0, len(batch.x), step)):
                    part = Batch(*(column[start : start + step] for column in batch[:3]))
                    found = values(psi, part.x).reshape(len(part.x), size)
                    moments.update(without_nodes(found, part), part.weights, part.counts)
            return moments

        key = *self.key, purpose
        return self._total(psi, n_samples, measure, Moments(size, sync_on_compute=self.n_ranks > 1))

    @torch.no_grad()
    def expect(self, psi: Wavefunction, operator: Operator, n_samples: int) -> Estimate:
        """Return the expectation value of a Hermitian operator."""

        def measure(rows: range, psi: Wavefunction) -> Moments:
            moments = moments_for(source := psi.along(operator))
            batch = source.batch(self.key if source.has_control else (*self.key, 0), rows)
            moments.update(batch.values, batch.weights, batch.counts)  # type: ignore[arg-type]
            return moments

        total = moments_for(psi.along(operator), sync_on_compute=self.n_ranks > 1)
        estimate = self._total(psi, n_samples, measure, total).estimate(psi.dtype)
        return shifted(estimate, operator.trace_mean)

    def _total(
        self, psi: Wavefunction, n_samples: int, measure: Callable[..., Moments], total: Moments
    ) -> Moments:
        require_count("n_samples", n_samples, 2, MAX_SAMPLES)
        total.to(psi.device).update(total.sums[:0])  # a rank may get no samples at all
        for rows in tracked(list(pieces(range(n_samples), SAMPLES_AT_ONCE * self.n_ranks))):
            own = share(rows, self.rank, self.n_ranks)
            total.merge_state(self.run(psi, partial(measure, own)))
        return total


class _Copies(Source):
    """Independent samples, side by side in one row."""

    def __init__(self, psi: Wavefunction, count: int) -> None:
        self.psi, self.count, self.n_uniforms = psi, count, count * psi.n_uniforms

    @property
    def device(self) -> torch.device:
        return self.psi.device

    def draw(self, uniform: Tensor) -> Draw:
        psi, parts = self.psi, uniform.chunk(self.count, 1)
        x, weights = zip(
            *(psi.sampler.reweighted(psi.base, psi.draw(p)) for p in parts), strict=True
        )
        return Draw(torch.cat(x, 1), None if weights[0] is None else torch.stack(weights).prod(0))
