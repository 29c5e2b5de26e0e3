"""Train a `LanczosStep` on one pool of edges, with no amplitude computed again."""

import math

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.lanczos_step import LanczosStep
from antn_lightning.estimators.stepped import Edges, energy_terms
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

_UPDATES, _BATCH, _RATE = 300, 2048, 0.01
# The loss is the energy plus this many of the pool's standard errors. Without them the network
# learns the pool's luckiest edges, and makes a state whose energy is slow to measure.
_CAUTION = 4.0
# The penalty on the squared weights, times the pool's size. A small pool trains only the biases,
# which make a, b and c constants.
_PRIOR = 200.0


def fit_step(step: LanczosStep, hamiltonian: Operator, pool: Edges, seed: int = 0) -> None:
    """Calibrate and train a new step. The energy on this pool is biased low: measure on another."""
    step.calibrate(pool.ends[:, 0], _excitation_scale(hamiltonian))
    optimizer = torch.optim.Adam(step.parameters(), _RATE, betas=(0.9, 0.99))
    matrices = [parameter for parameter in step.parameters() if parameter.ndim == 2]
    generator = torch.Generator().manual_seed(seed)
    # The size of the gain, so that gradients are of order 1 however good psi is.
    scale = step.spread.double().square() / step.unit
    for update in tracked(range(_UPDATES)):
        optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - update / _UPDATES))
        rows = torch.randperm(len(pool), generator=generator)[:_BATCH].to(pool.phase.device)
        energy, influence = _ratio(*energy_terms(step, pool[rows]))
        error = influence.norm() / math.sqrt(len(rows) * len(pool))
        penalty = _PRIOR / len(pool) * sum(matrix.square().sum() for matrix in matrices)
        optimizer.zero_grad()
        ((energy + _CAUTION * error) / scale + penalty).backward()
        torch.nn.utils.clip_grad_norm_(step.parameters(), 1.0)
        optimizer.step()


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


def _excitation_scale(hamiltonian: Operator) -> float:
    """Return twice the size of the terms for each site: about what a local error costs."""
    acts = hamiltonian.flips[hamiltonian.group].any(1) | hamiltonian.signs.any(1)
    return 2 * float(np.abs(hamiltonian.coefficients[acts]).sum()) / hamiltonian.n_sites or 1.0
