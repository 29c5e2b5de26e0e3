"""The lattices of HPhi's and mVMC's Standard mode, and which bonds each coupling sits on.

A step counts cells along W, L and Height, in that order. The direction of a bond matters where
its coupling is not a symmetric matrix.
"""

from typing import NamedTuple

Bond = tuple[int, ...]  # the first site in its cell, the second in its own, and the step


class StdLattice(NamedTuple):
    """A lattice, whose cell vectors a `Lattice` lists in the reverse order of `sides`.

    Attributes:
        geometry: The one with the same cell and numbering, or custom.
        sides: The keys that count cells along each axis.
        bonds: Those of each coupling.
        shorthand: The coupling that stands for several, such as J for J0 and J1.
        sites: In one cell.
    """

    geometry: str
    sides: tuple[str, ...]
    bonds: dict[str, list[Bond]]
    shorthand: dict[str, str]
    sites: int = 1


def _lattice(
    geometry: str, sides: str, bonds: dict[str, list[Bond]], sites: int = 1, only: str = ""
) -> StdLattice:
    """J, J' and J'' stand for the couplings with as many primes, unless one stands for all."""
    shorthand = {name: only or "J" + "'" * name.count("'") for name in bonds}
    return StdLattice(geometry, tuple(sides.split()), bonds, shorthand, sites)


def _steps(*steps: tuple[int, ...], sites: int = 1) -> list[Bond]:
    """Return the bonds from each site to the same site of the cells that are these steps away."""
    return [(site, site, *step) for step in steps for site in range(sites)]


CHAIN = _lattice("chain", "L", {"J0": _steps((1,)), "J0'": _steps((2,)), "J0''": _steps((3,))})
# A square lattice that is open along W. It has no shorthand.
LADDER = StdLattice(
    "square",
    ("W", "L"),
    {
        "J0": _steps((1, 0)),
        "J1": _steps((0, 1)),
        "J2": _steps((1, 1)),
        "J1'": _steps((0, 2)),
        "J2'": _steps((1, -1)),
    },
    {},
)
_SQUARE = _lattice(
    "square",
    "W L",
    {
        "J0": _steps((1, 0)),
        "J1": _steps((0, 1)),
        "J0'": _steps((1, 1)),
        "J1'": _steps((1, -1)),
        "J0''": _steps((2, 0)),
        "J1''": _steps((0, 2)),
    },
)
_TRIANGULAR = _lattice(
    "triangular",
    "W L",
    {
        "J0": _steps((1, 0)),
        "J1": _steps((0, 1)),
        "J2": _steps((1, -1)),
        "J0'": _steps((-1, 2)),
        "J1'": _steps((2, -1)),
        "J2'": _steps((1, 1)),
        "J0''": _steps((2, 0)),
        "J1''": _steps((0, 2)),
        "J2''": _steps((2, -2)),
    },
)
_HONEYCOMB = _lattice(
    "honeycomb",
    "W L",
    {
        "J0": [(0, 1, 0, 0)],
        "J1": [(1, 0, 1, 0)],
        "J2": [(1, 0, 0, 1)],
        "J0'": _steps((1, -1), sites=2),
        "J1'": _steps((0, 1), sites=2),
        "J2'": _steps((1, 0), sites=2),
        "J0''": [(0, 1, -1, -1)],
        "J1''": [(0, 1, 1, -1)],
        "J2''": [(0, 1, -1, 1)],
    },
    sites=2,
)
_KAGOME = _lattice(
    "kagome",
    "W L",
    {
        "J0": [(1, 2, 0, 0), (1, 2, 1, -1)],
        "J1": [(0, 2, 0, 0), (2, 0, 0, 1)],
        "J2": [(0, 1, 0, 0), (1, 0, 1, 0)],
        "J0'": [(1, 2, 1, 0), (2, 1, 0, 1)],
        "J1'": [(2, 0, 1, 0), (0, 2, 1, -1)],
        "J2'": [(1, 0, 0, 1), (0, 1, -1, 1)],
    },
    sites=3,
)
_CUBIC = _lattice(
    "cubic",
    "W L Height",
    {
        "J0": _steps((1, 0, 0)),
        "J1": _steps((0, 1, 0)),
        "J2": _steps((0, 0, 1)),
        "J0'": _steps((0, 1, 1), (0, 1, -1)),
        "J1'": _steps((1, 0, 1), (-1, 0, 1)),
        "J2'": _steps((1, 1, 0), (1, -1, 0)),
        "J''": _steps((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)),
    },
)
_FCC = _lattice(
    "custom",
    "W L Height",
    {
        "J0": _steps((1, 0, 0), (0, 1, -1)),
        "J1": _steps((0, 1, 0), (-1, 0, 1)),
        "J2": _steps((0, 0, 1), (1, -1, 0)),
        "J0'": _steps((-1, 1, 1)),
        "J1'": _steps((1, -1, 1)),
        "J2'": _steps((1, 1, -1)),
    },
)
# All six are nearest neighbours. The named pyrochlore has sites 1 and 3 the other way round.
_PYROCHLORE = _lattice(
    "custom",
    "W L Height",
    {
        "J0": [(0, 1, 0, 0, 0), (1, 0, 1, 0, 0)],
        "J1": [(0, 2, 0, 0, 0), (2, 0, 0, 1, 0)],
        "J2": [(0, 3, 0, 0, 0), (3, 0, 0, 0, 1)],
        "J0'": [(2, 3, 0, 0, 0), (3, 2, 0, -1, 1)],
        "J1'": [(3, 1, 0, 0, 0), (1, 3, 1, 0, -1)],
        "J2'": [(1, 2, 0, 0, 0), (2, 1, -1, 1, 0)],
    },
    sites=4,
    only="J",
)

# In lower case, without spaces, hyphens or a final "lattice".
LATTICES = {
    "chain": CHAIN,
    "ladder": LADDER,
    **dict.fromkeys(["square", "tetragonal"], _SQUARE),
    "triangular": _TRIANGULAR,
    "honeycomb": _HONEYCOMB,
    "kagome": _KAGOME,
    **dict.fromkeys(["cubic", "simplecubic", "orthorhombic", "simpleorthorhombic"], _CUBIC),
    **dict.fromkeys(["fcc", "fccubic", "facecenteredcubic"], _FCC),
    **dict.fromkeys(["fco", "fcorthorhombic", "facecenteredorthorhombic"], _FCC),
    "pyrochlore": _PYROCHLORE,
}


def own_cell(lattice: StdLattice) -> dict[str, list[list[float]]]:
    """Return the cell of a square, fcc or pyrochlore lattice, with neighbours 1 apart."""
    if len(lattice.sides) == 2:
        return {"vectors": [[0.0, 1.0], [1.0, 0.0]], "sites": [[0.0, 0.0]]}
    x = 0.5**0.5
    tetrahedron = [[0.0, 0.0, 0.0], [0.0, x, x], [x, 0.0, x], [x, x, 0.0]]
    scale = 1 if lattice.sites == 1 else 2
    vectors = [[scale * value for value in corner] for corner in tetrahedron[:0:-1]]
    return {"vectors": vectors, "sites": tetrahedron[: lattice.sites]}
