"""The choice of a projection, against the dense vector of the same MPS."""

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import all_configurations, dense, index_of

import antn_lightning as antn
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.estimators.sectors import Sector
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.automorphisms import automorphisms
from antn_lightning.physics.exact import sparse_matrix
from antn_lightning.physics.groups import Group, element_key
from antn_lightning.physics.orders import best_order
from antn_lightning.physics.space import Space
from antn_lightning.training.budget import subgroups, symmetry
from antn_lightning.wavefunction import Wavefunction

MODELS = {
    "torus": antn.J1J2(antn.Lattice((3, 4), "periodic"), j2=0.2),
    "graph": antn.as_hamiltonian(nx.circular_ladder_graph(6)),
    "ordered": antn.Hamiltonian(antn.Lattice((3, 4)), "xxz", delta=2),
}


class Case:
    def __init__(self, model):
        operator, self.n = model.operator, model.n_sites
        order = best_order(model.lattice, operator)
        found = dmrg(operator, Space(self.n, self.n % 2 / 2, order=order), 6, seconds=1000)
        self.psi = Wavefunction(BlockedMPS.from_mps(found.mps, torch.float64))
        self.images = symmetry.Images(self.psi, operator, found.energy, (0,), 2000)
        self.generators = automorphisms(operator, may_flip=True)
        self.x = all_configurations(self.n)
        self.vector = dense(self.psi)
        self.matrix, self.energy = sparse_matrix(operator), found.energy

    def moved(self, permutation, flip):
        return self.vector[index_of(self.x[:, list(permutation)] ^ int(flip))]

    def gains(self, generators):
        """Return the exact gain of each sector that holds a part of the state."""
        group = Group(self.n, generators)
        images = np.array(list(map(self.moved, group.permutations, group.flips)))
        found = {}
        for values in group.characters():
            vector = group.character(values).conj() @ images / len(group)
            if (kept := np.vdot(vector, vector).real) > 0.05:
                energy = np.vdot(vector, self.matrix @ vector).real / kept
                found[tuple(values)] = self.energy - energy
        return found


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(MODELS[request.param])


def test_the_overlaps_are_those_of_the_vector(case, monkeypatch):
    monkeypatch.setattr(subgroups, "_MOST_SAMPLES", 2000)
    monkeypatch.setattr(subgroups, "_SAMPLES_AT_ONCE", 500)
    group = Group(case.n, case.generators)
    found = subgroups.overlaps_under(case.psi, case.images.x, case.generators, lambda: True)
    assert len(found) == len(group)
    for p, flip in zip(group.permutations, group.flips, strict=True):
        if (p[p] == np.arange(case.n)).all():  # Only then is the estimate free of bias.
            exact = abs(np.vdot(case.vector, case.moved(p, flip)))
            assert abs(found[element_key((p, flip))] - exact) < 4 / 2000**0.5  # A term is within 1.


def test_the_choice_gains_most_of_what_the_best_cyclic_group_would(case):
    overlaps = subgroups.overlaps_under(case.psi, case.images.x, case.generators, lambda: True)
    groups = subgroups.shortlist(overlaps, [], case.n, 4, lambda: True)
    chosen = symmetry.best_of(case.images, Sector([]), groups, lambda: True)
    group = Group(case.n, case.generators)
    cyclic = ([element] for element in zip(group.permutations, group.flips, strict=True))
    best = max(max(case.gains(g).values()) for g in cyclic if len(Group(case.n, g)) <= 4)
    assert 1 < chosen.n_elements <= 4
    assert case.gains(chosen.generators)[tuple(chosen.eigenvalues)] > 0.8 * best


def test_without_time_it_offers_what_it_has_seen_on_top_of_the_given_group(case, monkeypatch):
    monkeypatch.setattr(subgroups, "_ELEMENTS_AT_ONCE", 3)
    overlaps = subgroups.overlaps_under(case.psi, case.images.x, case.generators, lambda: False)
    flip = (list(range(case.n)), True)
    groups = subgroups.shortlist(overlaps, [flip], case.n, 8, lambda: False)
    assert len(overlaps) < len(Group(case.n, case.generators)) and groups
    assert all(g[0] == flip and 2 < len(Group(case.n, g)) <= 8 for g in groups)
