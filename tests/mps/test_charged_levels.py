"""Excited states of charged DMRG, and the total spin, against diagonalisation."""

import numpy as np
import pytest
from helpers import dot, kron_matrix
from mps.test_charged_dmrg import unsaved  # noqa: F401

from antn_lightning import J1J2, XXZ, Lattice, PauliSum, TransverseIsing
from antn_lightning.mps.charged.compress import parts_of
from antn_lightning.mps.charged.spin import spin_squared
from antn_lightning.mps.dense import to_dense
from antn_lightning.mps.dmrg import UNTIMED, dmrg
from antn_lightning.physics.space import Conserved, Space

TWISTED = ["0.7 X0 Y1", "-0.7 Y0 X1", "1 X1 X2", "0.4 Z2 Z3", "1 Y3 Y4", "0.3 X4", "0.5 Z1", "1 Z0"]
MODELS = {
    "degenerate momenta": (J1J2(Lattice(6, "periodic"), j2=0.2), 0, 5),
    "multiplets in every sector": (J1J2(Lattice(4)), None, 4),
    "a field picks the sector": (XXZ(Lattice(4), delta=0.5, hz=0.7), None, 3),
    "parity": (PauliSum(Lattice(5), [f"-1 X{i} X{i + 1}" for i in range(4)] + ["1 Z2"]), None, 3),
    "ordered": (TransverseIsing(Lattice(4), hx=0.3), None, 3),
    "complex": (PauliSum(Lattice(5), TWISTED), None, 3),
}


def downs(n):
    return np.bitwise_count(np.arange(2**n))


@pytest.mark.parametrize("name", MODELS)
def test_each_level_is_found_once(name, unsaved):  # noqa: F811
    model, total_sz, count = MODELS[name]
    matrix, lower, energies = kron_matrix(model.n_sites, model.operator.terms), [], []
    for _ in range(count):
        found = dmrg(
            model.operator, Space(model.n_sites, total_sz), 8, seconds=UNTIMED, lower=lower
        )
        lower.append(found.mps)
        energies.append(found.energy)
    inside = (2 * downs(model.n_sites) == model.n_sites) | (total_sz is None)
    assert energies == pytest.approx(
        np.linalg.eigvalsh(matrix[inside][:, inside])[:count], abs=1e-5
    )
    vectors = np.array([to_dense(mps.to_dense_tensors()) for mps in lower])
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(count), atol=1e-3)


def test_the_energy_leaves_out_the_penalty_of_a_state_that_cannot_be_avoided():
    operator = J1J2(Lattice(3)).operator
    only = dmrg(operator, Space(3, 1.5), 8, seconds=UNTIMED)
    again = dmrg(operator, Space(3, 1.5), 8, seconds=UNTIMED, lower=[only.mps])
    assert again.energy == pytest.approx(2)


@pytest.mark.parametrize("modulus", [0, 1, 2])
def test_the_parts_of_a_vector_and_their_total_spin(modulus):
    vector = np.random.default_rng(0).normal(size=(32, 2)) @ [1, 1j]
    vector, order = vector / np.linalg.norm(vector), [2, 0, 4, 1, 3]
    total = kron_matrix(5, [term for i in range(5) for j in range(5) for term in dot(i, j, 0.25)])
    parts = parts_of(vector, order, Conserved(modulus), 8, 0)
    assert len(parts) == (modulus or 6)
    for mps in parts:
        own = vector * ((downs(5) % modulus if modulus else downs(5)) == mps.charge)
        own /= np.linalg.norm(own)
        found = to_dense(mps.to_dense_tensors()).reshape([2] * 5).transpose(np.argsort(order))
        np.testing.assert_allclose(found.ravel(), own, atol=1e-12)
        assert spin_squared(mps) == pytest.approx(np.vdot(own, total @ own).real)
