import itertools

import numpy as np
import pytest
from physics.oracles import kron_matrix, sz_matrix

from antn_lightning.errors import InputError
from antn_lightning.physics import exact
from antn_lightning.physics.exact import ground_state, lowest_levels, sparse_matrix
from antn_lightning.physics.hamiltonian import J1J2, XXZ, Hamiltonian, TransverseIsing
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.references import reference_energy, tabulated
from antn_lightning.physics.space import Space, n_down

DM = (0.4, "X", "Y"), (-0.4, "Y", "X")


@pytest.mark.parametrize("row", [row for row in tabulated() if row[0].n_sites <= 20])
def test_diagonalisation_reproduces_the_published_energy(row):
    hamiltonian, total_sz, reference = row
    energy, _ = ground_state(hamiltonian.operator, Space(hamiltonian.n_sites, total_sz))
    assert energy == pytest.approx(reference, abs=1e-8)


def test_a_sector_matrix_is_a_block_of_the_full_one():
    operator = Hamiltonian(Lattice(5), j2=0.3, terms=["X0 Y3", "-1 Y0 X3"]).operator
    kept = np.flatnonzero(sz_matrix(5).diagonal() == 0.5)
    assert Space(5, 0.5).indices().tolist() == kept.tolist()
    block = kron_matrix(5, operator.terms)[np.ix_(kept, kept)]
    assert np.allclose(sparse_matrix(operator, Space(5, 0.5)).toarray(), block)


def test_the_xx_chain_has_the_free_fermion_energy():
    modes = 4 * np.cos(np.pi * np.arange(1, 13) / 13)
    energy, _ = ground_state(XXZ(Lattice(12), delta=0).operator)
    assert energy == pytest.approx(modes[modes < 0].sum())


def test_a_ground_state_of_zero_energy_is_found():
    operator = Operator(10, [(10, ""), *[(1, f"Z{i}") for i in range(10)]])
    energy, vector = ground_state(operator)
    assert energy == pytest.approx(0, abs=1e-9) and vector[-1] == pytest.approx(1)


def test_an_impossible_or_unconserved_sector_is_refused():
    with pytest.raises(InputError, match="impossible on 9 sites. Use 0.5 or -0.5, or null"):
        n_down(9, 0)
    with pytest.raises(InputError, match="conserves Sz"):
        ground_state(TransverseIsing(Lattice(4)).operator, Space(4, 0))
    with pytest.raises(InputError, match="GB"):
        Space(50, 0).indices()


def test_the_reference_comes_from_the_table_only_for_the_same_problem():
    square = J1J2(Lattice((4, 4)), 0.5)
    assert reference_energy(square, Space(16)).energy == -30.0222278003
    assert reference_energy(square, Space(16, 1)).energy == -27.8232728946
    assert reference_energy(square, Space(16, 8)).energy == pytest.approx(24 + 0.5 * 18)
    assert reference_energy(J1J2(Lattice((10, 10))), Space(100, 0)).kind == "quantum Monte Carlo"
    assert reference_energy(J1J2(Lattice((10, 10)), j1=2), Space(100, 0)).energy == -2 * 251.46248
    assert reference_energy(J1J2(Lattice((10, 10)), j1=-1), Space(100, 0)) is None


def restricted(matrix, projector):
    weights, vectors = np.linalg.eigh(projector)
    basis = vectors[:, weights > 0.5]
    return np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)


@pytest.mark.parametrize("most_dense", [256, 8])
def test_every_state_of_a_degenerate_level_is_given_once(most_dense, monkeypatch):
    monkeypatch.setattr(exact, "_MOST_DENSE", most_dense)
    operator = J1J2(Lattice(8, "periodic"), 0.5).operator
    levels, vectors = lowest_levels(operator, Space(8), 12), np.zeros((12, 256))
    for vector, level in zip(vectors, levels, strict=True):
        vector[level.indices] = level.vector
    expected = np.linalg.eigvalsh(kron_matrix(8, operator.terms))[:12]
    assert [level.energy for level in levels] == pytest.approx(expected)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(12), atol=1e-9)
    avoided = [vector.__getitem__ for vector in vectors[:4]]
    (above,) = lowest_levels(operator, Space(8), avoided=avoided)
    assert above.energy == pytest.approx(expected[4])


@pytest.mark.parametrize("m", range(4))
@pytest.mark.parametrize("flip", [None, -1])
def test_a_character_has_the_levels_of_its_projector(m, flip):
    chiral = [f"{c} {a}{i} {b}{(i + 1) % 6}" for i in range(6) for c, a, b in DM]
    operator = Hamiltonian(Lattice(6, "periodic"), j2=0.3, terms=[] if flip else chiral).operator
    shift, value, states = [1, 2, 3, 4, 5, 0], np.exp(2j * np.pi * m / 6), np.arange(64)
    moved = np.eye(64)[(2 * states) % 64 + states // 32] / value
    projector = sum(np.linalg.matrix_power(moved, k) for k in range(6)) / 6
    character = [((shift, False), value)]
    if flip:
        projector = projector @ (np.eye(64) + flip * np.eye(64)[::-1]) / 2
        character.append(((list(range(6)), True), flip))
    levels = lowest_levels(operator, Space(6), 64, character)
    expected = restricted(kron_matrix(6, operator.terms), projector)
    assert [level.energy for level in levels] == pytest.approx(expected)


def test_nothing_is_diagonalised_beyond_the_time_or_the_switch(monkeypatch):
    ring = J1J2(Lattice(10, "periodic"))
    assert lowest_levels(ring.operator, Space(10), seconds=1e-6) is None
    monkeypatch.setattr(exact, "monotonic", itertools.count().__next__)
    assert lowest_levels(ring.operator, Space(10), seconds=3) is None
    monkeypatch.setattr(exact, "MAX_STATES", 0)
    assert reference_energy(ring, Space(10, 0)) is None


def test_the_table_does_not_answer_for_a_character():
    ladder, flip = J1J2(Lattice((2, 3)), 0.5), (list(range(6)), True)
    projector = np.diag(sz_matrix(6).diagonal() == 0) @ (np.eye(64) + np.eye(64)[::-1]) / 2
    expected = restricted(kron_matrix(6, ladder.operator.terms), projector)[0]
    assert reference_energy(ladder, Space(6, 0), [(flip, 1)]).energy == pytest.approx(expected)
    assert expected > reference_energy(ladder, Space(6, 0)).energy + 1
