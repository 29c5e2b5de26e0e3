"""The penalty that holds DMRG in a symmetry sector, and the starts of an excited level."""

from itertools import combinations

import numpy as np
import pytest
from helpers import dot, kron_matrix
from mps.test_charged_dmrg import unsaved  # noqa: F401

from antn_lightning import XXZ, Lattice
from antn_lightning.mps.charged.characters import SectorPenalty, is_narrow
from antn_lightning.mps.charged.compress import parts_of
from antn_lightning.mps.charged.excitations import excitations
from antn_lightning.mps.dense import to_dense
from antn_lightning.mps.dmrg import UNTIMED, dmrg
from antn_lightning.mps.mpo import build_mpo
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space


@pytest.mark.parametrize("conserved", list(Conserved))
@pytest.mark.parametrize(
    "generator, value, order_of_g",
    [(([1, 2, 0, 4, 5, 3], False), np.exp(2j * np.pi / 3), 3), (([5, 4, 3, 2, 1, 0], True), -1, 2)],
)
def test_the_penalty_is_that_of_the_permuted_vector(conserved, generator, value, order_of_g):
    x = np.arange(64)[:, None] >> np.arange(6)[::-1] & 1
    vector = np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j] * (x.sum(1) == 3)
    vector /= np.linalg.norm(vector)
    image = vector[(x[:, generator[0]] ^ generator[1]) @ 2 ** np.arange(6)[::-1]]
    (mps,) = parts_of(vector, [2, 0, 4, 1, 5, 3], conserved, 8, 0.5)
    angle = 2 * np.pi / order_of_g
    expected = 2 * angle / (1 - np.cos(angle)) * (1 - np.vdot(value * vector, image).real)
    assert SectorPenalty([(generator, value)]).of(mps) == pytest.approx(expected)


def test_a_long_rings_translation_is_narrow_and_its_mirror_is_not():
    assert is_narrow(([*range(1, 100), 0], False), range(100), [2] * 100)
    assert not is_narrow(([*reversed(range(100))], False), range(100), [2] * 100)


def test_dmrg_reaches_a_high_momentum_of_free_fermions_without_a_level_below_it(unsaved):  # noqa: F811
    n, momentum, model = 14, 3, XXZ(Lattice(14, "periodic"), delta=0)
    modes = [ms for ms in combinations(np.arange(n) + 0.5, 2) if sum(ms) % n == momentum]
    exact = min(4 * np.cos(2 * np.pi * np.array(ms) / n).sum() for ms in modes)
    shift = [*range(1, n), 0], False
    penalty = SectorPenalty([(shift, np.exp(2j * np.pi * momentum / n))])
    found = dmrg(model.operator, Space(n, n / 2 - 2), 64, seconds=UNTIMED, penalty=penalty)
    assert found.energy == pytest.approx(exact, abs=1e-5)


def test_the_first_start_is_the_triplet_of_the_weakest_dimer_left():
    weights = [1.3, 1.2, 1.4, 1.0, 1.1]
    terms = [term for k, w in enumerate(weights) for term in dot(2 * k, 2 * k + 1, w / 5)]
    matrix, order = kron_matrix(10, terms), np.arange(10)
    singlets = to_dense([np.eye(2)[None], np.array([[0, 1], [-1, 0]])[..., None] / 2**0.5] * 5)
    lower = parts_of(singlets, order, Conserved.U1, 8, 0.5)
    mpo = build_mpo(Operator(10, terms), order)
    for expected in (-14, -13.6, -13.2):
        lower.append(next(excitations(mpo, lower, [5], lambda: True)))
        vector = to_dense(lower[-1].to_dense_tensors())
        assert 5 * np.vdot(vector, matrix @ vector).real == pytest.approx(expected)
