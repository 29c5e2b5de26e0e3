"""DMRG's single-precision path against TeNPy's products and against dense energies."""

import logging
import tracemalloc

import numpy as np
import pytest
from mps.test_charged_dmrg import (  # noqa: F401
    AMPLE,
    LARGE,
    MODELS,
    SMALL,
    charged_dmrg,
    clock,
    energy_of,
    unsaved,
)
from physics.oracles import kron_matrix
from tenpy.linalg import np_conserved as npc

from antn_lightning.mps.charged import plan, sweeps
from antn_lightning.mps.charged.single import single_product

pytestmark = pytest.mark.filterwarnings("error")

SCATTERED = np.random.default_rng(0).permutation(16)  # an order that needs a large bond


@pytest.fixture
def products(monkeypatch):
    """Count every bond above 1 as wide, and list the type of each single-precision product."""
    types = []

    def listed(*args):
        types.append((result := single_product(*args)).dtype)
        return result

    monkeypatch.setattr(sweeps, "single_product", listed)
    for module in (plan, sweeps):
        monkeypatch.setattr(module, "LEAST_SINGLE_BOND", 2)
    return types


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("factors", [(1, 1), (1j, 1), (1, 1 + 1j)])
@pytest.mark.parametrize("modulus", [1, 2])
def test_a_product_is_tenpys(axes, factors, modulus):
    rng, info = np.random.default_rng(0), npc.ChargeInfo([modulus])
    wide, narrow = (
        npc.LegCharge.from_qflat(info, info.make_valid(np.c_[charges])).bunch()[1]
        for charges in ([0, 0, 0, 1, 1, 2], [0, 1, 1])
    )
    legs = [wide, narrow, wide.conj()], [*[narrow.conj()] * (axes - 1), wide, narrow, wide.conj()]
    a, b = (
        factor * npc.Array.from_func(rng.standard_normal, own, qtotal=[1])
        for factor, own in zip(factors, legs, strict=True)
    )
    found, expected = single_product(a, b, axes), npc.tensordot(a, b, axes)
    found.test_sanity()
    assert found.dtype == (np.float32 if factors == (1, 1) else np.complex64)
    assert npc.norm(expected) > 1 and npc.norm(found - expected) < 1e-6 * npc.norm(expected)


@pytest.mark.parametrize(
    ("name", "total_sz"),
    [("odd chain", 0.5), ("complex", 0), ("parity", None), ("random strings", None)],
)
@pytest.mark.usefixtures("unsaved")
def test_a_state_that_nears_the_exact_one_ends_in_double(products, monkeypatch, name, total_sz):
    operator = MODELS[name][0]
    result = charged_dmrg(operator, total_sz=total_sz, seconds=AMPLE)
    # A separate run, which stays so far from exact that its last sweep is in single precision.
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg._TOLERANCE", 1e-2)
    rough = charged_dmrg(operator, total_sz=total_sz, seconds=AMPLE, max_bond=2)
    exact = np.linalg.eigvalsh(kron_matrix(operator.n_sites, operator.terms))[0]
    assert set(products) == {np.dtype(np.float32 if operator.is_real else np.complex64)}
    assert result.is_exact and result.energy == pytest.approx(exact, rel=1e-8)
    for found in (rough, result):
        assert found.energy == pytest.approx(energy_of(operator, found), rel=1e-12)


@pytest.mark.parametrize("stride", [1, 3])
def test_a_sweep_that_is_cut_short_reports_its_energy_to_a_float32(products, monkeypatch, stride):
    monkeypatch.setattr(plan.Footprint, "stride", lambda self, bond: stride)
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg._ROUGH", -np.inf)  # from the first sweep
    for seconds in np.array([210, 270, 330]) + 30 * (
        stride - 1
    ):  # Each goes on from the one before.
        products.clear()
        result = charged_dmrg(LARGE, SCATTERED, seconds=seconds, total_sz=0)
        assert products and result.energy == pytest.approx(energy_of(LARGE, result), rel=3e-7)


def test_memory_bounds_the_bond_and_single_precision_fits_a_larger_one(
    products, monkeypatch, tmp_path, caplog
):
    def traced(name):
        """Tracing is slow, so it covers only a last sweep, which is at the largest bond."""
        monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / name))
        charged_dmrg(LARGE, SCATTERED, seconds=290, total_sz=0)
        caplog.clear()
        tracemalloc.start()
        result = charged_dmrg(LARGE, SCATTERED, seconds=360, total_sz=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3e6 and result.history[-1][0] > 340 and result.ended_by == "memory"
        assert caplog.text.count("DMRG's memory ends at bond") == 1
        return result

    caplog.set_level(logging.INFO, "antn_lightning")
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg.machine_memory", lambda: 2 * 3e6)
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg.next_bond", lambda _, limit, *rest: limit)
    single = traced("single")
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg._ROUGH", np.inf)
    double = traced("double")
    assert 32 < double.bond < single.bond < 200 and single.energy < double.energy
