"""Unit cells: the infinite lattices of which a `Lattice` is a finite part."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.errors import InputError

# Lengths this close are the same, so that 0.866 serves for the root of 3/4. Lengths that differ by
# less than _DISTINCT may be rounded or may be meant.
SAME, _DISTINCT = 2e-3, 2e-2
_MOST_SITES, _MOST_SEPARATIONS = 256, 4 * 10**6
_H = 3**0.5 / 2


class Shell(NamedTuple):
    """The neighbours at one distance: site `starts[k]` to site `ends[k]`, `steps[k]` cells away."""

    distance: float
    steps: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


class Cell:
    """Cartesian `vectors`, (axes, D), and `sites`, (sites, D). D is 2 or 3."""

    def __init__(self, vectors: Any, sites: Any) -> None:
        self.vectors, self.sites = np.array(vectors, float), np.array(sites, float)

    @classmethod
    def from_setting(cls, setting: Any) -> "Cell":
        """Check a user's {vectors: ..., sites: ...}. Without sites there is one, at the origin."""
        try:
            if not isinstance(setting, Mapping) or not {"vectors", "sites"} >= set(setting):
                raise ValueError
            vectors = np.array(setting["vectors"], float)
            sites = np.array(setting.get("sites", 0 * vectors[:1]), float)
            (axes, size), (count, same_size) = vectors.shape, sites.shape
            if not 1 <= axes <= size == same_size <= 3 or not 1 <= count <= _MOST_SITES:
                raise ValueError
            if not np.abs(np.vstack([vectors, sites])).max() < 1e100:
                raise ValueError
        except (ValueError, TypeError, KeyError, IndexError, OverflowError):
            raise InputError(
                f"cell = {str(setting)[:100]} is not a unit cell. Give 1 to 3 vectors and up to "
                f"{_MOST_SITES} sites, each with the same 1 to 3 Cartesian coordinates: "
                "{vectors: [[1, 0], [0, 1]], sites: [[0, 0]]}."
            ) from None
        sizes = np.linalg.svd(vectors, compute_uv=False)
        if not sizes[-1] > max(1e-6 * sizes[0], 1e-100):
            raise InputError("cell has vectors that are zero or parallel. Give independent ones.")
        cell = cls(*(np.pad(part, ((0, 0), (0, size == 1))) for part in (vectors, sites)))
        if cell.shells[0].distance < SAME * sizes[-1]:
            raise InputError(
                "cell has two sites at one place, perhaps a cell vector apart. List each site once."
            )
        return cell

    @property
    def shells(self) -> list[Shell]:
        """The first three shells."""
        return self.first_shells(3)

    @lru_cache(32)  # noqa: B019
    def first_shells(self, count: int) -> list[Shell]:
        """Return this many shells, and at least three. Short steps come first in each."""
        if count < 3:
            return self.shells
        between = self.sites[None] - self.sites[:, None]
        # Any so many distinct distances bound the last shell's. These are at hand.
        multiples = np.linalg.norm(self.vectors, axis=1).min() * np.arange(1, count + 1)
        known = np.append(np.linalg.norm(between, axis=2), multiples)
        radius = 0.0
        for _ in range(count):
            radius = known[known > radius].min() * (1 + SAME)
        spread = np.abs(self.in_cells(between)).max(axis=(0, 1))
        reach = np.floor(radius * np.linalg.norm(self._inverse, axis=0) + spread + 1e-9)
        if np.prod(2 * reach + 1) * len(self.sites) ** 2 > _MOST_SEPARATIONS:
            raise InputError(
                "cell is too large or too oblique to search for neighbours. Give its shortest "
                "vectors and the sites inside it, or list the bonds as edges."
            )
        ranges = [sorted(range(-int(r), int(r) + 1), key=lambda k: (abs(k), -k)) for r in reach]
        steps = np.array(list(itertools.product(*ranges)))
        lengths = np.linalg.norm((steps @ self.vectors)[:, None, None] + between, axis=3)
        np.fill_diagonal(lengths[0], math.inf)
        shells = []
        for _ in range(count):
            distance = lengths.min()
            k, starts, ends = np.nonzero(lengths <= distance * (1 + SAME))
            lengths[k, starts, ends] = math.inf
            shells.append(Shell(float(distance), steps[k], starts, ends))
        return shells

    def require_distinct_shells(self, count: int) -> None:
        """Refuse coordinates that leave in doubt which pairs the first `count` shells hold."""
        for inner, outer in itertools.pairwise(self.first_shells(count + 1)[: count + 1]):
            if outer.distance < inner.distance + _DISTINCT * self.shells[0].distance:
                raise InputError(
                    f"cell has neighbours {inner.distance:.4g} and {outer.distance:.4g} apart, "
                    "which may be one distance, rounded. Give the coordinates more digits, or if "
                    "they do differ, list the bonds as edges."
                )

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """Return Cartesian points as multiples of the vectors."""
        return points @ self._inverse

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the cell and the site in it of each point, unless a point is not at a site."""
        offsets = points[:, None] - self.sites
        cells = self.in_cells(offsets).round()
        misses = np.linalg.norm(offsets - cells @ self.vectors, axis=2)
        site, rows = misses.argmin(axis=1), np.arange(len(points))
        allowed = SAME * (self.shells[0].distance + np.linalg.norm(points, axis=1))
        if (misses[rows, site] > allowed).any():
            return None
        return cells[rows, site].astype(int), site

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.vectors)


def triangular_form(supercell: Any, axes: int) -> np.ndarray:
    """Return upper triangular rows with a positive diagonal that span the same superlattice."""
    try:
        given = np.array(supercell, float)
        if given.shape != (axes, axes) or not np.abs(given).max() < 1e4 or (given % 1).any():
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"supercell = {str(supercell)[:100]} does not fit. Give {axes} rows of {axes} whole "
            "numbers below 10,000: each row is one period, counted in cell vectors."
        ) from None
    rows = given.astype(int).astype(object)
    for k in range(axes):
        for other in range(k + 1, axes):
            while rows[other, k]:  # Euclid's algorithm, on whole rows
                rows[k] -= rows[k, k] // rows[other, k] * rows[other]
                rows[[k, other]] = rows[[other, k]]
        if not rows[k, k]:
            raise InputError(f"supercell = {supercell} holds no cell. Give independent rows.")
        rows[k] *= 1 if rows[k, k] > 0 else -1
        rows[:k] -= rows[:k, k, None] // rows[k, k] * rows[k]
    return rows.astype(int)


# The first vector is the step to the next row. Nearest neighbours are 1 apart.
_FACES = 2**0.5 * (1 - np.eye(3))
_SQUARE = [[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]]
CELLS = {
    "square": Cell([[0, 1], [1, 0]], [[0, 0]]),
    "chain": Cell([[1, 0]], [[0, 0]]),
    "triangular": Cell([[0.5, _H], [1, 0]], [[0, 0]]),
    "honeycomb": Cell([[_H, 1.5], [2 * _H, 0]], [[0, 0], [_H, 0.5]]),
    "kagome": Cell([[1, 2 * _H], [2, 0]], [[0, 0], [1, 0], [0.5, _H]]),
    "shuriken": Cell([[0, 1 + 2 * _H], [1 + 2 * _H, 0]], [*_SQUARE, [0.5 + _H, 0], [0, 0.5 + _H]]),
    "cubic": Cell(np.eye(3)[::-1], [[0, 0, 0]]),
    "pyrochlore": Cell(_FACES, [[0, 0, 0], *_FACES / 2]),
}
COLUMN = Cell([[0, 1]], [[0, 0]])  # a square lattice of one column
