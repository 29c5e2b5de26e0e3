"""The digits of dense indices, in NumPy. Site 0 is the top digit, and `dims` are the bases."""

import math
from collections.abc import Iterable, Sequence

import numpy as np


def digit(indices: np.ndarray, site: int, dims: Sequence[int]) -> np.ndarray:
    above = indices // math.prod(dims[site + 1 :])
    return above - above // dims[site] * dims[site]  # far quicker than a remainder


def digit_sum(indices: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    return np.sum([digit(indices, site, dims).astype(np.int8) for site in range(len(dims))], 0)


def rearranged(
    indices: np.ndarray, sites: Iterable[int], dims: Sequence[int], flip: bool = False
) -> np.ndarray:
    """Return the indices whose digits are those of these sites in turn, reversed if `flip`."""
    found = np.zeros_like(indices)
    for site in sites:
        found = dims[site] * found + digit(indices, site, dims)
    return math.prod(dims) - 1 - found if flip else found
