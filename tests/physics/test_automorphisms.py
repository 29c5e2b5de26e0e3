"""An operator's symmetries, against a search of all permutations and known group orders."""

import itertools

import networkx as nx
import numpy as np
import pytest
from helpers import kron_matrix

import antn_lightning as antn
from antn_lightning.physics.automorphisms import automorphisms, symmetries_of
from antn_lightning.physics.groups import Group, first_elements
from antn_lightning.physics.operator import Operator

RING = [(i, (i + 1) % 4) for i in range(4)]
EXCHANGE = [(1, f"{p}{i} {p}{j}") for i, j in RING for p in "XYZ"]
MODELS = {
    "ring": EXCHANGE,
    "field": [*EXCHANGE, *((0.3, f"Z{i}") for i in range(4))],
    "staggered field": [*EXCHANGE, *((0.3 * (-1) ** i, f"Z{i}") for i in range(4))],
    "staggered transverse field": [*EXCHANGE, *((0.3 * (-1) ** i, f"X{i}") for i in range(4))],
    "dimers": [*EXCHANGE, (0.1, "Z0 Z1"), (0.1, "Z2 Z3")],
    "twist": [term for i, j in RING for term in ((1, f"X{i} Y{j}"), (-1, f"Y{i} X{j}"))],
    "compass": [(1, "X0 X1"), (1, "Y1 Y2"), (1, "X2 X3"), (1, "Y3 Y0")],
    "three spins": [(1, f"Z{i} X{j} Z{(j + 1) % 4}") for i, j in RING],
    "free spins": [(1, "Z0 Z1")],
    "rounding": [(0.1 + 0.2, "Z0 Z1"), (0.3, "Z2 Z3")],
    "a small defect beside a constant": [*EXCHANGE, (1e-9, "Z0 Z1"), (1e9, "")],
    "joules": [(1e-24, "Z0 Z1"), (2e-24, "Z2 Z3")],
}


@pytest.mark.parametrize("may_flip", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_the_group_is_all_that_commutes_with_the_matrix(name, may_flip):
    matrix = kron_matrix(4, [term for term in MODELS[name] if term[1]])
    expected = set()
    for permutation, flip in itertools.product(itertools.permutations(range(4)), {False, may_flip}):
        index = np.arange(16).reshape((2,) * 4).transpose(permutation).ravel() ^ 15 * flip
        if abs(matrix[index][:, index] - matrix).max() < 1e-13 * abs(matrix).max():
            expected.add((permutation, flip))
    operator, ring = Operator(4, MODELS[name]), antn.Lattice(4, "periodic")
    for generators in automorphisms(operator, may_flip), symmetries_of(operator, ring, may_flip):
        group = Group(4, generators)
        assert set(zip(map(tuple, group.permutations), group.flips, strict=True)) == expected


def test_the_point_generators_that_commute_come_first():
    plaquette = antn.Lattice((2, 2))
    rotation, mirror, flip = ([1, 3, 0, 2], False), ([1, 0, 3, 2], False), ([0, 1, 2, 3], True)
    assert symmetries_of(antn.J1J2(plaquette).operator, plaquette)[:3] == [rotation, mirror, flip]
    found = symmetries_of(Operator(4, [(1, "Z0 Z1"), (1, "Z2 Z3")]), plaquette)
    assert found[:2] == [mirror, flip] and len(Group(4, found)) == 16


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (nx.petersen_graph(), 120),
        (nx.frucht_graph(), 1),
        (antn.J1J2(antn.Lattice((6, 6), "periodic"), j2=0.5), 8 * 36),
        (antn.J1J2(antn.Lattice((6, 6), "periodic", "triangular")), 12 * 36),
    ],
)
def test_known_orders(model, order):
    operator = antn.as_hamiltonian(model).operator
    assert len(Group(operator.n_sites, automorphisms(operator, may_flip=False))) == order


def test_a_vast_group_is_listed_in_part():
    operator = antn.as_hamiltonian(nx.complete_graph(20)).operator
    elements = first_elements(20, automorphisms(operator, may_flip=True), 5000)
    assert len({(tuple(permutation), flip) for permutation, flip in elements}) == 5000
