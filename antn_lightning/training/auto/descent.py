"""Training a `GuidedState`: the natural gradient for its network, and a fit for its guide."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from antn_lightning.ansatz.guided import FEWEST_TRIES, MOST_TRIES, Drawn, GuidedState
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.sampling import Stream, drawn_places, generator, share, uniforms
from antn_lightning.estimators.statistics import Moments
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.units import centred
from antn_lightning.training.optimizers.spring import Spring
from antn_lightning.training.optimizers.update import Residuals, Update
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner

# The rate is for energies in units of the couplings of one site, times _UNIT. At twice this rate,
# the Ising model's fastest modes no longer settle.
_RATE, _UNIT, _SHIFT, _MOMENTUM, _MAX_STEP, _CLIP = 0.05, 2 / 9, 1e-2, 0.8, 0.3, 5.0
_WARMUP_STEPS = 5
_GUIDE_RATE, _GUIDE_STEPS, _GUIDE_ROWS = 0.01, 4, 64
# The effective share of the samples: below the first, the guide catches up before the network
# moves. Outside the other two, the number of tries changes.
_LEAST_SHARE, _LOW_SHARE, _HIGH_SHARE = 0.25, 0.4, 0.6
_MOST_REDRAWS = 8


class Descent:
    """Every rank calls each method, and holds the same weights afterwards.

    Attributes:
        psi: It may be replaced by a projection of the same weights.
        moments: Of the local energies, less H's constant, since they were last reset.
        effective_share: A running mean of (mean weight)^2 / mean(weight^2).
    """

    def __init__(
        self, psi: GuidedState, operator: Operator, batch_size: int, seed: int, runner: SafeRunner
    ) -> None:
        self.psi, self.batch_size, self._seed, self._runner = psi, batch_size, seed, runner
        self._operator = centred(operator)
        self._unit = _UNIT * self._operator.site_strength
        self.steps, self.effective_share, self.rate = 0, _HIGH_SHARE, _RATE
        self.update, self.moments = Update(_CLIP), Moments().to(psi.device)
        groups = [{"params": list(psi.network.parameters())}]
        self._spring = Spring(groups, _RATE, _SHIFT, _MOMENTUM, _MAX_STEP)
        matrices = [psi.guide.table, psi.guide.hidden.weight]
        rest = [p for p in psi.guide.parameters() if all(p is not matrix for matrix in matrices)]
        self._fitters: list[torch.optim.Optimizer] = [
            torch.optim.Muon(
                matrices, weight_decay=0, momentum=0.9, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.Adam(rest, betas=(0.9, 0.99)),
        ]

    def step(self, factor: float = 1.0) -> None:
        """Take one step, at this multiple of the full rates."""
        for attempt in range(_MOST_REDRAWS):
            key = self._seed, Stream.TRAIN, self.steps, attempt
            drawn, weights, effective = self._draw(key)
            self._fit_guide(drawn, key, factor)
            if effective > _LEAST_SHARE:
                break
        values = self._runner.run(self.psi, lambda p: local_values(p, self._operator, drawn.x))
        self.moments.update(values, weights, torch.ones_like(weights))
        weights = weights / self.batch_size
        found = Residuals(drawn.x, weights, values - ranks.total((weights * values).sum()), 0.0, {})
        self.steps += 1
        self.rate = _RATE * factor * min(1, self.steps / _WARMUP_STEPS)
        self._spring.param_groups[0]["lr"] = self.rate
        plain = self.psi.without_guide()
        self.update.find_gradient(plain, found, self._spring, self._runner, unit=self._unit)
        self.update.skip_unless_finite(plain, self.steps)
        self._spring.step()
        self._adapt_tries(effective)

    def state_dict(self) -> dict[str, Any]:
        optimizers = [optimizer.state_dict() for optimizer in (self._spring, *self._fitters)]
        return {"steps": self.steps, "share": self.effective_share, "optimizers": optimizers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.effective_share = state["steps"], state["share"]
        optimizers = self._spring, *self._fitters
        for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)

    def _draw(self, key: tuple[int, ...]) -> tuple[Drawn, Tensor, float]:
        """Return this rank's samples, their weights with a mean of 1, and the effective share."""
        rows = share(range(self.batch_size), ranks.rank(), ranks.count())
        uniform = torch.from_numpy(uniforms(key, rows, 1)).to(self.psi.device)
        drawn = self._runner.run(self.psi, lambda psi: psi.draw(uniform))
        logs = ranks.gather_rows(drawn.log_weights)
        shares = logs.softmax(0)
        if (log_norm := logs.max() - (shares.max() * len(logs)).log()).isfinite():
            self.psi.log_norm.copy_(log_norm)
        effective = float(1 / shares.square().sum() / len(logs))
        return drawn, (drawn.log_weights - log_norm).exp(), effective

    def _fit_guide(self, drawn: Drawn, key: tuple[int, ...], factor: float) -> None:
        """Make log q - log p constant, on images of candidates that lie between q and p."""
        chances = ((drawn.log_p - drawn.log_q) / 2).softmax(0).cumsum(0)
        numbers = generator(*key, ranks.rank(), 0).random((_GUIDE_STEPS, _GUIDE_ROWS, 4))
        guide = self.psi.guide
        for uniform in torch.from_numpy(numbers).to(chances.device):
            rows = drawn_places(chances, uniform)
            log_q = guide(self.psi.images(drawn.candidates[rows], uniform[:, 1:]))
            miss = log_q - (drawn.log_p[rows] - self.psi.log_norm).to(log_q.dtype)
            guide.zero_grad()
            smooth_l1_loss(miss, miss.mean().expand_as(miss), beta=3).backward()
            if not ranks.sum_gradients(list(guide.parameters())) < torch.inf:
                continue
            for fitter, multiple in zip(self._fitters, (2, 1), strict=True):
                fitter.param_groups[0]["lr"] = multiple * _GUIDE_RATE * factor
                fitter.step()

    def _adapt_tries(self, effective: float) -> None:
        if not 0 < effective <= 1:
            return
        self.effective_share += 0.1 * (effective - self.effective_share)
        change = (self.effective_share < _LOW_SHARE) - (self.effective_share > _HIGH_SHARE)
        self.psi.tries = min(max(self.psi.tries + change, FEWEST_TRIES), MOST_TRIES)
