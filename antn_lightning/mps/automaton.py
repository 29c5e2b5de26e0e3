"""A user's mask as an MPS of zeros and ones, which DMRG can be made to obey.

Two prefixes lead to the same state of a bond if the same endings complete them. That is tested on
the endings of random allowed configurations, so rare prefixes may be left out or merged.
"""

import numpy as np
import torch

from antn_lightning.mps.dense import MPS
from antn_lightning.physics.space import Mask
from antn_lightning.progress import shown, tracked

_ENDINGS, _MOST_STATES, _MOST_SITES = 256, 48, 256


def indicator(mask: Mask, order: list[int]) -> MPS | None:
    """Return the MPS that is 1 where the mask allows, or None if it would be too wide or long."""
    if len(order) > _MOST_SITES:
        return None
    samples, tensors = _random_configurations(mask, order), []
    prefixes = samples[:1, :0]
    with shown("reading the mask"):
        for k in tracked(range(len(order))):
            state, spin = mask.allowed(prefixes, order).nonzero().T
            children = torch.cat([prefixes[state], spin[:, None]], 1)
            fits = _completions(mask, order, children, samples[:, k + 1 :]).numpy()
            seen = fits.any(1)
            _, first, kind = np.unique(fits[seen], True, True, axis=0)
            if not 0 < len(first) <= _MOST_STATES:
                return None
            tensors.append(np.zeros((len(prefixes), 2, len(first))))
            tensors[-1][state.numpy()[seen], spin.numpy()[seen], kind.ravel()] = 1
            prefixes = children[np.flatnonzero(seen)[first]]
    return tensors


def _random_configurations(mask: Mask, order: list[int]) -> torch.Tensor:
    """Each row has a bias of its own, so that a count of spins takes many values."""
    rng = np.random.default_rng(0)
    wanted = torch.from_numpy(rng.random((_ENDINGS, len(order))) < rng.random((_ENDINGS, 1))).long()
    for k in range(len(order)):
        wanted[:, k] ^= ~mask.allowed(wanted[:, :k], order).gather(1, wanted[:, k, None])[:, 0]
    return wanted


def _completions(
    mask: Mask, order: list[int], prefixes: torch.Tensor, endings: torch.Tensor
) -> torch.Tensor:
    """Return whether each ending completes each prefix, (prefixes, endings)."""
    fits = prefixes.new_zeros(len(prefixes), len(endings), dtype=torch.bool)
    i, j = (~fits).nonzero().T
    x = torch.cat([prefixes[i], endings[j]], 1)
    for k in range(prefixes.shape[1], len(order)):
        if len(x) and not (kept := mask.allowed(x[:, :k], order).gather(1, x[:, k, None])).all():
            x, i, j = (column[kept[:, 0]] for column in (x, i, j))
    fits[i, j] = True
    return fits
