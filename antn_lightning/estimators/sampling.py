"""Random numbers that depend on the seed, the purpose and the step, and on nothing else.

Sample k of a batch is the same whichever rank draws it and however the batch is chunked, and a
resumed run needs no generator state.
"""

import os
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from antn_lightning.limits import require_count
from antn_lightning.physics.configurations import distinct
from antn_lightning.progress import tracked

_BLOCK = 1024
_NUMBERS_AT_ONCE = 2**22


class Stream(IntEnum):
    """What the numbers are for. Different streams are independent."""

    START = 0
    TRAIN = 1
    TEST = 2
    RETEST = 3
    OBSERVABLES = 4
    LANCZOS = 5
    SECTOR = 6
    USER = 7
    VALIDATION = 8
    OVERLAPS = 9


class Batch(NamedTuple):
    """Weighted configurations. A mean is sum(weights * values) / sum(weights), over all ranks.

    Attributes:
        x: Configurations, (batch, sites) int8.
        weights: The total weight of each, float64. For plain samples these are the counts.
        counts: How often each was drawn, float64.
        values: Their local values, if working out the weights has yielded them.
    """

    x: Tensor
    weights: Tensor
    counts: Tensor
    values: Tensor | None = None


class Sampler(Protocol):
    """A distribution over configurations."""

    @property
    def device(self) -> torch.device: ...

    @property
    def n_uniforms(self) -> int: ...

    def sample(self, uniform: Tensor) -> Tensor: ...


class Listed(Protocol):
    """Weighted rows that are few enough to sum over."""

    def __len__(self) -> int: ...

    def support(self, rows: range) -> Batch: ...


def resolve_seed(seed: int | None) -> int:
    """Return the given seed, or that of `seed_everything`, or 0. All ranks agree on it."""
    seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
    require_count("seed", seed, 0, 2**32 - 1)
    return seed


def generator(*key: int) -> np.random.Generator:
    """Return the generator that belongs to this tuple of integers."""
    return np.random.default_rng([len(key), *key])


def draw(sampler: Sampler, key: tuple[int, ...], rows: range) -> Tensor:
    """Return these rows of the endless sequence of samples that belongs to the key."""
    width = sampler.n_uniforms
    samples = []
    for part in tracked(list(pieces(rows, max(1, _NUMBERS_AT_ONCE // width))) or [rows]):
        uniform = uniforms(key, part, width)
        samples.append(sampler.sample(torch.from_numpy(uniform).to(sampler.device)))
    return torch.cat(samples)


def uniforms(key: tuple[int, ...], rows: range, width: int) -> np.ndarray:
    """Return these rows of the key's endless table of numbers in [0, 1)."""
    blocks = range(rows.start // _BLOCK, max(rows.stop - 1, rows.start) // _BLOCK + 1)
    uniform = np.concatenate([generator(*key, b).random((_BLOCK, width)) for b in blocks])
    return uniform[rows.start % _BLOCK :][: len(rows)]


def draw_batch(sampler: Any, key: tuple[int, ...], rows: range, weigh: bool = True) -> Batch:
    """Return samples with each repeated one listed once.

    A sampler that has a `proposal` is not sampled itself: that is, and `importance` weights it.
    One that `has_weighted_samples` gives each its own weight, so its repeats stay apart. One that
    has a method `weighed` gets the batch to finish, unless that is left to the caller.
    """
    if getattr(sampler, "has_weighted_samples", False):
        uniform = torch.from_numpy(uniforms(key, rows, sampler.n_uniforms)).to(sampler.device)
        x, weights = sampler.weighted_sample(uniform)
        batch = Batch(x, weights, torch.ones_like(weights))
    else:
        proposal = getattr(sampler, "proposal", None)
        x, place = distinct(draw(proposal or sampler, key, rows))
        counts = place.bincount().double()
        batch = Batch(x, counts if proposal is None else counts * sampler.importance(x), counts)
    return sampler.weighed(batch) if weigh and hasattr(sampler, "weighed") else batch


def drawn_places(cumulative: Tensor, uniform: Tensor) -> Tensor:
    """Return the place in a list that each of (batch, 1) numbers picks, by its running chances."""
    places = torch.searchsorted(cumulative, uniform[:, 0].contiguous(), right=True)
    return places.clamp_max(len(cumulative) - 1)


def pieces(rows: range, most: int) -> Iterator[range]:
    """Cut a range into consecutive ranges of at most this length."""
    return (rows[start : start + most] for start in range(0, len(rows), most))


def share(rows: range, rank: int, n_ranks: int) -> range:
    """Return a rank's rows. The shares differ by at most one and cover them all."""
    return rows[len(rows) * rank // n_ranks : len(rows) * (rank + 1) // n_ranks]
