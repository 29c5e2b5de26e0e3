"""Training a Lanczos step on one fixed set of samples, with no amplitude computed again."""

import math
from typing import Any

import torch
from torch import Tensor

from antn_lightning.estimators.statistics import Estimate
from antn_lightning.samplers.pairs import Pairs, PairSource, energy_terms
from antn_lightning.samplers.streams import Batch, Stream, generator
from antn_lightning.training.data import SampleDataModule
from antn_lightning.training.optimizers.update import Residuals
from antn_lightning.training.trainer import ranks

_HELD_OUT = 8  # one sample in this many
# The loss is the energy plus this many of the pool's standard errors. Without them the network
# learns the pool's luckiest pairs, and makes a state whose energy is slow to measure.
_CAUTION = 4.0
# The penalty on the squared weights, times the pool's size. A small pool trains only the biases,
# which make a, b and c constants.
_PRIOR = 200.0
_LONGEST_GRADIENT = 1.0  # The loss is in units of the expected gain, so a longer one is an outlier.


class Pool(SampleDataModule):
    """The data that trains a `Stepped` state under `VMC`. Its energy is biased low.

    Args:
        pairs: From the state's `PairSource`, and the same on every rank.
    """

    def __init__(self, pairs: Pairs, **sizes: Any) -> None:
        super().__init__(**sizes)
        cut = len(pairs) // _HELD_OUT
        self._held_out, self._pairs = pairs[:cut], pairs[cut:]

    def setup(self, stage: str) -> None:
        module: Any = self._module
        self._source: PairSource = module.psi.along(module.operator)
        self._earlier = module.terms
        module.terms, module.update.longest = [self._loss], _LONGEST_GRADIENT
        if not (step := self._source.phi.step).head.bias.any():
            step.calibrate(*self._pairs.samples())

    def teardown(self, stage: str) -> None:
        module: Any = self._module
        module.terms, module.update.longest = self._earlier, None

    @torch.no_grad()
    def gain(self) -> Estimate:
        """Return how far the step lowers the energy of the samples that it has not seen."""
        phi = self._source.phi
        pairs = self._held_out.map(lambda tensor: tensor.to(phi.device))
        before, after = (_ratio(*energy_terms(phi.step, pairs, on)) for on in (False, True))
        gain, influence = (phi.unit * (a - b) for a, b in zip(before, after, strict=True))
        variance = float(influence.square().mean())
        return Estimate(float(gain), math.sqrt(variance / len(pairs)), variance, len(pairs))

    @torch.no_grad()
    def start_variance(self) -> float:
        """Return the variance of the energy before the step, whose own the pairs do not yield."""
        phi = self._source.phi
        pairs = self._pairs.map(lambda tensor: tensor.to(phi.device))
        sizes = (part.abs().square() for part in (phi.step.residual(pairs.ends), pairs.ends.psi))
        return phi.unit**2 * float(_ratio(*map(pairs.at_ends, sizes))[0])

    def _draw(self, stream: Stream, rows: range) -> Batch:
        """Each rank gets its share of the energies, and all pairs for the loss."""
        if stream != Stream.TRAIN:
            return super()._draw(stream, rows)
        module = self._module
        order = generator(module.seed, stream, module.steps).permutation(len(self._pairs))
        chosen = self._pairs[torch.from_numpy(order[: len(rows)]).to(module.device)]
        own = chosen[ranks.rank() :: ranks.count()]
        return module.runner.run(module.psi, lambda _: self._source.weighed(own))._replace(
            pairs=chosen
        )

    def _loss(self, psi: object, batch: Batch, found: Residuals) -> Residuals:
        """Replace the residuals by a loss that can be differentiated as it is."""
        step, size = self._source.phi.step, len(self._pairs)
        energy, influence = _ratio(*energy_terms(step, batch.pairs))
        error = influence.norm() / math.sqrt(len(batch.pairs) * size)
        penalty = sum(weight.square().sum() for weight in step.parameters() if weight.ndim == 2)
        loss = (energy + _CAUTION * error) / step.spread.double().square() + _PRIOR / size * penalty
        none = found.weights[:0]
        return Residuals(found.x[:0], none, none, self._module.unit * loss, found.metrics)


def _ratio(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ratio of the means, and each sample's influence on it."""
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom) / bottom.mean()
