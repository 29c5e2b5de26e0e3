import numpy as np
import pytest
from physics.oracles import kron_matrix, sz_matrix

from antn_lightning.errors import InputError
from antn_lightning.physics.exact import ground_state, sparse_matrix
from antn_lightning.physics.hamiltonian import J1J2, XXZ, Hamiltonian, TransverseIsing
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.references import reference_energy, tabulated
from antn_lightning.physics.space import Space, n_down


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
