"""Lattices: their sites, bonds and symmetries, and the order in which an ansatz visits them.

Site `basis` of the unit cell in row r and column c has index (r * cols + c) * sites_per_cell +
basis. On a closed side of 1 or 2 cells, bonds fold onto each other: a bond from a site to itself
is dropped, and a pair of sites is bonded once for each distance.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.limits import MAX_SITES, require_choice, require_count

_H = 3**0.5 / 2
# For each geometry: the steps to the next row and to the next column, the sites of a unit cell,
# and the distance between second neighbours.
_CELLS: dict[str, tuple[list[list[float]], list[list[float]], float]] = {
    "square": ([[0, 1], [1, 0]], [[0, 0]], 2**0.5),
    "chain": ([[0, 1], [1, 0]], [[0, 0]], 2.0),
    "triangular": ([[0.5, _H], [1, 0]], [[0, 0]], 2 * _H),
    "honeycomb": ([[_H, 1.5], [2 * _H, 0]], [[0, 0], [_H, 0.5]], 2 * _H),
    "kagome": ([[1, 2 * _H], [2, 0]], [[0, 0], [1, 0], [0.5, _H]], 2 * _H),
}

GroupName = Literal["rotation", "point", "translation", "space"]


@dataclass(frozen=True)
class Lattice:
    """Where the spins sit.

    Args:
        shape: Rows and columns of unit cells, such as [4, 4]. One number is a chain.
        boundary: open, periodic, or cylinder, where each row closes into a ring.
        geometry: The kind of lattice. A honeycomb cell has 2 sites and a kagome cell has 3.
            A square lattice of one row is a chain.
    """

    shape: int | Sequence[int] = (4, 4)
    boundary: Literal["open", "periodic", "cylinder"] = "open"
    geometry: Literal["square", "chain", "triangular", "honeycomb", "kagome"] = "square"

    def __post_init__(self) -> None:
        require_choice("boundary", self.boundary, ("open", "periodic", "cylinder"))
        require_choice("geometry", self.geometry, tuple(_CELLS))
        sides = list(self.shape) if isinstance(self.shape, Iterable) else [self.shape]
        if isinstance(self.shape, str) or len(sides) not in (1, 2):
            raise InputError(
                f"shape = {self.shape!r} is not allowed. Use [rows, columns], or one number "
                "for a chain."
            )
        for side in sides:
            require_count("a side of shape", side, 1, MAX_SITES)
        object.__setattr__(self, "shape", tuple(int(side) for side in [1, *sides][-2:]))
        if self.geometry == "square" and self.rows == 1:
            object.__setattr__(self, "geometry", "chain")
        if self.geometry == "chain" and self.rows != 1:
            raise InputError(
                f"shape = {sides} is not a chain. Use shape = {self.n_sites}, or another geometry."
            )
        if self.n_sites > MAX_SITES:
            raise InputError(
                f"shape = {sides} has {self.n_sites:,} sites. Use at most {MAX_SITES:,}."
            )

    @property
    def rows(self) -> int:
        return int(np.asarray(self.shape)[0])

    @property
    def cols(self) -> int:
        return int(np.asarray(self.shape)[1])

    @property
    def sites_per_cell(self) -> int:
        return len(_CELLS[self.geometry][1])

    @property
    def n_sites(self) -> int:
        return self.rows * self.cols * self.sites_per_cell

    @property
    def grid(self) -> tuple[int, int]:
        """The sites as an image, for a convolutional network: (rows, sites in a row)."""
        return self.rows, self.cols * self.sites_per_cell

    @property
    def closed(self) -> tuple[bool, bool]:
        """Whether the last row joins the first, and whether the last column does."""
        return self.boundary == "periodic", self.boundary != "open"

    @property
    def positions(self) -> np.ndarray:
        """The (x, y) of each site, (n_sites, 2). Nearest neighbours are 1 apart."""
        steps, basis, _ = _CELLS[self.geometry]
        corners = self._cells() @ np.array(steps, float)
        return (corners[:, None] + np.array(basis)).reshape(-1, 2)

    def bonds(self, distance: int = 1) -> list[tuple[int, int]]:
        """Return the sorted pairs i < j of nearest (1) or second (2) neighbours."""
        return sorted(self._bonds(distance))

    def bond_vectors(self, distance: int = 1) -> np.ndarray:
        """Return the step from i to j for each bond, (bonds, 2), also across a boundary."""
        found = self._bonds(distance)
        return np.array([found[pair] for pair in sorted(found)], float).reshape(-1, 2)

    def sublattice(self) -> np.ndarray | None:
        """Return a two-colouring of nearest neighbours with site 0 False, if there is one."""
        return two_colouring(self.n_sites, self.bonds())

    def symmetries(self, kind: GroupName) -> list[list[int]]:
        """Return site permutations that generate a group which keeps both sets of bonds.

        point: a quarter turn and the left-right mirror on a square; the up-down and left-right
        mirrors on a rectangle or cylinder; elsewhere the smallest rotation and a mirror, if any.
        rotation: the smallest rotation alone, which on a chain is its reflection.
        translation: by one row, then by one column, where that direction is closed.
        space: the point generators, then the translations.
        """
        require_choice("symmetry", kind, get_args(GroupName))
        index = np.arange(self.n_sites).reshape(self.rows, self.cols, -1)
        found = []
        if kind != "translation" and self.geometry in ("square", "chain"):
            turns = self.rows == self.cols and self.boundary != "cylinder"
            first = index[::-1, ::-1] if kind == "rotation" else index[::-1]
            found += [np.rot90(index) if turns else first, index[:, ::-1]]
        elif kind != "translation":
            found += self._hexagonal_point_group()
        if kind == "rotation":
            del found[1:]
        elif kind != "point":
            found += [np.roll(index, -1, axis) for axis in (0, 1) if self.closed[axis]]
        distinct = dict.fromkeys(tuple(p.ravel().tolist()) for p in [index, *found])
        return [list(p) for p in distinct][1:]

    def _cells(self) -> np.ndarray:
        return np.indices((self.rows, self.cols)).reshape(2, -1).T

    def _site(self, cells: np.ndarray, basis: int) -> np.ndarray:
        """Return the index of one site of each (row, column), or -1 beyond an open edge."""
        cells = np.where(self.closed, cells % (self.rows, self.cols), cells)
        inside = ((cells >= 0) & (cells < (self.rows, self.cols))).all(axis=1)
        return np.where(inside, cells @ (self.cols, 1) * self.sites_per_cell + basis, -1)

    def _bonds(self, distance: int) -> dict[tuple[int, int], np.ndarray]:
        require_choice("distance", distance, (1, 2))
        is_column = self.geometry == "square" and self.cols == 1
        steps, basis, second = _CELLS["chain" if is_column else self.geometry]
        cells, sites = self._cells(), range(len(basis))
        reach = (0, 1, -1, 2, -2)  # Short steps first: a folded pair keeps its direct vector.
        found: dict[tuple[int, int], np.ndarray] = {}
        for row, col, a, b in itertools.product(reach, reach, sites, sites):
            vector = np.dot((row, col), steps) + basis[b] - basis[a]
            if abs(np.hypot(*vector) - (1 if distance == 1 else second)) < 1e-9:
                starts, ends = self._site(cells, a), self._site(cells + (row, col), b)
                for i, j in zip(starts.tolist(), ends.tolist(), strict=True):
                    if i < j:
                        found.setdefault((i, j), vector)
        return found

    def _hexagonal_point_group(self) -> list[np.ndarray]:
        def turn(degrees: float) -> np.ndarray:
            cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
            return np.array([[cos, -sin], [sin, cos]])

        identity = np.arange(self.n_sites)
        rotation = next(self._isometries(map(turn, (60, 120, 180))), identity)
        for mirror in self._isometries(turn(a) * (1, -1) for a in range(0, 360, 60)):
            # A glide, or a mirror through another centre, would generate translations too.
            if all((p[p] == identity).all() for p in (mirror, mirror[rotation])):
                return [rotation, mirror]
        return [rotation]

    def _isometries(self, matrices: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the bond-keeping permutations that apply a matrix and send site 0 to a corner."""
        steps, basis, _ = _CELLS[self.geometry]
        positions, bond_sets = self.positions, [set(self.bonds(d)) for d in (1, 2)]
        corners = positions.reshape(self.rows, self.cols, -1, 2)[[0, -1]][:, [0, -1]]
        for matrix, corner in itertools.product(matrices, corners.reshape(-1, 2)):
            image = np.full(self.n_sites, -1)
            for b, offset in enumerate(basis):
                cells = (positions @ matrix.T + corner - offset) @ np.linalg.inv(steps)
                hit = np.abs(cells - cells.round()).max(axis=1) < 1e-6
                image[hit] = self._site(cells[hit].round().astype(int), b)
            p = image.tolist()
            if sorted(p) == list(range(self.n_sites)) and all(
                (min(p[i], p[j]), max(p[i], p[j])) in bonds for bonds in bond_sets for i, j in bonds
            ):
                yield image


def two_colouring(n_sites: int, bonds: Iterable[tuple[int, int]]) -> np.ndarray | None:
    """Return booleans that differ across every bond, or None if the graph has an odd cycle."""
    neighbours: list[list[int]] = [[] for _ in range(n_sites)]
    for i, j in bonds:
        neighbours[i].append(j)
        neighbours[j].append(i)
    colour: dict[int, bool] = {}
    for root in range(n_sites):
        queue = [] if root in colour else [root]
        colour.setdefault(root, False)
        for i in queue:
            for j in neighbours[i]:
                if j not in colour:
                    colour[j] = not colour[i]
                    queue.append(j)
                elif colour[j] == colour[i]:
                    return None
    return np.array([colour[i] for i in range(n_sites)])


def site_order(grid: Sequence[int], kind: Literal["row_major", "snake"]) -> np.ndarray:
    """Return the physical site that is visited at each step. A snake reverses the odd rows."""
    require_choice("order", kind, ("row_major", "snake"))
    index = np.arange(grid[0] * grid[1]).reshape(grid[0], grid[1])
    if kind == "snake":
        index[1::2] = index[1::2, ::-1].copy()
    return index.ravel()


def checked_permutation(name: str, values: Sequence[int] | np.ndarray, n_sites: int) -> np.ndarray:
    """Return values as an int64 array, or refuse them unless they list every site once."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or array.ndim != 1 or sorted(array) != list(range(n_sites)):
        raise InputError(
            f"{name} = {np.array2string(array, threshold=20, separator=', ')} is not a permutation "
            f"of {n_sites} sites. List each of 0 to {n_sites - 1} once."
        )
    return array.astype(np.int64)
