"""Correlations on models that are not a named plane lattice."""

import numpy as np
import pytest
from estimators.enumeration import Enumeration
from physics.oracles import kron_matrix, vector_of

from antn_lightning import Hamiltonian, Lattice
from antn_lightning.ansatz.settings import mps_wavefunction
from antn_lightning.estimators.correlations import correlations

SHAPES = (1, 2, 2), (2, 2, 4), (4, 2, 2), (2, 2, 1)
TENSORS = [np.random.default_rng(k).normal(size=(*s, 2)) @ (1, 1j) for k, s in enumerate(SHAPES)]
VECTOR = vector_of(TENSORS) / np.linalg.norm(vector_of(TENSORS))


def mean(terms):
    return np.vdot(VECTOR, kron_matrix(4, terms) @ VECTOR).real


DOT = np.array([[mean([(1, f"{p}{i} {p}{j}") for p in "XYZ"]) for j in range(4)] for i in range(4)])


def measured(lattice, hamiltonian=None):
    psi = mps_wavefunction(TENSORS, np.arange(4))
    return correlations(psi, lattice, hamiltonian, Enumeration(psi), 2)


@pytest.mark.parametrize("shape", ["auto", 4])
def test_a_graph_has_the_bond_energies_and_the_neel_order_of_its_own_edges(shape):
    edges = [[0, 2, 1, 0.5, -2], [2, 1, 0, 1, 0], [1, 3, 1, 1, 1]]
    model = Hamiltonian(Lattice(shape), edges=edges)
    found, signs = measured(model.lattice, model), np.array([1, 1, -1, -1])
    expected = [
        mean([(c, f"{p}{i} {p}{j}") for c, p in zip(J, "XYZ", strict=True)]) for i, j, *J in edges
    ]
    np.testing.assert_allclose(found["bond_energies"]["mean"], expected, atol=1e-10)
    assert found["neel_order"]["mean"] == pytest.approx(signs @ DOT @ signs / 16)
    assert ("structure_factor" in found) == (shape != "auto")


def test_the_structure_factor_of_a_solid_is_that_of_the_plane_hhl():
    found = measured(Lattice((1, 1, 1), geometry="pyrochlore"))["structure_factor"]
    corners = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2**0.5
    waves = np.exp(1j * corners @ np.array(found["q"])[[30, 30, 7]])
    assert found["mean"][7][30] == pytest.approx((waves.conj() @ DOT @ waves).real / 4)
