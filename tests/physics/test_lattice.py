import hashlib
import itertools
import json
from dataclasses import asdict

import numpy as np
import pytest

from antn_lightning.errors import InputError
from antn_lightning.physics.groups import Group
from antn_lightning.physics.lattice import Lattice, site_order

GEOMETRIES = ["square", "triangular", "honeycomb", "kagome", "shuriken"]


@pytest.mark.parametrize(
    "geometry, neighbours",
    [("square", (4, 4)), ("triangular", (6, 6)), ("honeycomb", (3, 6)), ("kagome", (4, 4))],
)
def test_every_site_of_a_torus_has_the_textbook_coordination(geometry, neighbours):
    lattice = Lattice((5, 6), "periodic", geometry)
    for distance, count in enumerate(neighbours, 1):
        assert set(np.bincount(np.ravel(lattice.bonds(distance)))) == {count}


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_open_bonds_are_the_pairs_at_the_two_shortest_distances(geometry):
    lattice = Lattice((3, 4), geometry=geometry)
    steps = lattice.positions[None] - lattice.positions[:, None]
    lengths = np.linalg.norm(steps, axis=2).round(6)
    assert np.unique(lengths)[1] == 1
    for distance in (1, 2):
        i, j = np.nonzero(np.triu(lengths == np.unique(lengths)[distance]))
        assert lattice.bonds(distance) == list(zip(i, j, strict=True))
        assert np.allclose(lattice.bond_vectors(distance), steps[i, j])


def test_a_cylinder_closes_its_rows_with_a_short_step():
    lattice = Lattice((3, 4), "cylinder")
    vectors = dict(zip(lattice.bonds(), lattice.bond_vectors().tolist(), strict=True))
    assert vectors[0, 3] == [-1, 0] and (0, 8) not in vectors


def test_folded_sides_bond_a_pair_once_per_distance_and_no_site_to_itself():
    assert Lattice(1, "periodic").bonds() == []
    assert Lattice(2, "periodic").bonds() == [(0, 1)]
    assert Lattice(2, "periodic").bonds(2) == []
    assert Lattice(3, "periodic").bonds(2) == [(0, 1), (0, 2), (1, 2)]
    assert Lattice((2, 2), "periodic").bonds() == [(0, 1), (0, 2), (1, 3), (2, 3)]
    assert Lattice((2, 2), "periodic").bonds(2) == [(0, 3), (1, 2)]


@pytest.mark.parametrize("shape", [4, [4], (1, 4), (4, 1)])
def test_a_single_line_of_sites_has_the_bonds_of_a_chain(shape):
    assert Lattice(shape).bonds() == [(0, 1), (1, 2), (2, 3)]
    assert Lattice(shape).bonds(2) == [(0, 2), (1, 3)]


def test_only_lattices_without_odd_cycles_have_sublattices():
    assert Lattice((2, 3)).sublattice().tolist() == [0, 1, 0, 1, 0, 1]
    assert Lattice((2, 2), "periodic", "honeycomb").sublattice().tolist() == [0, 1] * 4
    assert Lattice(5, "periodic").sublattice() is None
    assert Lattice((2, 2), geometry="triangular").sublattice() is None


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("boundary", ["open", "periodic", "cylinder"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 2), (2, 3), (3, 3)])
def test_symmetries_are_distinct_and_keep_both_sets_of_bonds(geometry, boundary, shape):
    lattice = Lattice(shape, boundary, geometry)
    generators = lattice.symmetries("space")
    assert len({tuple(range(lattice.n_sites)), *map(tuple, generators)}) == len(generators) + 1
    for p in generators:
        for bonds in map(lattice.bonds, (1, 2)):
            assert sorted(tuple(sorted((p[i], p[j]))) for i, j in bonds) == bonds


@pytest.mark.parametrize(
    "geometry, boundary, point, space",
    [
        ("square", "open", 8, 8),
        ("square", "cylinder", 4, 16),
        ("square", "periodic", 8, 128),
        ("triangular", "open", 4, 4),
        ("honeycomb", "open", 4, 4),
        ("triangular", "periodic", 12, 192),
        ("honeycomb", "periodic", 12, 192),
        ("kagome", "periodic", 12, 192),
    ],
)
def test_symmetry_groups_have_the_textbook_order(geometry, boundary, point, space):
    lattice = Lattice((4, 4), boundary, geometry)
    for kind, order in (("point", point), ("space", space)):
        assert len(Group(lattice.n_sites, [(p, False) for p in lattice.symmetries(kind)])) == order


def test_point_generators_come_in_the_documented_order():
    assert Lattice((2, 2)).symmetries("point") == [[1, 3, 0, 2], [1, 0, 3, 2]]
    assert Lattice((2, 3)).symmetries("point") == [[3, 4, 5, 0, 1, 2], [2, 1, 0, 5, 4, 3]]


@pytest.mark.parametrize(
    "lattice, expected",
    [
        (Lattice((2, 2)), [[1, 3, 0, 2]]),
        (Lattice((2, 3)), [[5, 4, 3, 2, 1, 0]]),
        (Lattice(3), [[2, 1, 0]]),
        (Lattice((2, 3), geometry="triangular"), [[5, 4, 3, 2, 1, 0]]),
    ],
)
def test_the_rotation_group_has_the_smallest_turn_alone(lattice, expected):
    assert lattice.symmetries("rotation") == expected


def test_a_snake_reverses_odd_rows():
    assert site_order((3, 2), "snake").tolist() == [0, 1, 3, 2, 4, 5]


@pytest.mark.parametrize("shape", [0, [], [2, 2, 2], [2, -1], 2.5, "4x4", [1000, 1000], True])
def test_a_bad_shape_is_refused(shape):
    with pytest.raises(InputError, match="shape"):
        Lattice(shape)


def test_the_released_geometries_keep_their_bonds_and_generators():
    """Saved runs rebuild both from a name. The digest is that of release d8592da's code."""
    found = []
    for geometry, boundary in itertools.product(GEOMETRIES[:4], ["open", "periodic", "cylinder"]):
        for shape in [(1, 3), (2, 1), (2, 3), (2, 4), (3, 3)]:
            lattice = Lattice(shape, boundary, geometry)
            found += [lattice.bonds(1), lattice.bonds(2), lattice.symmetries("space")]
    assert hashlib.sha256(json.dumps(found).encode()).hexdigest()[:16] == "4e85728b3a0ae06d"


LADDER = {"vectors": [[2.5, 0]], "sites": [[0, 0], [0, 2.5]]}
HONEYCOMB = {"vectors": [[1, 0], [0.5, 0.866]], "sites": [[0, 0], [0.5, 0.2887]]}


@pytest.mark.parametrize(
    "lattice, n_sites, neighbours, space",
    [
        (Lattice((3, 3, 3), "periodic", "cubic"), 27, 6, 48 * 27),
        (Lattice((2, 2, 2), "periodic", "pyrochlore"), 32, 6, 48 * 8),
        (Lattice((3, 3), "periodic", "shuriken"), 54, 4, 8 * 9),
        (Lattice(supercell=[[5, 5], [-5, 5]]), 50, 4, 8 * 50),
        (Lattice(supercell=[[4, 2], [-2, 4]]), 20, 4, 4 * 20),
        (Lattice(geometry="triangular", supercell=[[3, 1], [-1, 4]]), 13, 6, 6 * 13),
        (Lattice(5, "periodic", cell=LADDER), 10, 3, 4 * 5),
        (Lattice((3, 3), "periodic", cell=HONEYCOMB), 18, 3, 12 * 9),
    ],
    ids=str,
)
def test_a_cluster_has_its_textbook_coordination_and_space_group(
    lattice, n_sites, neighbours, space
):
    assert np.bincount(np.ravel(lattice.bonds())).tolist() == [neighbours] * n_sites
    assert len(Group(n_sites, [(p, False) for p in lattice.symmetries("space")])) == space
    assert Lattice(**json.loads(json.dumps(asdict(lattice)))) == lattice


def test_the_last_axis_runs_fastest_and_each_has_its_own_boundary():
    lattice = Lattice((2, 3, 4), ["open", "open", "periodic"], "cubic")
    assert [j for i, j in lattice.bonds() if i == 0] == [1, 3, 4, 12]
    assert Lattice((3, 4), ["open", "periodic"]) == Lattice((3, 4), "cylinder")
    assert [j for i, j in Lattice((3, 4), ["periodic", "open"]).bonds() if i == 0] == [1, 4, 8]


def test_the_bonds_of_a_supercell_join_positions_one_step_and_some_periods_apart():
    lattice = Lattice(supercell=[[3, 1], [-1, 3]])
    i, j = np.transpose(lattice.bonds())
    wraps = lattice.positions[j] - lattice.positions[i] - lattice.bond_vectors()
    periods = wraps @ np.linalg.inv([[1, 3], [3, -1]])  # (x, y) is (column, row)
    assert np.allclose(periods, periods.round()) and np.ptp(lattice.positions) < 6


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"geometry": "cubic"}, "three numbers"),
        ({"shape": (2, 2, 2), "geometry": "cubic", "boundary": "cylinder"}, "open, periodic"),
        ({"boundary": ["open"]}, "each side"),
        ({"supercell": [[2, 2], [1, 1]]}, "independent"),
        ({"supercell": [[2.5, 0], [0, 2]]}, "whole"),
        ({"supercell": [[900, 0], [0, 900]]}, "at most 4,096"),
        ({"cell": {"vectors": [[1, 0], [2, 0]]}}, "parallel"),
        ({"cell": {"vectors": [[1, 0], [0, 1]], "sites": [[0, 0], [1, 0]]}}, "one place"),
        ({"cell": {"vectors": [[1, 0], [0, 1]], "basis": [[0, 0]]}}, "not a unit cell"),
        ({"cell": {"vectors": [[1, 0], [0, np.nan]]}}, "not a unit cell"),
        ({"cell": HONEYCOMB, "geometry": "kagome"}, "Keep one"),
        ({"cell": LADDER}, "one number"),
        ({"shape": "auto", "boundary": "periodic"}, "leave the bonds"),
    ],
)
def test_a_lattice_that_cannot_be_built_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Lattice(**settings)
