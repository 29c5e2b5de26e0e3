"""A user's mask as an MPS of zeros and ones, which DMRG can be made to obey.

Two prefixes lead to the same state of a bond if the same endings complete them. That is tested on
the endings of random allowed configurations, so rare prefixes may be left out or merged.
"""

import numpy as np
import torch

from antn_lightning.mps.dense import MPS
from antn_lightning.physics.space import Space
from antn_lightning.progress import shown, tracked

# Reading a mask costs endings x states x sites^2 of its steps, which these bounds keep to seconds.
_ENDINGS, _MOST_STATES, _MOST_SITES = 256, 48, 256


def indicator(space: Space) -> MPS | None:
    """Return the MPS that is 1 where the mask allows, or None if it would be too wide or long."""
    if space.n_sites > _MOST_SITES:
        return None
    samples, tensors = space.random_configurations(_ENDINGS), []
    prefixes = samples[:1, :0]
    with shown("reading the mask"):
        for k in tracked(range(space.n_sites)):
            state, spin = space.allowed(prefixes).nonzero().T
            children = torch.cat([prefixes[state], spin[:, None]], 1)
            fits = _completions(space, children, samples[:, k + 1 :]).numpy()
            seen = fits.any(1)
            _, first, kind = np.unique(fits[seen], True, True, axis=0)
            if not 0 < len(first) <= _MOST_STATES:
                return None
            tensors.append(np.zeros((len(prefixes), space.step_dims[k], len(first))))
            tensors[-1][state.numpy()[seen], spin.numpy()[seen], kind.ravel()] = 1
            prefixes = children[np.flatnonzero(seen)[first]]
    return tensors


def _completions(space: Space, prefixes: torch.Tensor, endings: torch.Tensor) -> torch.Tensor:
    """Return whether each ending completes each prefix, (prefixes, endings)."""
    fits = prefixes.new_zeros(len(prefixes), len(endings), dtype=torch.bool)
    i, j = (~fits).nonzero().T
    x = torch.cat([prefixes[i], endings[j]], 1)
    for k in range(prefixes.shape[1], space.n_sites):
        if len(x) and not (kept := space.allowed(x[:, :k]).gather(1, x[:, k, None])).all():
            x, i, j = (column[kept[:, 0]] for column in (x, i, j))
    fits[i, j] = True
    return fits
