"""DMRG in multiplets, against dense algebra and the engine that conserves only Sz."""

import itertools

import numpy as np
import pytest
import torch
from dense_spins import dot, levels_of_total_spin, spin_vectors, total_spin_squared

import antn_lightning as antn
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.multiplets import amplitude_of
from antn_lightning.amplitudes.parts import Context, build, describe
from antn_lightning.mps.charged import dmrg as runs
from antn_lightning.mps.charged.compress import overlap
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import to_dense
from antn_lightning.mps.dmrg import UNTIMED, dmrg
from antn_lightning.mps.mpo import build_mpo, expectation
from antn_lightning.mps.su2 import sweeps
from antn_lightning.mps.su2.coupling import clebsch_gordan
from antn_lightning.mps.su2.mps import MultipletMPS, read_mps, with_total_spin
from antn_lightning.physics.connections import connections
from antn_lightning.physics.exchange import heisenberg_couplings
from antn_lightning.physics.space import Space

FRUSTRATED = antn.J1J2(antn.Lattice((4, 4)), j2=0.5).operator
EXACT = -30.0222278  # of that model, by diagonalisation


def random_model(spins, seed=0):
    """Return Heisenberg bonds of either sign between all pairs, their matrix, and the spins'."""
    rng, s = np.random.default_rng(seed), spin_vectors(spins)
    edges = [[i, j, rng.normal(0.3)] for i, j in itertools.combinations(range(len(spins)), 2)]
    model = antn.Hamiltonian(antn.Lattice("auto"), edges=edges, spin=spins, units="spin")
    return model.operator, sum(weight * dot(s, i, j) for i, j, weight in edges), s


def lowest(operator, spin, bond=64, order=None, **options):
    space = Space(operator.n_sites, spin, order=order, dims=operator.dims)
    return dmrg(operator, space, bond, seconds=UNTIMED, total_spin=spin, **options)


def test_clebsch_gordan_coefficients_are_those_of_the_tables_and_orthonormal():
    assert clebsch_gordan(1, 1, 0)[..., 0] == pytest.approx(np.array([[0, 1], [-1, 0]]) / 2**0.5)
    assert clebsch_gordan(2, 1, 1)[0, 1, 0] == pytest.approx((2 / 3) ** 0.5)
    assert clebsch_gordan(2, 2, 2)[2, 0, 1] == pytest.approx(-(0.5**0.5))
    whole = np.concatenate([clebsch_gordan(61, 3, j) for j in (58, 60, 62, 64)], 2).reshape(248, -1)
    np.testing.assert_allclose(whole.T @ whole, np.eye(248), atol=1e-12)


@pytest.mark.parametrize(
    ("spins", "spin"),
    [([0.5] * 8, 0), ([0.5] * 7, 1.5), ([1] * 5, 0), ([1.5] * 4, 2), ([0.5, 1, 1.5, 0.5, 1], 0.5)],
)
def test_the_levels_of_a_total_spin_are_those_of_dense_algebra(spins, spin):
    operator, h, s = random_model(spins)
    first = lowest(operator, spin)
    second = lowest(operator, spin, lower=[first.mps])
    assert [first.energy, second.energy] == pytest.approx(levels_of_total_spin(h, s, spin)[:2])
    vector = to_dense(first.mps.to_dense_tensors())
    assert vector @ h @ vector == pytest.approx(first.energy) and first.is_exact
    np.testing.assert_allclose(
        total_spin_squared(s) @ vector, spin * (spin + 1) * vector, atol=1e-9
    )


def test_a_ferromagnet_stays_in_the_total_spin_that_is_asked_for():
    operator = antn.J1J2(antn.Lattice(8, "periodic"), j1=-1).operator
    magnon = -8 + 4 * (1 - np.cos(np.pi / 4))
    assert [lowest(operator, spin).energy for spin in (4, 3)] == pytest.approx([-8, magnon])


def test_a_rough_state_goes_on_in_multiplets_and_ends_at_the_exact_energy(monkeypatch):
    monkeypatch.setattr(runs, "_MULTIPLETS_FROM", 16)
    found = dmrg(FRUSTRATED, Space(16), 2048, seconds=UNTIMED, su2=True)
    assert isinstance(found.mps, MultipletMPS) and found.mps.twice_spin == 0
    assert found.energy == pytest.approx(EXACT, abs=1e-6) and found.converged
    assert found.bond <= 70  # the multiplets of eight spins, which hold 256 states


def test_a_ferrimagnet_gets_the_total_spin_of_lieb_and_mattis():
    model = antn.Hamiltonian(antn.Lattice(8, "periodic"), spin=[0.5, 1] * 4).operator
    plain = dmrg(model, Space(8, 0, dims=model.dims), 24, seconds=UNTIMED).mps
    assert with_total_spin(plain, None, 24, np.random.default_rng(0)).twice_spin == 4


def test_single_precision_and_dropped_blocks_leave_the_energy_that_of_the_state(monkeypatch):
    monkeypatch.setattr(sweeps, "_LEAST_SINGLE_BOND", 4)
    start, energies = lowest(FRUSTRATED, 1, bond=8).mps, []
    for is_single, stride in (False, 1), (True, 1), (False, 4):
        couplings = heisenberg_couplings(FRUSTRATED) / 18
        sweeper = sweeps.MultipletSweeper(couplings, start, np.random.default_rng(0))
        sweeper.is_single, sweeper.stride = is_single, stride
        for bond in (12, 16, 16):
            list(sweeper.sweep(bond, 3))
        mpo = build_mpo(FRUSTRATED, start.order)
        energies.append(expectation(sweeper.state().to_dense_tensors(), [mpo]) / 18)
        assert sweeper.energy == pytest.approx(energies[-1], rel=1e-7 if is_single else 1e-12)
    assert energies == pytest.approx([energies[0]] * 3, rel=1e-4)


@pytest.mark.parametrize(("spins", "spin"), [([0.5] * 8, 1), ([1, 0.5, 1.5, 1, 0.5], 0.5)])
def test_multiplets_give_the_amplitudes_and_samples_of_their_expansion(spins, spin):
    operator, _, _ = random_model(spins)
    mps = lowest(operator, spin, 5, np.random.default_rng(0).permutation(len(spins))).mps
    plain = ChargedMPS(list(mps.blocks), mps.conserved, mps.order, mps.dims)
    fast, slow = amplitude_of(mps, torch.float64), BlockedMPS.from_mps(plain, torch.float64)
    assert fast.entries.numel() < slow.entries.numel()
    uniform = torch.from_numpy(np.random.default_rng(1).random((200, len(spins) + 1)))
    assert torch.equal(x := fast.sample(uniform), slow.sample(uniform))
    _, row, y, _, _ = connections(operator, x)
    for found, expected in zip(fast.log_psi_near(x, row, y), (slow(x), slow(y)), strict=True):
        torch.testing.assert_close(found.exp(), expected.exp())
    rebuilt = build(describe(fast), Context(antn.Lattice(len(spins)))).double()
    rebuilt.load_state_dict(fast.state_dict())
    assert overlap(rebuilt.as_mps(), plain) == pytest.approx(1)


def test_a_saved_state_keeps_its_multiplets_and_a_damaged_one_is_refused():
    arrays = (mps := lowest(FRUSTRATED, 1, bond=6).mps).packed()
    assert overlap(read := read_mps(arrays), mps) == pytest.approx(1) and read.twice_spin == 2
    with pytest.raises(antn.InputError, match="damaged"):
        read_mps(arrays | {"small_entries": 2 * arrays["small_entries"]})


@pytest.mark.parametrize(
    "terms", [["Z0 Z1"], ["X0 X1", "Y0 Y1", "Z0 Z1", "Z0"], ["X0 Y1", "-1 Y0 X1", "Z0 Z1"]]
)
def test_other_models_have_no_heisenberg_couplings(terms):
    assert heisenberg_couplings(antn.PauliSum(antn.Lattice(2), terms).operator) is None
