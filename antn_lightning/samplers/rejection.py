"""Exact samples of |psi|^2 from any other sampler's, each a function of its own row alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.errors import InputError, RunError
from antn_lightning.progress import log
from antn_lightning.samplers.base import Sampler
from antn_lightning.samplers.streams import Draw

# A pass over fewer candidates costs hardly less, and says too little about the acceptance.
_LEAST_CANDIDATES = 64
# A projection must keep this share of what it would keep of a random state.
_LEAST_KEPT = 0.01
_ROUNDED = 1.001  # times its bound, which a weight may reach by rounding alone


class Rejection(Sampler):
    """Keeps each candidate of `proposal` by its weight. It warns if one exceeds their bound.

    A row holds the proposal's numbers, one to accept with, and the seed of its later candidates.
    """

    kind, follows_envelope = "rejection", False

    def __init__(self, proposal: Sampler) -> None:
        super().__init__()
        self.proposal = proposal

    def settings(self) -> dict[str, Any]:
        return {"proposal": self.proposal}

    def n_uniforms(self, psi: Amplitude) -> int:
        return self.proposal.n_uniforms(psi) + 2

    @torch.no_grad()
    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        bound = (psi.bound or 1) * (self.proposal.bound or 1)
        total, excess, count = 0.0, 0.0, 0

        def attempt(numbers: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal total, excess, count
            drawn = self.proposal.draw(psi, numbers[:, :-1])
            candidates, weights = self.proposal.reweighted(psi, drawn)
            weights = torch.ones_like(numbers[:, 0]) if weights is None else weights
            total, count = total + float(weights.sum()), count + len(weights)
            excess += float((weights - _ROUNDED * bound).clamp_min(0).sum())
            if count >= 16 * _LEAST_CANDIDATES and total < _LEAST_KEPT / psi.n_images * count:
                raise _too_few(psi, total / count)
            # A NaN accepts, and the step is then skipped like any that is not finite.
            return candidates, ~(numbers[:, -1] * bound >= weights)

        x, accepted = attempt(uniform[:, :-1])
        waiting = (~accepted).nonzero()[:, 0]
        seeds = (uniform[waiting, -1].double() * 2**53).long().tolist()
        generators = dict(zip(waiting.tolist(), map(np.random.default_rng, seeds), strict=True))
        while len(waiting):
            shape = math.ceil(_LEAST_CANDIDATES / len(waiting)), uniform.shape[1] - 1
            numbers = np.concatenate([generators[row].random(shape) for row in waiting.tolist()])
            candidates, accepted = attempt(torch.from_numpy(numbers).to(uniform.device))
            found, first = accepted.view(len(waiting), -1).byte().max(1)
            x[waiting] = candidates[shape[0] * torch.arange(len(waiting), device=x.device) + first]
            waiting = waiting[found == 0]
        if excess:
            log.warning(
                f"these samples miss about {excess / total:.1e} of the state's probability. "
                "Averages from expect and measure are weighted, and do not."
            )
        return Draw(x)


def _too_few(psi: Amplitude, kept: float) -> Exception:
    if psi.n_images == 1:
        return RunError("the sampler is too poor to draw plain samples. Train for longer.")
    return InputError(
        f"only {kept:.0e} of the state lies in the symmetry sector, too little to project on. "
        "Choose another symmetry.character or spin_flip, or set symmetry.project to false."
    )
