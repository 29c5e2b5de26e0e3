"""Rows of 0s and 1s, and their dense indices."""

import torch
from torch import Tensor

_WORD = 62


def to_index(x: Tensor) -> Tensor:
    """Return the dense index of each row, for at most 62 sites."""
    if not x.is_cpu:  # a few kernels, not two for each site
        return (x.long() << torch.arange(x.shape[1] - 1, -1, -1, device=x.device)).sum(1)
    index = x.new_zeros(len(x), dtype=torch.long)
    for column in x.T.contiguous():
        index.mul_(2).add_(column)
    return index


def from_index(index: Tensor, n_sites: int) -> Tensor:
    """Return the configuration of each dense index."""
    x = index.new_empty(len(index), n_sites, dtype=torch.int8)
    for site in range(n_sites):
        x[:, site] = index >> n_sites - 1 - site & 1
    return x


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows in ascending order, and the place of each row among them."""
    place = None
    for word in x.split(_WORD, 1):
        values, rank = to_index(word).unique(return_inverse=True)
        if place is not None:
            values, rank = (place * len(values) + rank).unique(return_inverse=True)
        place = rank
    assert place is not None
    example = place.new_empty(len(values)).scatter_(0, place, torch.arange(len(x), device=x.device))
    return x[example], place
