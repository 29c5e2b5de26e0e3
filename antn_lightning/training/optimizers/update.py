"""Turning residuals into the gradients that the optimiser steps along."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from antn_lightning.errors import RunError
from antn_lightning.progress import log, tracked
from antn_lightning.training.optimizers.spring import Spring
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction

MAX_SKIPPED_STEPS = 10


class Residuals(NamedTuple):
    """The gradient is 2 Re sum_k weights[k] conj(values[k]) grad log psi(x[k]), over all ranks.

    `loss` is the estimate of what that gradient lowers, or a tensor whose own gradient is added,
    and `metrics` are logged. `log_psi`, if
    given, is that of x with its graph, and saves a second forward pass.
    """

    x: Tensor
    weights: Tensor
    values: Tensor
    loss: Any
    metrics: dict[str, float]
    log_psi: Tensor | None = None


class Update:
    """Ranks sum their gradients once, so they may hold different numbers of micro-batches.

    Attributes:
        norm: That of the last gradient.
        longest: The length that a gradient is cut to, if any.
    """

    def __init__(self, clip: float | None) -> None:
        self._clip, self._skipped_in_a_row, self.norm = clip, 0, math.nan
        self.longest: float | None = None

    @property
    def skipped(self) -> bool:
        return self._skipped_in_a_row > 0

    @property
    def has_failed(self) -> bool:
        return self._skipped_in_a_row >= MAX_SKIPPED_STEPS

    def find_gradient(
        self,
        psi: Wavefunction,
        residuals: Residuals,
        optimizer: torch.optim.Optimizer,
        runner: SafeRunner,
        penalty: Tensor | None = None,
        unit: float = 1.0,
    ) -> None:
        """Leave the gradient, or the natural one, of the loss over `unit` in the parameters.

        If `penalty` has a graph, as when a subclass adds a term to the loss, its gradient is added.
        """
        x, weights, values = residuals.x, residuals.weights, residuals.values / unit
        self.norm = math.nan
        if ranks.largest(not values.isfinite().all(), psi.device):
            return
        if self._clip is not None:
            values = _clipped(values, weights, self._clip)
        with runner.phase("gradient"):
            if isinstance(optimizer, Spring):
                psi.zero_grad()
                x, weights, values = map(ranks.gather_rows, (x, weights, values))
                optimizer.find_direction(psi, x, weights, values, runner)
            else:
                graphs = [] if residuals.log_psi is None else [residuals.log_psi]
                runner.run(psi, lambda psi: _accumulate(psi, x, 2 * weights * values, graphs))
        if penalty is not None and penalty.requires_grad:
            (penalty / unit / ranks.count()).backward()
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        self.norm = ranks.sum_gradients([p for p in parameters if p.requires_grad])
        if self.longest is not None:
            torch.nn.utils.clip_grad_norm_(parameters, self.longest)

    def skip_unless_finite(self, psi: Wavefunction, step: int) -> None:
        """Drop a gradient that is not finite. The optimiser then changes nothing."""
        if self.norm * self.norm < torch.finfo(psi.dtype).max:  # Adam keeps the square
            self._skipped_in_a_row = 0
            return
        psi.zero_grad()
        self._skipped_in_a_row += 1
        log.warning(f"step {step} was skipped: its loss or gradient is not finite.")
        if self.has_failed:
            raise RunError(
                f"{MAX_SKIPPED_STEPS} steps in a row were not finite. The last checkpoint is "
                "intact. Lower optimizer.lr, or use --trainer.precision=64."
            )


def rescale_momenta(optimizer_states: list[dict[str, Any]], factor: float) -> None:
    """Bring the saved states of Adam or `Spring` to gradients this many times as large."""
    powers = {"exp_avg": 1, "exp_avg_sq": 2, "direction": 1}
    for saved in optimizer_states if factor != 1 else ():
        for state in saved["state"].values():
            for name in powers.keys() & state.keys():
                state[name] = (state[name].double() * factor ** powers[name]).to(state[name])


def _accumulate(psi: Wavefunction, x: Tensor, factors: Tensor, graphs: list[Tensor]) -> None:
    """A graph serves once, so a second try after running out of memory makes its own."""
    psi.zero_grad()
    if graphs:
        for log_psi in tracked([graphs.pop()]):
            log_psi.backward(factors.to(log_psi.dtype))
        return
    evaluate, at_once = psi.fastest_pass(len(x))
    for start in tracked(range(0, len(x), max(at_once, 1))):
        log_psi = evaluate(x[start : start + at_once])
        log_psi.backward(factors[start : start + at_once].to(log_psi.dtype))


def _clipped(values: Tensor, weights: Tensor, limit: float) -> Tensor:
    """Shrink the outliers among the residuals, and keep their mean."""
    bound = limit * ranks.total(weights @ values.abs())
    excess = values * (1 - bound / values.abs().clamp_min(1e-300)).clamp_min(0)
    return values - excess + ranks.total((weights * excess).sum())
