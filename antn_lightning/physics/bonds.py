"""The bonds of `kind: exchange`: each entry's couplings, and the pairs of sites that it picks."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.matrices import times
from antn_lightning.formats.sums import Term
from antn_lightning.limits import MAX_SHELL, require_choice, require_count, require_memory
from antn_lightning.physics.cells import SAME
from antn_lightning.physics.lattice import Lattice, Tiling
from antn_lightning.physics.stencil import Stencil
from antn_lightning.progress import log

_CHOICES, _COUPLINGS = ("shell", "sites", "power"), ("J", "D", "biquadratic", "V")
_BYTES_PER_BOND = 20_000
_MATRIX = "a number, three for x, y and z, or three rows of three"
_Step = tuple[int, int, tuple[int, ...]]  # from a site of the cell to a site so many cells away


class Bond(NamedTuple):
    """S_i . matrix . S_j + biquadratic (S_i . S_j)^2 + density n_i n_j, in the model's units.

    Attributes:
        kind: The number of its entry.
        vector: From i to j, also across a boundary, where that is known.
    """

    i: int
    j: int
    matrix: np.ndarray
    biquadratic: float = 0.0
    density: float = 0.0
    kind: int = 0
    vector: np.ndarray | None = None

    def terms(self) -> list[Term]:
        i, j, rows = self.i, self.j, zip("XYZ", self.matrix.tolist(), strict=True)
        terms = [(c, f"{a}{i} {b}{j}") for a, row in rows for b, c in zip("XYZ", row, strict=True)]
        if self.biquadratic:
            dot = [(1, f"{axis}{i} {axis}{j}") for axis in "XYZ"]
            terms += times(times([(self.biquadratic, "")], dot), dot)
        return [term for term in [*terms, (self.density, f"n{i} n{j}")] if term[0]]


def as_matrix(name: str, value: Any) -> np.ndarray:
    """Return the 3 x 3 matrix that a number, three numbers or a matrix stands for."""
    numbers = _numbers(name, value, [(), (3,), (3, 3)], _MATRIX)
    return numbers if numbers.ndim == 2 else np.eye(3) * numbers


def exchange_bonds(lattice: Lattice, entries: Any) -> list[Bond]:
    """Return the bonds of all entries, or refuse one that two of them give the same coupling."""
    if isinstance(entries, Mapping | str) or not isinstance(entries, Sequence):
        raise InputError("exchange must list couplings, as in [{shell: 1, J: 1}].")
    if lattice.geometry == "graph":
        raise InputError("exchange needs a lattice's cell. Give its shape, or use edges or terms.")
    bonds, seen, pairs = list[Bond](), dict[tuple[str, _Step], int](), Counter[Any]()
    for k, entry in enumerate(entries):
        try:
            coupling, (steps, picked) = _coupling(entry), _picked(lattice, entry)
            names = [name for name in _COUPLINGS if entry.get(name) is not None]
            if "D" in names or not np.array_equal(coupling.matrix, coupling.matrix.T):
                _require_direction(entry)
            for name, step in product(names, steps):
                if seen.setdefault((name, min(step, _reversed(step))), k) != k:
                    raise _twice(name, step, seen[name, min(step, _reversed(step))])
        except InputError as error:
            raise InputError(f"exchange, entry {k + 1}: {error}") from None
        pairs.update((name, min(i, j), max(i, j)) for name in names for i, j, _, _ in picked)
        bonds += [
            Bond(i, j, f * coupling.matrix, f * coupling.biquadratic, f * coupling.density, k, v)
            for i, j, f, v in picked
            if i != j
        ]
    _warn_of_folds(tuple(sorted({(i, j) for (_, i, j), n in pairs.items() if n > 1 or i == j})))
    return bonds


def kind_label(entry: Mapping[str, Any]) -> str:
    """Return an entry in a few words, for a legend."""
    text = ", ".join(f"{k} = {v}" for k, v in entry.items() if v is not None)
    return textwrap.shorten(text, 70, placeholder=" …")


def _coupling(entry: Any) -> Bond:
    if not isinstance(entry, Mapping):
        raise InputError(f"{str(entry)[:60]} is no coupling. Write {{shell: 1, J: 1}}.")
    for key in entry:
        require_choice("a key", key, (*_CHOICES, "cell", "cutoff", *_COUPLINGS))
    given = {key: value for key, value in entry.items() if value is not None}
    if not given.keys() & set(_COUPLINGS):
        raise InputError(f"it has no coupling. Give any of {', '.join(_COUPLINGS)}.")
    x, y, z = _numbers("D", given.get("D", [0, 0, 0]), [(3,)], "[Dx, Dy, Dz]")
    matrix = as_matrix("J", given.get("J", 0)) + [[0, z, -y], [-z, 0, x], [y, -x, 0]]
    rest = (float(_numbers(name, given.get(name, 0), [()], "a number")) for name in _COUPLINGS[2:])
    return Bond(0, 0, matrix, *rest)  # type: ignore[arg-type]


def _picked(
    lattice: Lattice, entry: Mapping[str, Any]
) -> tuple[list[_Step], list[tuple[int, int, float, np.ndarray | None]]]:
    """Return its bonds of the infinite lattice; and each pair, with its factor and its vector."""
    given = {key: value for key, value in entry.items() if value is not None}
    is_stray = (
        "cell" in given and "sites" not in given or "cutoff" in given and "power" not in given
    )
    if sum(key in given for key in _CHOICES) != 1 or is_stray:
        raise InputError(
            "pick its bonds in one way: by shell, by sites with cell, or by power with cutoff."
        )
    if "power" in given:
        return [], list(_by_distance(lattice, given["power"], given.get("cutoff")))
    unit, tiling = lattice.unit_cell, Tiling(lattice)
    if "shell" in given:
        require_count("shell", given["shell"], 1, MAX_SHELL)
        unit.require_distinct_shells(given["shell"])
        shell = unit.first_shells(given["shell"])[given["shell"] - 1]
        listed = zip(shell.starts.tolist(), shell.ends.tolist(), shell.steps.tolist(), strict=True)
        steps = [(a, b, tuple(cell)) for a, b, cell in listed]
        pairs = lattice.bonds(given["shell"]), lattice.bond_vectors(given["shell"])
        return steps, [(i, j, 1.0, vector) for (i, j), vector in zip(*pairs, strict=True)]
    a, b, cell = step = _step(lattice, given["sites"], given.get("cell"))
    ends = tiling.site(tiling.cells, a).tolist(), tiling.site(tiling.cells + cell, b).tolist()
    vector = cell @ unit.vectors + unit.sites[b] - unit.sites[a]
    return [step], [(i, j, 1.0, vector) for i, j in zip(*ends, strict=True) if j >= 0]


def _step(lattice: Lattice, sites: Any, cell: Any) -> _Step:
    axes, count = len(lattice.unit_cell.vectors), lattice.sites_per_cell
    ends = _numbers("sites", sites, [(2,)], "two sites of the cell, as in [0, 1]")
    way_out = f"a whole number of steps for each of the {axes} axes"
    # The shape of a chain has two numbers, of which the last is its length.
    shapes: list[tuple[int, ...]] = [(axes,), (len(lattice.sides),)]
    steps = _numbers("cell", [0] * axes if cell is None else cell, shapes, way_out)
    if len(steps) > axes:
        along, across = (steps[0], steps[1]) if lattice.rows > 1 else (steps[1], steps[0])
        steps = np.array([math.nan if across else along])
    if not (steps % 1 == 0).all() or np.abs(steps).max() > 1e4:
        raise InputError(f"cell = {cell} is not allowed. Use {way_out}.")
    if not all(site in range(count) for site in ends.tolist()):
        raise InputError(
            f"sites = {sites} is not allowed. The cell has the sites 0 to {count - 1}."
        )
    if ends[0] == ends[1] and not steps.any():
        raise InputError("it joins a site to itself. Give a cell, or use anisotropy.")
    return int(ends[0]), int(ends[1]), tuple(steps.astype(int).tolist())


def _by_distance(
    lattice: Lattice, power: Any, cutoff: Any
) -> Iterator[tuple[int, int, float, None]]:
    """Across a closed side, a pair has its shortest distance."""
    exponent = float(_numbers("power", power, [()], "a number"))
    reach = math.inf if cutoff is None else _numbers("cutoff", cutoff, [()], "a distance")
    stencil = Stencil(lattice)
    distances = np.triu(stencil.distances[stencil.classes] * lattice.spacing, 1)
    first, second = np.nonzero((distances > 0) & (distances <= reach * (1 + SAME)))
    require_memory(_BYTES_PER_BOND * len(first), f"{len(first):,} bonds", "Give a cutoff.")
    with np.errstate(over="ignore"):
        factors = distances[first, second] ** -exponent
    # Rounded, so that equal distances give equal couplings, and the symmetries show.
    for i, j, factor in zip(first.tolist(), second.tolist(), factors.tolist(), strict=True):
        yield i, j, float(f"{factor:.13g}"), None


def _numbers(name: str, value: Any, shapes: list[tuple[int, ...]], way_out: str) -> np.ndarray:
    try:
        numbers = np.array(value)
        numbers = numbers.astype(float) if numbers.dtype.kind == "U" else numbers  # in quotes
        if numbers.dtype.kind in "iuf" and numbers.shape in shapes and np.isfinite(numbers).all():
            return numbers.astype(float)
    except ValueError:
        pass
    raise InputError(f"{name} = {str(value)[:80]} is not allowed. Use {way_out}.")


def _reversed(step: _Step) -> _Step:
    return step[1], step[0], tuple(-k for k in step[2])


def _require_direction(entry: Mapping[str, Any]) -> None:
    if entry.get("sites") is None:
        raise InputError(
            "D, or a J that is not symmetric, depends on which site comes first. Pick each such "
            "bond by sites and cell."
        )


def _twice(name: str, step: _Step, earlier: int) -> InputError:
    return InputError(
        f"entry {earlier + 1} has already given {name} to the bond with sites {list(step[:2])} and "
        f"cell {list(step[2])}, or to its reverse. List each bond once, with its whole coupling."
    )


@lru_cache(8)  # A model is read many times in a run.
def _warn_of_folds(pairs: tuple[tuple[int, int], ...]) -> None:
    if twice := [pair for pair in pairs if pair[0] != pair[1]]:
        log.warning(
            f"{len(twice)} pairs of sites, such as {twice[0]}, get a coupling from several bonds "
            "of exchange, which add up. A short closed side or a power causes that."
        )
    if len(twice) < len(pairs):
        log.warning(
            "a closed side is so short that bonds join a site to itself. They are left out."
        )
