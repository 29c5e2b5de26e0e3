import itertools
import logging
import subprocess
import sys
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from physics.oracles import heisenberg_bond, is_right_canonical, kron_matrix, vector_of
from threadpoolctl import threadpool_info, threadpool_limits

from antn_lightning.errors import InputError
from antn_lightning.mps.charged import dmrg as module
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.charged.plan import Footprint
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.mps.results import Store
from antn_lightning.physics.exact import sparse_matrix
from antn_lightning.physics.hamiltonian import J1J2, XXZ, TransverseIsing
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space

pytestmark = pytest.mark.filterwarnings("error")

AMPLE = 1e6
SMALL = J1J2(Lattice((2, 3)), 0.5).operator
MEDIUM = J1J2(Lattice((3, 4)), 0.5).operator
LARGE = J1J2(Lattice((4, 4)), 0.5).operator


@pytest.fixture(autouse=True)
def clock(monkeypatch, tmp_path):
    """An empty cache, and a clock on which a second passes at each look."""
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / "cache"))
    ticks = itertools.count()
    monkeypatch.setattr(module, "monotonic", lambda: float(next(ticks)))
    return ticks


def charged_dmrg(operator, order=None, max_bond=2048, total_sz=None, checks=(), **options):
    return dmrg(
        operator, Space(operator.n_sites, total_sz, checks, order=order), max_bond, **options
    )


@pytest.fixture
def unsaved(monkeypatch):
    """Spare a test that never resumes the writing of each sweep."""
    monkeypatch.setattr(Store, "save", lambda *_: None)


def watch(monkeypatch, listener):
    """Tell the listener the seconds at each update of DMRG's progress bar."""
    bar = SimpleNamespace(n=0, update=listener)
    monkeypatch.setattr(module, "progress_bar", lambda *_: nullcontext(bar))


matrix_of = cache(sparse_matrix)


def energy_of(operator, result):
    vector = vector_of(result.mps.to_dense_tensors(), result.mps.order)
    return np.vdot(vector, matrix_of(operator) @ vector).real


def random_strings(n, count):
    rng = np.random.default_rng(1)
    sites = (rng.choice(n, rng.integers(1, 5), replace=False) for _ in range(count))
    return [(rng.normal(), " ".join(f"{rng.choice(list('XYZ'))}{i}" for i in s)) for s in sites]


def glass(n):
    rng = np.random.default_rng(2)
    return Operator(n, [(rng.normal(), f"Z{i} Z{j}") for i in range(n) for j in range(i)])


CHIRAL = Operator(6, [(0.7, "X0 Y4"), (-0.7, "Y0 X4")])
MODELS = {
    "one spin": (Operator(1, [(1, "X0"), (0.3, "Y0")]), 1),
    "two spins": (Operator(2, heisenberg_bond(0, 1)), 0),
    "constant": (Operator(3, [(2, "")]), 0),
    "stripes, odd": (J1J2(Lattice((3, 3)), 0.8).operator, 0),
    "odd chain": (J1J2(Lattice(5)).operator, 0),
    "ferromagnet": (J1J2(Lattice((2, 3)), 0, -1).operator, 0),
    "field": (XXZ(Lattice((2, 3)), 0.5, hz=-2.5).operator, 0),
    "complex": (SMALL + CHIRAL, 0),
    "glass": (glass(7), 0),
    "parity": (SMALL + Operator(6, [(0.4, "X0 X1"), (0.2, "Z3")]), 2),
    "weak field on a magnet": (TransverseIsing(Lattice((3, 3)), 0.2, 0.01).operator, 1),
    "random strings": (Operator(7, random_strings(7, 20)), 1),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_finds_the_ground_state_of_any_model_in_any_order(name, unsaved):
    operator, modulus = MODELS[name]
    order = np.random.default_rng(0).permutation(operator.n_sites)
    result = charged_dmrg(operator, order, seconds=AMPLE)
    exact = np.linalg.eigvalsh(kron_matrix(operator.n_sites, operator.terms))[0]
    assert result.energy == pytest.approx(exact, rel=1e-8)
    assert result.energy == pytest.approx(energy_of(operator, result), rel=1e-12)
    assert result.converged and result.sector_is_settled and result.seconds < 2000
    assert result.mps.conserved.value == modulus
    assert result.mps.dtype == (float if operator.is_real else complex)
    assert is_right_canonical(result.mps.to_dense_tensors())


def test_singlets_form_between_distant_tensors(unsaved):
    operator = Operator(10, [term for i in range(5) for term in heisenberg_bond(i, i + 5)])
    assert charged_dmrg(operator, seconds=AMPLE).energy == pytest.approx(-15, rel=1e-9)


@pytest.mark.parametrize(("unit", "constant"), [(1e-24, 0), (1e12, 0), (1, 1e15)])
def test_neither_the_unit_nor_a_constant_changes_the_state(unit, constant, unsaved):
    result = charged_dmrg(unit * SMALL + Operator(6, [(constant, "")]), seconds=AMPLE)
    exact = np.linalg.eigvalsh(kron_matrix(6, SMALL.terms))[0]
    assert energy_of(SMALL, result) == pytest.approx(exact, rel=1e-9)
    assert result.energy == pytest.approx(unit * exact + constant, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("name", "sector"),
    [("complex", {"n_down": 5}), ("ferromagnet", {"n_down": 3})]
    + [("parity", {"parity": 0}), ("parity", {"parity": 1}), ("odd chain", {"parity": 1})],
)
def test_a_given_sector_is_kept(name, sector, unsaved):
    operator, ((kind, value),) = MODELS[name][0], sector.items()
    n = operator.n_sites
    space = Space(n, n / 2 - value) if kind == "n_down" else Space(n, checks=[(range(n), value)])
    result = dmrg(operator, space, 2048, seconds=AMPLE)
    downs = np.bitwise_count(np.arange(2**n))
    inside = (downs if kind == "n_down" else downs % 2) == value
    matrix = kron_matrix(operator.n_sites, operator.terms)[inside][:, inside]
    assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=1e-8)
    assert np.linalg.norm(vector_of(result.mps.to_dense_tensors())[inside]) == pytest.approx(1)


@pytest.mark.parametrize("seconds", [0, 30, 145, 157])
def test_a_run_that_is_cut_short_is_on_time_and_reports_its_own_energy(seconds, clock, unsaved):
    result = charged_dmrg(LARGE, seconds=seconds, total_sz=0)
    assert next(clock) <= max(1.15 * seconds, 60)
    assert not result.converged and result.ended_by == "time"
    assert result.energy == pytest.approx(energy_of(LARGE, result), rel=1e-12)
    assert result.history[-1][1:] == (result.bond, result.energy)


def test_max_bond_is_kept_and_a_run_that_it_ends_is_not_converged():
    operator = J1J2(Lattice(8), 0.2).operator
    result = charged_dmrg(operator, seconds=AMPLE, max_bond=6, total_sz=0)
    assert not result.converged and (result.ended_by, result.bond) == ("cap", 6)
    assert charged_dmrg(operator, seconds=2 * AMPLE, max_bond=6, total_sz=0).cached
    assert result.energy == pytest.approx(energy_of(operator, result), rel=1e-12)


def test_a_repeat_is_free_and_more_time_continues(monkeypatch):
    first = charged_dmrg(MEDIUM, seconds=100, total_sz=0)
    watch(monkeypatch, (seen := []).append)
    again = charged_dmrg(MEDIUM, seconds=100, total_sz=0)
    assert not seen and again.cached and not first.cached
    assert (again.energy, again.history) == (first.energy, first.history)
    longer = charged_dmrg(MEDIUM, seconds=200, total_sz=0)
    assert longer.history[: len(first.history)] == first.history
    assert longer.energy < first.energy and first.seconds < longer.seconds <= 210


def test_an_interrupted_run_resumes_from_its_file_with_its_time_counted(tmp_path, monkeypatch):
    def interrupt(done):
        if done > 120:
            raise KeyboardInterrupt

    path, seen = tmp_path / "start.npz", []
    watch(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        charged_dmrg(MEDIUM, seconds=200, total_sz=0, save_to=path)
    with np.load(path, allow_pickle=False) as arrays:
        assert ChargedMPS.from_arrays(dict(arrays)).charge == 6
        energy = arrays["energy"]
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / "other"))
    watch(monkeypatch, seen.append)
    result = charged_dmrg(MEDIUM, seconds=200, total_sz=0, save_to=path)
    assert max(seen) <= 80 and result.seconds > 180 and result.energy < energy


def test_a_search_that_had_no_time_is_repeated_with_more():
    operator = XXZ(Lattice(4), 1, hz=1.6).operator
    assert not charged_dmrg(operator, seconds=20).sector_is_settled
    result = charged_dmrg(operator, seconds=AMPLE)
    assert result.sector_is_settled
    assert result.energy == pytest.approx(np.linalg.eigvalsh(kron_matrix(4, operator.terms))[0])


def test_a_damaged_file_or_that_of_another_problem_is_replaced(tmp_path):
    path, operator = tmp_path / "start.npz", MODELS["two spins"][0]
    charged_dmrg(2 * operator, seconds=AMPLE, save_to=path)
    assert charged_dmrg(operator, seconds=AMPLE, save_to=path).energy == pytest.approx(-3)
    path.write_bytes(path.read_bytes()[:100])
    assert charged_dmrg(operator, seconds=AMPLE, save_to=path).cached
    with np.load(path) as arrays:
        assert arrays["energy"] == pytest.approx(-3)


def test_environments_that_are_made_again_give_the_same_energy(monkeypatch, tmp_path):
    operator = MODELS["stripes, odd"][0]
    monkeypatch.setattr(module, "_TOLERANCE", 1.0)  # A few sweeps each way are enough.
    kept = charged_dmrg(operator, seconds=AMPLE, max_bond=4, total_sz=0.5)
    monkeypatch.setattr(Footprint, "stride", lambda self, bond: 3)
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / "other"))
    remade = charged_dmrg(operator, seconds=AMPLE, max_bond=4, total_sz=0.5)
    assert not remade.cached and remade.energy == pytest.approx(kept.energy, rel=1e-10)


def test_tenpy_is_quiet(caplog):
    with caplog.at_level(logging.DEBUG):
        charged_dmrg(SMALL, seconds=AMPLE)
    assert not caplog.records


def test_the_slow_libraries_are_not_imported_until_it_runs():
    slow = {"tenpy", "quimb", "torch"}
    code = f"import sys, {dmrg.__module__}; sys.exit(bool({slow} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_too_little_memory_and_what_only_the_other_engine_takes_are_refused(monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="need seconds"):
        dmrg(SMALL, Space(6), 8, save_to=tmp_path / "start.npz")
    with pytest.raises(InputError, match="cannot obey a mask"):
        dmrg(SMALL, Space(6, mask=object()), 8, seconds=10)
    monkeypatch.setattr(module, "machine_memory", lambda: 200)
    with pytest.raises(InputError, match="Use more memory"):
        charged_dmrg(SMALL, seconds=10)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (Operator(2, [(1, "S+0")]), {}, "not Hermitian"),
        (Operator(2, [(1, "X0")]), {"total_sz": 0}, "conserves Sz"),
        (Operator(2, [(1, "X0")]), {"checks": [([0, 1], 1)]}, "does not conserve the parity"),
        (SMALL, {"total_sz": -4}, "impossible on 6 sites"),
        (SMALL, {"total_sz": 0, "checks": [(range(6), 0)]}, "cannot be combined"),
        (SMALL, {"seconds": float("nan")}, "finite"),
        (SMALL, {"order": [0, 1]}, "not a permutation"),
    ],
)
def test_bad_requests_are_refused(operator, options, message):
    with pytest.raises(InputError, match=message):
        charged_dmrg(operator, **{"seconds": 10} | options)


def test_only_one_blas_keeps_its_threads_during_a_sweep(monkeypatch):
    def threads(_=None):
        return sorted(
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        )

    seen, operator = [], Operator(4, [(1, f"X{i} X{i + 1}") for i in range(3)] + [(0.37, "Z0")])
    with threadpool_limits(2, "blas"):
        before = threads()
        watch(monkeypatch, lambda _: seen.append(threads()))
        charged_dmrg(operator, seconds=5)
        assert seen[-1] == [1] * (len(before) - 1) + [before[-1]] and threads() == before
