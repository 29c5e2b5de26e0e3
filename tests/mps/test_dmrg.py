import shutil
from pathlib import Path

import numpy as np
import pytest
from physics.oracles import is_right_canonical, kron_matrix, sz_matrix, vector_of

from antn_lightning.errors import InputError
from antn_lightning.mps.dmrg import UNTIMED, dmrg
from antn_lightning.physics.hamiltonian import J1J2, XXZ, Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space

TWISTED = Hamiltonian(
    Lattice(5, "periodic"), j2=0.3, terms=["0.7 X0 Y2 Z4", "0.3 Y1", "2"]
).operator
PAIR = J1J2(Lattice(2)).operator


def test_a_full_bond_gives_the_exact_state_of_a_complex_model_in_any_order():
    order, matrix = [3, 0, 4, 1, 2], kron_matrix(5, TWISTED.terms)
    vector = vector_of(dmrg(TWISTED, Space(5, order=order), 64).mps.to_dense_tensors(), order)
    assert np.vdot(vector, matrix @ vector) == pytest.approx(np.linalg.eigvalsh(matrix)[0])


@pytest.mark.parametrize("bond_dim", [1, 2])
def test_the_reported_numbers_belong_to_the_returned_state(bond_dim):
    result = dmrg(TWISTED, Space(5), bond_dim)
    vector = vector_of(tensors := result.mps.to_dense_tensors())
    assert is_right_canonical(tensors) and max(map(len, tensors)) <= bond_dim
    for matrix, mean, variance in (
        (kron_matrix(5, TWISTED.terms), result.energy, result.variance),
        (sz_matrix(5), result.sz, result.sz_variance),
    ):
        assert np.vdot(vector, matrix @ vector) == pytest.approx(mean)
        assert np.linalg.norm(matrix @ vector) ** 2 - mean**2 == pytest.approx(variance)


def test_the_penalty_reaches_a_sector_that_a_strong_field_disfavours():
    operator = XXZ(Lattice(6), hz=6).operator
    kept = sz_matrix(6).diagonal() == -1
    exact = np.linalg.eigvalsh(kron_matrix(6, operator.terms)[kept][:, kept])[0]
    result = dmrg(operator, Space(6, -1), 8)
    assert (result.energy, result.sz) == pytest.approx((exact, -1), abs=1e-4)


def test_a_small_bond_in_a_sector_is_not_trapped():
    operator = J1J2(Lattice((3, 4)), 0.5).operator
    assert dmrg(operator, Space(12, 0), 1).energy == pytest.approx(
        -17 + 0.5 * 12
    )  # The Néel state.
    assert dmrg(operator, Space(12, 0), 2).energy < -3 * 6 + 1e-4  # Six singlets.


def test_one_and_two_sites_work():
    assert dmrg(Operator(1, [(3, "Y0"), (4, "Z0")]), Space(1), 4).energy == pytest.approx(-5)
    assert dmrg(Operator(1, [(1, "Z0")]), Space(1, 0.5), 4).energy == pytest.approx(1)
    assert dmrg(PAIR, Space(2, 0), 4).energy == pytest.approx(-3)


def test_a_seed_fixes_the_state_and_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path))
    operator = Hamiltonian(Lattice(4), terms=["0.7 X0 Y2 Z3"]).operator
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]
    first, second = (dmrg(operator, Space(4), 2, n_candidates=2) for _ in range(2))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:300])
    third = dmrg(operator, Space(4), 2, n_candidates=2)
    assert [first.cached, second.cached, third.cached] == [False, True, False]
    vectors = [vector_of(result.mps.to_dense_tensors()) for result in (first, second, third)]
    assert all(np.array_equal(vectors[0], vector) for vector in vectors)
    assert not dmrg(operator, Space(4), 2, n_candidates=2, seed=1).cached
    assert (np.random.get_state()[1] == before[0]).all() and np.random.get_state()[2] == before[1]


@pytest.mark.parametrize("seconds", [None, UNTIMED])
@pytest.mark.parametrize("space", [Space(4, 0), Space(4, checks=[(range(4), 0)])])
def test_the_cache_of_version_0_1_still_opens(seconds, space, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "cache", tmp_path / "cache")
    monkeypatch.setenv("ANTN_CACHE_DIR", str(folder))
    operator = J1J2(Lattice(4, "periodic")).operator
    result = dmrg(operator, space, 4, seconds=seconds)
    vector = vector_of(result.mps.to_dense_tensors())
    assert result.cached and result.energy == pytest.approx(-8)
    assert np.allclose(kron_matrix(4, operator.terms) @ vector, -8 * vector, atol=1e-4)


def test_an_unwritable_cache_is_not_fatal(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert dmrg(PAIR, Space(2), 2).energy == pytest.approx(-3)


def test_a_bond_that_cannot_fit_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr("antn_lightning.limits.machine_memory", lambda: 10**10)
    with pytest.raises(InputError, match="smaller bond_dim"):
        dmrg(J1J2(Lattice((10, 10))).operator, Space(100), 8000)


@pytest.mark.parametrize("total_sz", [1, -2, 3])
def test_a_sector_far_above_the_ground_state_is_reached(total_sz):
    operator = J1J2(Lattice(6, "periodic"), j2=0.2).operator
    kept = sz_matrix(6).diagonal() == total_sz
    exact = np.linalg.eigvalsh(kron_matrix(6, operator.terms)[kept][:, kept])[0]
    result = dmrg(operator, Space(6, total_sz), 8)
    assert (result.energy, result.sz) == pytest.approx((exact, total_sz), abs=1e-4)
