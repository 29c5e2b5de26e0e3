"""Lattices: their sites, bonds and symmetries, and the order in which an ansatz visits them.

Cells are counted with the last axis fastest, and site `basis` of cell k has index
k * sites_per_cell + basis. On a closed side of 1 or 2 cells, bonds fold onto each other: a bond
from a site to itself is dropped, and a pair of sites is bonded once for each distance.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, get_args

import numpy as np
from scipy.sparse import coo_array, csgraph

from antn_lightning.errors import InputError
from antn_lightning.limits import MAX_SHELL, MAX_SITES, require_choice, require_count
from antn_lightning.physics.cells import CELLS, COLUMN, Cell, triangular_form
from antn_lightning.physics.isometries import Isometry, generators

Order = Sequence[int] | np.ndarray
GroupName = Literal["rotation", "point", "translation", "space"]
Geometry = Literal[
    "square",
    "chain",
    "triangular",
    "honeycomb",
    "kagome",
    "shuriken",
    "cubic",
    "pyrochlore",
    "custom",
    "graph",
]
_SHAPES = {1: "one number", 2: "[rows, columns]", 3: "three numbers"}
_own_cell = lru_cache(8)(Cell)


@dataclass(frozen=True)
class Lattice:
    """Where the spins sit.

    Args:
        shape: Unit cells along each axis, such as [4, 4]. One number is a chain. auto takes the
            number of sites from a Hamiltonian's edges or terms.
        boundary: open, periodic, or cylinder, where each row closes into a ring. Or a list with
            open or periodic for each axis.
        geometry: The kind of lattice. A square lattice of one row is a chain. A cell makes it
            custom, and shape = auto a graph, which has no bonds or positions of its own.
        cell: A unit cell of your own in Cartesian coordinates, as {vectors: [...], sites: [...]}.
        supercell: The periods of a closed cluster in cell vectors, such as [[5, 5], [-5, 5]]. It
            replaces shape and boundary.
    """

    shape: int | Sequence[int] | Literal["auto"] = (4, 4)
    boundary: Literal["open", "periodic", "cylinder"] | Sequence[Literal["open", "periodic"]] = (
        "open"
    )
    geometry: Geometry = "square"
    cell: dict[str, list[list[float]]] | None = field(default=None, hash=False)
    supercell: Sequence[Sequence[int]] | None = None

    def __post_init__(self) -> None:
        require_choice("geometry", self.geometry, get_args(Geometry))
        is_auto = isinstance(self.shape, str) and self.shape == "auto"
        if is_auto or self.geometry == "graph":
            plain = self.geometry in ("square", "chain", "graph") and str(self.boundary) == "open"
            if not plain or self.cell is not None or self.supercell is not None:
                raise InputError(
                    "shape = auto and geometry = graph leave the bonds to edges or terms. Leave "
                    "out the geometry, boundary, cell and supercell, or give a lattice's shape."
                )
            self._set(geometry="graph")
            if is_auto:
                return
        axes = len(self._checked_cell().vectors)
        if self.supercell is not None:
            sides = triangular_form(self.supercell, axes).diagonal().tolist()
            periods = tuple(tuple(int(k) for k in row) for row in self.supercell)
            self._set(shape=sides, boundary="periodic", supercell=periods)
        self._set_shape(axes)
        self._set_boundary()
        if self.geometry == "square" and self.supercell is None and self.rows == 1:
            self._set(geometry="chain")
        if self.n_sites > MAX_SITES:
            raise InputError(
                f"shape = {list(self.sides)} has {self.n_sites:,} sites. Use at most {MAX_SITES:,}."
            )

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape as two or three numbers."""
        if not isinstance(self.shape, tuple):
            raise InputError("shape = auto needs a Hamiltonian with edges or terms. Give a shape.")
        return self.shape

    @property
    def rows(self) -> int:
        """The lines of cells along the last axis."""
        return math.prod(self.sides[:-1])

    @property
    def cols(self) -> int:
        return self.sides[-1]

    @property
    def unit_cell(self) -> Cell:
        if self.cell is not None:
            return _own_cell(*(tuple(map(tuple, self.cell[key])) for key in ("vectors", "sites")))
        if self.geometry == "square" and self.supercell is None and self.cols == 1:
            return COLUMN
        return CELLS["chain" if self.geometry == "graph" else self.geometry]

    @property
    def sites_per_cell(self) -> int:
        return len(self.unit_cell.sites)

    @property
    def n_sites(self) -> int:
        return self.rows * self.cols * self.sites_per_cell

    @property
    def grid(self) -> tuple[int, int]:
        """The sites as an image, for a convolutional network: (rows, sites in a row)."""
        return self.rows, self.cols * self.sites_per_cell

    @property
    def closed(self) -> tuple[bool, ...]:
        """Whether the last cell joins the first, for each of `sides`."""
        if not isinstance(self.boundary, str):
            return tuple(side == "periodic" for side in self.boundary)
        return (*[self.boundary == "periodic"] * (len(self.sides) - 1), self.boundary != "open")

    @property
    def spacing(self) -> float:
        """The distance between nearest neighbours: 1, unless the cell is a user's."""
        return self.unit_cell.shells[0].distance if self.cell else 1.0

    @property
    def positions(self) -> np.ndarray:
        """The (x, y) or (x, y, z) of each site. Those of a supercell lie inside its periods."""
        cells, unit = Tiling(self).cells, self.unit_cell
        if self.supercell is not None:
            cells = cells - np.floor(cells @ np.linalg.inv(self.supercell) + 1e-9) @ self.supercell
        return ((cells @ unit.vectors)[:, None] + unit.sites).reshape(self.n_sites, -1)

    def bonds(self, distance: int = 1) -> list[tuple[int, int]]:
        """Return the sorted pairs i < j of nearest (1), second (2) or further neighbours."""
        return sorted(self._bonds(distance))

    def bond_vectors(self, distance: int = 1) -> np.ndarray:
        """Return the step from i to j for each bond, also across a boundary."""
        found, size = self._bonds(distance), self.unit_cell.sites.shape[1]
        return np.array([found[pair] for pair in sorted(found)], float).reshape(-1, size)

    def sublattice(self) -> np.ndarray | None:
        """Return a two-colouring of nearest neighbours with site 0 False, if there is one."""
        return None if self.geometry == "graph" else two_colouring(self.n_sites, self.bonds())

    def symmetries(self, kind: GroupName) -> list[list[int]]:
        """Return site permutations that generate a group which keeps both sets of bonds.

        point: a quarter turn and the left-right mirror on a square; the up-down and left-right
        mirrors on a rectangle or cylinder; elsewhere rotations and then a mirror, about one centre.
        rotation: the smallest rotation alone, which on a chain is its reflection.
        translation: by one cell along each axis that is closed.
        space: the point generators, the translations, and on a torus its screws and glides.
        """
        require_choice("symmetry", kind, get_args(GroupName))
        if self.geometry == "graph":
            return []
        point, screws = ([], []) if kind == "translation" else self._point_generators(kind)
        found = point[:1] if kind == "rotation" else point
        if kind in ("translation", "space"):
            tiling, basis = Tiling(self), np.arange(self.sites_per_cell)
            steps = np.eye(len(tiling.sizes), dtype=int)[tiling.wraps]
            found += [tiling.site(tiling.cells[:, None] + step, basis) for step in steps] + screws
        distinct = dict.fromkeys(
            tuple(p.ravel().tolist()) for p in [np.arange(self.n_sites), *found]
        )
        return [list(p) for p in distinct][1:]

    def __str__(self) -> str:
        if self.geometry == "graph":
            return "a graph" if self.shape == "auto" else f"{self.n_sites}-site graph"
        if self.geometry == "chain":
            return f"{self.n_sites}-site {'closed' if self.closed[1] else 'open'} chain"
        if self.supercell is not None:
            return f"{self.geometry}, supercell {[list(row) for row in self.supercell]}"
        ends = self.boundary if isinstance(self.boundary, str) else "×".join(self.boundary)
        return f"{'×'.join(map(str, self.sides))} {self.geometry}, {ends}"

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _checked_cell(self) -> Cell:
        if self.cell is None and self.geometry != "custom":
            return CELLS["chain" if self.geometry == "graph" else self.geometry]
        if self.geometry not in ("square", "custom"):
            raise InputError(f"cell and geometry = {self.geometry} both give the cell. Keep one.")
        cell = Cell.from_setting(self.cell)
        lists = {"vectors": cell.vectors.tolist(), "sites": cell.sites.tolist()}
        self._set(geometry="custom", cell=lists)
        return cell

    def _set_shape(self, axes: int) -> None:
        given: list[Any] = list(self.shape) if isinstance(self.shape, Iterable) else [self.shape]
        sides = [1, *given] if len(given) == 1 else given
        if isinstance(self.shape, str) or len(sides) != max(axes, 2) or axes == 1 != sides[0]:
            raise InputError(
                f"shape = {self.shape!r} does not fit geometry = {self.geometry}. Use "
                f"{_SHAPES[axes]}, or another geometry."
            )
        for side in sides:
            require_count("a side of shape", side, 1, MAX_SITES)
        self._set(shape=tuple(map(int, sides)))

    def _set_boundary(self) -> None:
        """Give a list of boundaries its name, where it has one."""
        ends, count = self.boundary, len(self.sides)
        if isinstance(ends, str) or not isinstance(ends, Iterable):
            require_choice("boundary", ends, ("open", "periodic", "cylinder")[: 5 - count])
            return
        ends = tuple(ends)
        for end in ends:
            require_choice("each of boundary", end, ("open", "periodic"))
        if len(ends) != count and (len(ends), count, self.rows) != (1, 2, 1):
            raise InputError(f"boundary lists {len(ends)} axes. List one for each side of shape.")
        named = "cylinder" if ends == ("open", "periodic") else ends
        self._set(boundary=ends[0] if len(set(ends)) == 1 else named)

    def _bonds(self, distance: int) -> dict[tuple[int, int], np.ndarray]:
        require_count("distance", distance, 1, MAX_SHELL)
        unit, found = self.unit_cell, dict[tuple[int, int], np.ndarray]()
        if self.geometry == "graph":
            return found
        tiling = Tiling(self)
        # Short steps come first, so a folded pair keeps its direct vector.
        for step, a, b in zip(*unit.first_shells(distance)[distance - 1][1:], strict=True):
            vector = step @ unit.vectors + unit.sites[b] - unit.sites[a]
            starts, ends = tiling.site(tiling.cells, a), tiling.site(tiling.cells + step, b)
            for i, j in zip(starts.tolist(), ends.tolist(), strict=True):
                if i < j:
                    found.setdefault((i, j), vector)
        return found

    def _point_generators(self, kind: GroupName) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return those about one centre, and those that a torus's space group needs besides."""
        if self.geometry in ("square", "chain") and self.supercell is None:
            index = np.arange(self.n_sites).reshape(self.grid)
            is_square = self.rows == self.cols and self.closed[0] == self.closed[1]
            first = index[::-1, ::-1] if kind == "rotation" else index[::-1]
            return [np.rot90(index) if is_square else first, index[:, ::-1]], []
        point, screws = self._centred_and_screws()
        if kind == "rotation":
            point = [pair for pair in point if np.linalg.det(pair[0]) > 0]
        return [p for _, p in point], [p for _, p in screws if kind == "space"]

    @lru_cache(8)  # noqa: B019
    def _centred_and_screws(self) -> tuple[list[Isometry], list[Isometry]]:
        bonds = [np.array(self.bonds(d), int).reshape(-1, 2) for d in (1, 2)]

        def keeps_bonds(p: np.ndarray) -> bool:
            return np.array_equal(np.sort(p), np.arange(self.n_sites)) and all(
                np.array_equal(np.sort(np.sort(p[pairs]) @ (len(p), 1)), pairs @ (len(p), 1))
                for pairs in bonds
            )

        # The named plane lattices have all of their point group about one centre.
        may_screw = self.cell is not None or len(self.sides) == 3
        return generators(
            self.unit_cell.vectors,
            lambda matrix: filter(keeps_bonds, self._images(matrix)),
            with_screws=may_screw and all(Tiling(self).wraps),
        )

    def _images(self, matrix: np.ndarray) -> Iterator[np.ndarray]:
        """Yield where the sites go under the matrix, with site 0 sent to each site of a corner."""
        unit, tiling = self.unit_cell, Tiling(self)
        moved_vectors = unit.in_cells(unit.vectors @ matrix.T).round().astype(int)
        moved_sites = (unit.sites - unit.sites[0]) @ matrix.T
        located = [found for site in unit.sites if (found := unit.locate(moved_sites + site))]
        for corner in itertools.product(*((0, size - 1) for size in tiling.sizes)):
            for cells, basis in located:
                moved = (tiling.cells @ moved_vectors + corner)[:, None] + cells
                yield tiling.site(moved, basis).ravel()


class Tiling:
    """A lattice in whole cells. An axis has a cell vector, so a chain has one axis and two sides.

    The lattice cannot keep this, since jsonargparse takes each of its attributes for a setting.

    Attributes:
        cells: The coordinates of each, (cells, axes).
        periods: Upper triangular. Row k is a period if axis k `wraps`.
    """

    def __init__(self, lattice: Lattice) -> None:
        unit, supercell = lattice.unit_cell, lattice.supercell
        axes = slice(1) if unit is COLUMN else slice(-len(unit.vectors), None)
        sizes, self.wraps = np.array(lattice.sides)[axes], np.array(lattice.closed)[axes]
        self.sizes, self._per_cell = sizes, len(unit.sites)
        self.cells: np.ndarray = np.indices(tuple(sizes)).reshape(len(sizes), -1).T
        self.periods = triangular_form(supercell, len(sizes)) if supercell else np.diag(sizes)

    def site(self, cells: np.ndarray, basis: int | np.ndarray) -> np.ndarray:
        """Return the index of a site in each of the cells, or -1 beyond an open edge."""
        for axis in np.flatnonzero(self.wraps):
            cells = cells - cells[..., axis, None] // self.sizes[axis] * self.periods[axis]
        inside = ((cells >= 0) & (cells < self.sizes)).all(axis=-1)
        strides = len(self.cells) // np.cumprod(self.sizes)
        return np.where(inside, cells @ strides * self._per_cell + basis, -1)


def tiling_of(lattice: Lattice) -> Tiling:
    return Tiling(lattice)


def two_colouring(n_sites: int, bonds: Iterable[tuple[int, int]]) -> np.ndarray | None:
    """Return booleans that differ across every bond, or None if the graph has an odd cycle."""
    i, j = np.array(list(bonds), np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(i)), (i, j)), (n_sites, n_sites)).tocsr()
    roots = np.unique(csgraph.connected_components(graph, False)[1], return_index=True)[1]
    is_odd = csgraph.dijkstra(graph, False, roots, unweighted=True, min_only=True) % 2 == 1
    return None if (is_odd[i] == is_odd[j]).any() else is_odd


def site_order(grid: Sequence[int], kind: str | Sequence[int]) -> np.ndarray:
    """Return the physical site that is visited at each step. A snake reverses the odd rows."""
    if not isinstance(kind, str):
        return checked_permutation("order", kind, grid[0] * grid[1])
    require_choice("order", kind, ("row_major", "snake"))
    index = np.arange(grid[0] * grid[1]).reshape(grid[0], grid[1])
    if kind == "snake":
        index[1::2] = index[1::2, ::-1].copy()
    return index.ravel()


def checked_order(order: Order | None, n_sites: int) -> np.ndarray:
    """Return the physical site of each step. None means 0, 1, 2, ..."""
    return np.arange(n_sites) if order is None else checked_permutation("order", order, n_sites)


def checked_permutation(name: str, values: Order, n_sites: int) -> np.ndarray:
    """Return values as an int64 array, or refuse them unless they list every site once."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or array.ndim != 1 or sorted(array) != list(range(n_sites)):
        raise InputError(
            f"{name} = {np.array2string(array, threshold=20, separator=', ')} is not a permutation "
            f"of {n_sites} sites. List each of 0 to {n_sites - 1} once."
        )
    return array.astype(np.int64)
