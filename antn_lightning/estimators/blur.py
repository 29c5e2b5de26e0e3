"""Samples whose local values have no heavy tail, so that their error bar can be trusted.

A local value is large where psi is small, and plain samples rarely go there. So a sample may move
along one of the operator's flip patterns, pattern k with the chance c_k. Its density is then

    q'(x) = q(x) + sum_y c_k (q(y) - q(x)),

over the y that the operator connects to x. The local value needs every psi(y) anyway, so the weight
|psi|^2 / q' is free, and weight times local value is bounded even at a node.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.estimators.local_values import amplitude_ratio, rows_at_once
from antn_lightning.estimators.sampling import Batch
from antn_lightning.physics.connections import connections, elements_of
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

BLUR = 0.7  # the sum of the c_k
# A node counts as an amplitude of exp(this) times its surroundings'. It adds nothing to a mean, and
# its share to a variance.
_LOG_NODE = -40.0
NODE_WEIGHT = 2 * math.exp(2 * _LOG_NODE)


@dataclass(frozen=True)
class Blurred:
    """Draws batches that carry the local values of a Hermitian operator."""

    psi: Wavefunction
    operator: Operator

    @property
    def device(self) -> torch.device:
        return self.psi.device

    @property
    def n_uniforms(self) -> int:
        return self._proposal.n_uniforms + 1

    @property
    def has_weighted_samples(self) -> bool:
        return self.psi.has_weighted_samples

    def sample(self, uniform: Tensor) -> Tensor:
        """Return samples of q'."""
        return self._moved(self._proposal.sample(uniform[:, 1:]), uniform[:, 0])

    def weighted_sample(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Return samples that follow q' once they are weighted."""
        x, weights = self.psi.weighted_sample(uniform[:, 1:])
        return self._moved(x, uniform[:, 0]), weights

    def _moved(self, x: Tensor, uniform: Tensor) -> Tensor:
        flips = torch.from_numpy(self.operator.flips).to(x)
        if len(x) == 0 or len(flips) == 0:
            return x
        pattern = torch.searchsorted(self._chances.cumsum(0), uniform.contiguous(), right=True)
        moved = []
        for part, k in zip(x.split(self._rows), pattern.split(self._rows), strict=True):
            is_drawn, k = k < len(flips), k.clamp_max(len(flips) - 1)
            real, imag = (e.gather(0, k[None])[0] for e in elements_of(self.operator, part))
            moved.append(part ^ flips[k] * (is_drawn & ((real != 0) | (imag != 0)))[:, None])
        return torch.cat(moved)

    @torch.no_grad()
    def weighed(self, batch: Batch) -> Batch:
        """Return samples of q' with their weights and local values."""
        x, counts = batch.x, batch.counts
        if len(x) == 0:
            return Batch(x, counts, counts, counts.to(torch.complex128))
        weighed = [self._weigh(part) for part in tracked(x.split(self._rows))]
        weights, values = map(torch.cat, zip(*weighed, strict=True))
        return Batch(x, batch.weights * weights, counts, values)

    def _weigh(self, x: Tensor) -> tuple[Tensor, Tensor]:
        diagonal, row, y, elements, pattern = connections(self.operator, x)
        (of_x, at_x), (of_y, at_y) = self.psi.logs_near(x, row, y)
        at_x, at_y, chances = at_x.double(), at_y.double(), self._chances[pattern]
        largest = at_x.scatter_reduce(0, row, at_y, "amax")
        own, others = (at_x - largest).exp(), (at_y - largest[row]).exp()
        density = largest + own.index_add(0, row, chances * (others - own[row])).log()
        log_abs = of_x.real.double().maximum(density / 2 + _LOG_NODE)
        phase = of_x.imag.double().masked_fill(of_x.real.isneginf(), 0)
        terms = elements * amplitude_ratio(of_y, torch.complex(log_abs, phase)[row])
        return (2 * log_abs - density).exp(), diagonal.index_add(0, row, terms)

    @property
    def _proposal(self) -> Wavefunction:
        return getattr(self.psi, "proposal", self.psi)

    @property
    def _rows(self) -> int:
        return rows_at_once(self.psi, len(self.operator.flips) + len(self.operator.group) // 4)

    @property
    def _chances(self) -> Tensor:
        """c_k, in proportion to the size of the pattern's terms."""
        o = self.operator
        sizes = np.bincount(o.group, np.abs(o.coefficients), len(o.flips)) * o.flips.any(1)
        return torch.from_numpy(BLUR * sizes / (sizes.sum() or 1.0)).to(self.device)
