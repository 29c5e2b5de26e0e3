"""Keeping a `Guided` sampler close to an amplitude that is being trained."""

from typing import Any

import torch
from torch.nn.functional import smooth_l1_loss

from antn_lightning.samplers.guided import FEWEST_CANDIDATES, MOST_CANDIDATES, Candidates, Guided
from antn_lightning.samplers.streams import Batch, drawn_places, generator, uniforms
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction

# The guide takes this many steps, of this many rows, on the candidates of each batch. Muon moves
# its matrices at twice Adam's rate.
_STEPS, _ROWS, _ADAM_RATE, _MUON_RATE = 4, 64, 0.01, 0.02
_OUTLIER = 3.0  # A larger miss of log q counts only linearly.
# The effective share of the samples: below the first, the guide catches up before the amplitude
# moves. Outside the other two, the number of candidates changes.
_LEAST_SHARE, _LOW_SHARE, _HIGH_SHARE = 0.25, 0.4, 0.6
_MOST_DRAWS, _MEMORY = 8, 10  # for one batch; and the batches that the mean share remembers


class GuideFit:
    """Every rank calls each method, and holds the same weights afterwards."""

    def __init__(self, sampler: Guided) -> None:
        self.sampler, self._share, guide = sampler, _HIGH_SHARE, sampler.guide
        self._device: torch.device | None = None
        matrices = [guide.table, guide.hidden.weight]
        rest = [p for p in guide.parameters() if all(p is not matrix for matrix in matrices)]
        self._optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Muon(
                matrices, weight_decay=0, momentum=0.9, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.Adam(rest, betas=(0.9, 0.99)),
        ]

    def batch(
        self, psi: Wavefunction, key: tuple[int, ...], rows: range, runner: SafeRunner, rate: float
    ) -> Batch:
        """Return this rank's rows, and fit the guide to them at this multiple of its rates."""
        sampler = self.sampler
        if self._device != psi.device:  # Loading moves an optimiser's state to its weights.
            self.load_state_dict(self.state_dict())
            self._device = psi.device
        for attempt in range(_MOST_DRAWS):
            uniform = uniforms((*key, attempt), rows, 1, psi.device)
            drawn = runner.run(psi, lambda psi, u=uniform: sampler.candidates(psi.base, u))  # type: ignore[misc]
            logs = ranks.gather_rows(drawn.log_weights)
            shares = logs.softmax(0)
            if (log_norm := logs.max() - (shares.max() * len(logs)).log()).isfinite():
                sampler.log_norm.copy_(log_norm)
            self._fit(drawn, (*key, attempt), rate)
            if (share := float(1 / shares.square().sum() / len(logs))) > _LEAST_SHARE:
                break
        if 0 < share <= 1:
            self._share += (share - self._share) / _MEMORY
            count = sampler.n_candidates + (self._share < _LOW_SHARE) - (self._share > _HIGH_SHARE)
            sampler.n_candidates = min(max(count, FEWEST_CANDIDATES), MOST_CANDIDATES)
        weights = (drawn.log_weights - log_norm).exp()
        return Batch(drawn.x, weights, torch.ones_like(weights))

    def state_dict(self) -> dict[str, Any]:
        return {"share": self._share, "optimizers": [o.state_dict() for o in self._optimizers]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._share = state["share"]
        for optimizer, saved in zip(self._optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)

    @torch.enable_grad()
    def _fit(self, drawn: Candidates, key: tuple[int, ...], rate: float) -> None:
        """Make log q - log p constant, on images of candidates that lie between q and p."""
        chances = ((drawn.log_p - drawn.log_q) / 2).softmax(0).cumsum(0)
        numbers = generator(*key, ranks.rank(), 0).random((_STEPS, _ROWS, 4))
        sampler, guide = self.sampler, self.sampler.guide
        for uniform in torch.from_numpy(numbers).to(chances.device):
            guide.zero_grad()
            if len(chances):
                rows = drawn_places(chances, uniform)
                log_q = guide(sampler.images(drawn.candidates[rows], uniform[:, 1:]))
                miss = log_q - (drawn.log_p[rows] - sampler.log_norm).to(log_q.dtype)
                smooth_l1_loss(miss, miss.mean().expand_as(miss), beta=_OUTLIER).backward()
            if ranks.sum_gradients(list(guide.parameters())) < torch.inf:
                for optimizer, full in zip(self._optimizers, (_MUON_RATE, _ADAM_RATE), strict=True):
                    optimizer.param_groups[0]["lr"] = full * rate
                    optimizer.step()
