"""Averages over fresh samples, in bounded memory, shared among ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.estimators.blur import NODE_WEIGHT, Blurred
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.sampling import draw_batch, pieces, share
from antn_lightning.estimators.statistics import Estimate, Moments
from antn_lightning.limits import MAX_SAMPLES, require_count
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

SAMPLES_AT_ONCE = 2**16
_VALUES_AT_ONCE = 2**22

Work = Callable[[Wavefunction], Moments]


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
        values: Callable[[Wavefunction, Tensor], Tensor] | None,
        size: int = 1,
        purpose: int = 0,
        copies: int = 1,
    ) -> Moments:
        """Return the moments of values(psi, x), (batch, size).

        Each purpose has samples of its own. A row of x holds `copies` independent samples.
        With `blur`, None stands for that operator's local values.
        """

        def measure(rows: range, psi: Wavefunction) -> Moments:
            moments = Moments(size).to(psi.device)
            single = Blurred(psi, self.blur) if self.blur else psi
            batch = draw_batch(single if copies == 1 else _Copies(psi, copies), key, rows)
            step = max(1, _VALUES_AT_ONCE // size)
            for start in tracked(range(0, len(batch.x), step)):
                x, weights, counts = (column[start : start + step] for column in batch[:3])
                if values is None:
                    found = batch.values[start : start + step]  # type: ignore[index]
                else:  # a weighted sample may lie on a node, where it has no value and no weight
                    found = values(psi, x).reshape(len(x), size)
                    found = found.masked_fill((weights < NODE_WEIGHT * counts)[:, None], 0)
                moments.update(found, weights, counts)
            return moments

        key = *self.key, purpose
        return self._total(psi, n_samples, measure, size)

    def energy(self, psi: LargeBondState, n_samples: int) -> Estimate:
        """Return the energy of a state after a Lanczos step, which has a cheaper estimator."""

        def measure(rows: range, psi: LargeBondState) -> Moments:
            moments = Moments(3).to(psi.device)
            psi.add_energies(moments, psi.draw_edges(self.key, rows))
            return moments

        return psi.energy(self._total(psi, n_samples, measure, 3))

    def _total(
        self, psi: Wavefunction, n_samples: int, measure: Callable[..., Moments], size: int
    ) -> Moments:
        require_count("n_samples", n_samples, 2, MAX_SAMPLES)
        total = Moments(size, sync_on_compute=self.n_ranks > 1).to(psi.device)
        total.update(total.sums[:0])  # a rank may get no samples at all
        for rows in tracked(list(pieces(range(n_samples), SAMPLES_AT_ONCE * self.n_ranks))):
            own = share(rows, self.rank, self.n_ranks)
            total.merge_state(self.run(psi, partial(measure, own)))
        return total


@dataclass(frozen=True)
class _Copies:
    """Independent samples, side by side in one row."""

    psi: Wavefunction
    count: int

    @property
    def device(self) -> torch.device:
        return self.psi.device

    @property
    def n_uniforms(self) -> int:
        return self.count * self.psi.n_uniforms

    @property
    def has_weighted_samples(self) -> bool:
        return self.psi.has_weighted_samples

    def weighted_sample(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        x, weights = zip(*map(self.psi.weighted_sample, uniform.chunk(self.count, 1)), strict=True)
        return torch.cat(x, 1), torch.stack(weights).prod(0)

    def sample(self, uniform: Tensor) -> Tensor:
        return torch.cat([self.psi.sample(part) for part in uniform.chunk(self.count, 1)], 1)
