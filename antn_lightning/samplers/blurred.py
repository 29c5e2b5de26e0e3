"""Samples whose local values have no heavy tail, so that their error bar can be trusted.

A local value is large where psi is small, and plain samples rarely go there. So a sample may move
along one of the operator's flip patterns, pattern k with the chance c_k. Its density is then

    q'(x) = q(x) + sum_y c_k (q(y) - q(x)),

over the y that the operator connects to x. The local value needs every psi(y) anyway, so the weight
|psi|^2 / q' is free, and weight times local value is bounded even at a node.
"""

import math

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude, amplitude_ratio, rows_with_neighbours
from antn_lightning.physics.connections import connections, elements_of
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import portion, tracked
from antn_lightning.samplers.streams import Batch, Draw, Source

BLUR = 0.7  # the sum of the c_k
# A node counts as an amplitude of exp(this) times its surroundings'. It adds nothing to a mean, and
# its share to a variance.
_LOG_NODE = -40.0
_NODE_WEIGHT = 2 * math.exp(2 * _LOG_NODE)
_SAMPLING_SHARE = 0.03  # of a batch's time, for the progress bar


def without_nodes(values: Tensor, batch: Batch) -> Tensor:
    """Return a batch's values, with 0 for each sample on a node, which has no value or weight."""
    is_node = batch.weights < _NODE_WEIGHT * batch.counts
    return values.masked_fill(is_node.view(-1, *[1] * (values.ndim - 1)), 0)


class Blurred(Source):
    """Draws batches that carry the local values of a Hermitian operator.

    q is the envelope of psi if the samples of `source` follow that, and otherwise |psi|^2.
    """

    has_values = True

    def __init__(
        self, psi: Amplitude, source: Source, operator: Operator, follows_envelope: bool
    ) -> None:
        self.psi, self.source, self.operator = psi, source, operator
        self.n_uniforms, self._follows_envelope = source.n_uniforms + 1, follows_envelope

    @property
    def device(self) -> torch.device:
        return self.psi.device

    def draw(self, uniform: Tensor) -> Draw:
        """Return samples of q'."""
        x, weights = self.source.draw(uniform[:, 1:])
        return Draw(self._moved(x, uniform[:, 0]), weights)

    @torch.no_grad()
    def batch(self, key: tuple[int, ...], rows: range) -> Batch:
        with portion(0, _SAMPLING_SHARE):
            x, weights, counts = super().batch(key, rows)[:3]
        if len(x) == 0:
            return Batch(x, counts, counts, counts.to(torch.complex128))
        with portion(_SAMPLING_SHARE, 1):
            weighed = [self._weigh(part) for part in tracked(x.split(self._rows))]
        ratios, values = map(torch.cat, zip(*weighed, strict=True))
        # A sample of no weight may have no amplitude, and nor may its neighbours.
        ratios, values = (column.masked_fill(weights == 0, 0) for column in (ratios, values))
        return Batch(x, weights * ratios, counts, values)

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

    def _weigh(self, x: Tensor) -> tuple[Tensor, Tensor]:
        diagonal, row, y, elements, pattern = connections(self.operator, x)
        (of_x, at_x, _), (of_y, at_y, _) = self.psi.logs_near(x, row, y)
        if not self._follows_envelope:
            at_x, at_y = 2 * of_x.real, 2 * of_y.real
        at_x, at_y, chances = at_x.double(), at_y.double(), self._chances[pattern]
        largest = at_x.scatter_reduce(0, row, at_y, "amax")
        own, others = (at_x - largest).exp(), (at_y - largest[row]).exp()
        density = largest + own.index_add(0, row, chances * (others - own[row])).log()
        log_abs = of_x.real.double().maximum(density / 2 + _LOG_NODE)
        phase = of_x.imag.double().masked_fill(of_x.real.isneginf(), 0)
        terms = elements * amplitude_ratio(of_y, torch.complex(log_abs, phase)[row])
        return (2 * log_abs - density).exp(), diagonal.index_add(0, row, terms)

    @property
    def _rows(self) -> int:
        return rows_with_neighbours(self.psi, self.operator)

    @property
    def _chances(self) -> Tensor:
        """c_k, in proportion to the size of the pattern's terms."""
        o = self.operator
        sizes = np.bincount(o.group, np.abs(o.coefficients), len(o.flips)) * o.flips.any(1)
        return torch.from_numpy(BLUR * sizes / (sizes.sum() or 1.0)).to(self.device)
