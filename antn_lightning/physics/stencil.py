"""A lattice as index tables, for networks that share their weights across translations."""

import itertools

import numpy as np

from antn_lightning.physics.lattice import Lattice, Tiling, tiling_of

_FEW_NEIGHBOURS = 4  # A site with no more than these also sees its second neighbours.


class Stencil:
    """Who sees whom, on any geometry and across periodic edges.

    Attributes:
        neighbours: (sites, slots). A slot is one displacement, and the first is none. Where no
            site lies there, the entry is n_sites.
        classes: (sites, sites). Pairs share a class if a translation takes one to the other.
        distances: The length of each class, in units of that of nearest neighbours.
        translations: (moves, sites). Every translation along the closed axes, as a permutation.
            Only the identity unless `is_uniform`.
    """

    def __init__(self, lattice: Lattice, is_uniform: bool = True) -> None:
        tiling, basis = tiling_of(lattice), np.arange(lattice.sites_per_cell)
        self.neighbours = _neighbours(lattice, tiling)
        self.classes, self.distances = _pair_classes(lattice, tiling)
        moves = tiling.cells[~tiling.cells[:, ~tiling.wraps].any(1)][: None if is_uniform else 1]
        moved = tiling.site((moves[:, None] + tiling.cells)[:, :, None], basis)
        self.translations = moved.reshape(len(moves), -1)

    @property
    def orbits(self) -> np.ndarray:
        """A label for each site, shared by those that translations exchange."""
        return np.unique(self.translations.min(0), return_inverse=True)[1]


def _neighbours(lattice: Lattice, tiling: Tiling) -> np.ndarray:
    unit, n = lattice.unit_cell, lattice.n_sites
    is_sparse = np.bincount(unit.shells[0].starts).max() <= _FEW_NEIGHBOURS
    slots = {(): np.arange(n)}
    for shell in unit.shells[: 1 + is_sparse]:
        for step, a, b in zip(shell.steps, shell.starts, shell.ends, strict=True):
            vector = (step @ unit.vectors + unit.sites[b] - unit.sites[a]) / lattice.spacing
            column = slots.setdefault(tuple(vector.round(2)), np.full(n, -1))
            column[tiling.site(tiling.cells, a)] = tiling.site(tiling.cells + step, b)
    return np.column_stack(list(slots.values())) % (n + 1)


def _pair_classes(lattice: Lattice, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
    unit, sizes, per_cell = lattice.unit_cell, tiling.periods.diagonal(), lattice.sites_per_cell
    cells = tiling.cells.repeat(per_cell, 0)
    steps = cells - cells[:, None]
    for axis in np.flatnonzero(tiling.wraps):
        steps -= steps[..., axis, None] // sizes[axis] * tiling.periods[axis]
    basis = np.arange(lattice.n_sites) % per_cell
    keys = np.ravel_multi_index(tuple(np.moveaxis(steps + sizes, 2, 0)), tuple(2 * sizes))
    keys = (keys * per_cell + basis[:, None]) * per_cell + basis
    _, examples, classes = np.unique(keys, return_index=True, return_inverse=True)
    i, j = np.divmod(examples, lattice.n_sites)
    windings = itertools.product(*(range(-2, 3) if wraps else [0] for wraps in tiling.wraps))
    images = steps[i, j] + (np.array(list(windings)) @ tiling.periods)[:, None]
    vectors = images @ unit.vectors + unit.sites[basis[j]] - unit.sites[basis[i]]
    return classes.reshape(keys.shape), np.linalg.norm(vectors, axis=2).min(0) / lattice.spacing
