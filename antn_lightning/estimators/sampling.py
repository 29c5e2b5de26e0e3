"""Random numbers that depend on the seed, the purpose and the step, and on nothing else.

Sample k of a batch is the same whichever rank draws it and however the batch is chunked, and a
resumed run needs no generator state.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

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


class Sampler(Protocol):
    """A distribution over configurations."""

    @property
    def device(self) -> torch.device: ...

    @property
    def n_uniforms(self) -> int: ...

    def sample(self, uniform: Tensor) -> Tensor: ...


def generator(*key: int) -> np.random.Generator:
    """Return the generator that belongs to this tuple of integers."""
    return np.random.default_rng([len(key), *key])


def draw(sampler: Sampler, key: tuple[int, ...], rows: range) -> Tensor:
    """Return these rows of the endless sequence of samples that belongs to the key."""
    width = sampler.n_uniforms
    samples = []
    for part in tracked(list(pieces(rows, max(1, _NUMBERS_AT_ONCE // width))) or [rows]):
        blocks = range(part.start // _BLOCK, max(part.stop - 1, part.start) // _BLOCK + 1)
        uniform = np.concatenate([generator(*key, b).random((_BLOCK, width)) for b in blocks])
        uniform = uniform[part.start % _BLOCK :][: len(part)]
        samples.append(sampler.sample(torch.from_numpy(uniform).to(sampler.device)))
    return torch.cat(samples)


def pieces(rows: range, most: int) -> Iterator[range]:
    """Cut a range into consecutive ranges of at most this length."""
    return (rows[start : start + most] for start in range(0, len(rows), most))


def share(total: int, rank: int, n_ranks: int) -> range:
    """Return a rank's rows. The shares differ by at most one and cover range(total)."""
    return range(total * rank // n_ranks, total * (rank + 1) // n_ranks)
