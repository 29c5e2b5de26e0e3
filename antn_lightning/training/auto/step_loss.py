"""The loss that trains a `LanczosStep` on one pool of edges, with no amplitude computed again."""

import math

import torch
from torch import Tensor

from antn_lightning.ansatz.lanczos_step import LanczosStep
from antn_lightning.estimators.stepped import Edges, energy_terms

# The loss is the energy plus this many of the pool's standard errors. Without them the network
# learns the pool's luckiest edges, and makes a state whose energy is slow to measure.
_CAUTION = 4.0
# The penalty on the squared weights, times the pool's size. A small pool trains only the biases,
# which make a, b and c constants.
_PRIOR = 200.0


def step_loss(step: LanczosStep, batch: Edges, pool_size: int) -> Tensor:
    """Return the loss, in units of the expected gain, so that its gradient is of order 1."""
    energy, influence = _ratio(*energy_terms(step, batch))
    error = influence.norm() / math.sqrt(len(batch) * pool_size)
    penalty = sum(weight.square().sum() for weight in step.parameters() if weight.ndim == 2)
    scale = step.spread.double().square() / step.unit
    return (energy + _CAUTION * error) / scale + _PRIOR / pool_size * penalty


@torch.no_grad()
def gain(step: LanczosStep, edges: Edges) -> tuple[float, float]:
    """Return how far the step lowers the energy, and the error of that paired difference."""
    before, of_before = _ratio(*energy_terms(step, edges, torch.zeros_like(edges.ends.psi)))
    after, of_after = _ratio(*energy_terms(step, edges))
    return float(before - after), float((of_before - of_after).std()) / math.sqrt(len(edges))


def _ratio(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ratio of the means, and each sample's influence on it."""
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom) / bottom.mean()
