"""Configurations as rows of digits, and their dense indices. Site 0 is the top digit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from antn_lightning.limits import MAX_INDEX_BITS


def to_index(x: Tensor, dims: Sequence[int] | None = None) -> Tensor:
    """Return the dense index of each row. `dims` are the local dimensions, by default all 2."""
    dims = dims or (2,) * x.shape[1]
    if math.prod(dims) > 2**MAX_INDEX_BITS:
        raise ValueError(f"the dense index of {len(dims)} sites does not fit an int64.")
    if not x.is_cpu:  # a few kernels, not two for each site, and no check that waits for them
        places = [math.prod(dims[site + 1 :]) for site in range(len(dims))]
        return (x.long() * torch.tensor(places, device=x.device)).sum(1)
    index, columns = x.new_zeros(len(x), dtype=torch.long), x.T.contiguous()
    if len(x) and (columns.amax(1) >= torch.tensor(dims, device=x.device)).any():
        raise ValueError(f"a configuration has a value beyond its local dimensions {list(dims)}.")
    for column, dim in zip(columns, dims, strict=True):
        torch.add(column, index, alpha=dim, out=index)
    return index


def from_index(index: Tensor, dims: int | Sequence[int]) -> Tensor:
    """Undo `to_index`. A number in place of `dims` stands for that many spins 1/2."""
    dims = dims if isinstance(dims, Sequence) else (2,) * dims
    x = index.new_empty(len(index), len(dims), dtype=torch.int8)
    for site, dim in reversed(list(enumerate(dims))):
        x[:, site], index = (index & 1, index >> 1) if dim == 2 else (index % dim, index // dim)
    return x


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows in ascending order, and the place of each row among them.

    The values may be any from 0 up.
    """
    bits, place = max(int(x.max()).bit_length() if len(x) else 0, 1), None
    for word in x.split(MAX_INDEX_BITS // bits, 1):
        values, rank = to_index(word, (2**bits,) * word.shape[1]).unique(return_inverse=True)
        if place is not None:
            values, rank = (place * len(values) + rank).unique(return_inverse=True)
        place = rank
    assert place is not None
    example = place.new_empty(len(values)).scatter_(0, place, torch.arange(len(x), device=x.device))
    return x[example], place


def flipped(x: Tensor, flips: Tensor | int, dims: Sequence[int]) -> Tensor:
    """Return x with every m reversed where `flips`, which broadcasts against it, is 1."""
    if max(dims) == 2:
        return x ^ flips
    return (x - flips * (x.new_tensor(dims) - 1)).abs()
