"""The matrices agree with NetKet's. These tests need the netket extra."""

import numpy as np
import pytest

from antn_lightning.physics.exact import sparse_matrix
from antn_lightning.physics.hamiltonian import J1J2, XXZ, PauliSum, TransverseIsing
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Space

nk = pytest.importorskip("netket")


def assert_same(hamiltonian, theirs):
    assert abs(sparse_matrix(hamiltonian.operator) - theirs.to_sparse()).max() < 1e-12


@pytest.mark.parametrize(
    "boundary, pbc", [("open", False), ("periodic", True), ("cylinder", [False, True])]
)
def test_square_j1j2_is_netkets_matrix(boundary, pbc):
    graph = nk.graph.Grid([3, 4], pbc=pbc, max_neighbor_order=2)
    spins = nk.hilbert.Spin(0.5, 12)
    theirs = nk.operator.Heisenberg(spins, graph, J=[1, 0.5], sign_rule=[False, False])
    assert_same(J1J2(Lattice((3, 4), boundary), 0.5), theirs)


@pytest.mark.parametrize(
    "geometry, shape", [("triangular", (3, 4)), ("honeycomb", (3, 3)), ("kagome", (2, 3))]
)
def test_hexagonal_tori_have_netkets_spectrum(geometry, shape):
    # NetKet numbers the sites differently, so compare the levels of three flipped spins.
    graph = getattr(nk.graph, geometry.title())(shape, pbc=True)
    total_sz = graph.n_nodes / 2 - 3
    spins = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=total_sz)
    theirs = nk.operator.Heisenberg(spins, graph, sign_rule=False).to_dense()
    space = Space(graph.n_nodes, total_sz)
    ours = sparse_matrix(J1J2(Lattice(shape, "periodic", geometry)).operator, space).toarray()
    assert np.allclose(np.linalg.eigvalsh(ours), np.linalg.eigvalsh(theirs))


def test_ising_xxz_and_complex_pauli_sums_are_netkets_matrices():
    spins, ring = nk.hilbert.Spin(0.5, 3), Lattice(3, "periodic")
    ising = nk.operator.Ising(spins, nk.graph.Chain(3), h=0.7, J=-1)
    assert_same(TransverseIsing(ring, 0.7), ising)
    twisted = nk.operator.PauliStrings(spins, ["XYI", "ZIY"], [0.5, -2.0])
    assert_same(PauliSum(ring, ["0.5 X0 Y1", "-2 Z0 Y2"]), twisted)
    strings, weights = ["XX", "YY", "ZZ", "XI", "IX", "ZI", "IZ"], [1, 1, 0.5, -2, -2, -3, -3]
    xxz = nk.operator.PauliStrings(nk.hilbert.Spin(0.5, 2), strings, weights)
    assert_same(XXZ(Lattice(2), 0.5, 2, 3), xxz)
