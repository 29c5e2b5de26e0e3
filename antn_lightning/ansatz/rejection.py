"""Exact samples by rejection, each a function of its own row of uniform numbers alone."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from antn_lightning.errors import InputError

# A pass over fewer candidates costs hardly less, and says too little about the acceptance.
_LEAST_CANDIDATES = 64


def sample_by_rejection(
    propose: Callable[[Tensor], Tensor],
    acceptance: Callable[[Tensor], Tensor],
    uniform: Tensor,
    least_acceptance: float,
) -> Tensor:
    """Return the first accepted candidate of each row.

    A row holds the numbers for `propose`, one to accept with, and the seed of its later candidates.
    """
    chances, count = 0.0, 0

    def attempt(numbers: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal chances, count
        candidates = propose(numbers[:, :-1])
        chance = acceptance(candidates)
        chances, count = chances + float(chance.sum()), count + len(chance)
        if count >= 16 * _LEAST_CANDIDATES and chances < least_acceptance * count:
            raise InputError(
                f"only {chances / count:.0e} of the state lies in the symmetry sector, too little "
                "to project on. Choose another symmetry.character or spin_flip, or set "
                "symmetry.project to false."
            )
        # A chance that is NaN accepts, and the step is then skipped like any that is not finite.
        return candidates, ~(numbers[:, -1] >= chance)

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
    return x
