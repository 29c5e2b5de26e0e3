import numpy as np
import pytest
import scipy.stats
import torch
from helpers import (
    TINY,
    all_configurations,
    amplitudes,
    dense,
    index_of,
    kron_matrix,
    quiet_trainer,
    random_state,
    scramble,
)

import antn_lightning as antn
from antn_lightning.mps.dense import load_mps, to_dense

LATTICE = antn.Lattice((2, 3))
MODEL = antn.J1J2(LATTICE, j2=0.5)
MATRIX = kron_matrix(6, MODEL.operator.terms)
X = all_configurations(6)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Return the folder of a state from a hand-built Trainer, and the state's amplitudes."""
    folder = tmp_path_factory.mktemp("run")
    ansatz = antn.Ansatz(**TINY, start="random", order="snake", marshall=True)
    module, trainer = antn.VMC(MODEL, ansatz, seed=0), quiet_trainer(max_steps=2)
    trainer.fit(module, datamodule=antn.SampleDataModule(batch_size=32))
    scramble(module.psi)
    trainer.save_checkpoint(folder / "checkpoints/last.ckpt")
    return folder, dense(module.psi)


@pytest.fixture(scope="module")
def state(trained):
    return antn.load(trained[0])


@pytest.fixture(scope="module")
def vector(trained):
    return trained[1]


def test_a_folder_and_its_checkpoint_give_the_trained_state(trained, vector):
    for path in (trained[0], str(trained[0] / "checkpoints/last.ckpt")):
        state = antn.load(path)
        assert (state.n_sites, state.lattice, state.hamiltonian) == (6, LATTICE, MODEL)
        np.testing.assert_allclose(state.to_numpy(), vector, atol=1e-6)


def test_samples_pass_a_chi_squared_test_at_one_in_a_thousand(state, vector):
    x = state.sample(50_000, seed=0)
    assert (x.shape, x.dtype) == ((50_000, 6), torch.int64)
    counts, weights = np.bincount(index_of(x), minlength=64), np.abs(vector) ** 2
    assert not counts[weights == 0].any()
    expected = len(x) * weights[weights > 0] / weights.sum()
    assert scipy.stats.chisquare(counts[weights > 0], expected).pvalue > 1e-3


def test_a_seed_or_torch_fixes_the_samples_and_calls_otherwise_differ(state):
    assert torch.equal(state.sample(50, seed=1), state.sample(50, seed=1))
    torch.manual_seed(0)
    first, second = state.sample(50), state.sample(50)
    torch.manual_seed(0)
    assert torch.equal(state.sample(50), first) and not torch.equal(first, second)


def test_log_psi_is_minus_infinity_where_the_mask_forbids(state, vector):
    log_psi = state.log_psi(X)
    assert torch.equal(log_psi.real.isneginf(), X.sum(1) != 3)
    np.testing.assert_allclose(amplitudes(log_psi), vector, atol=1e-6)


@pytest.mark.parametrize(
    "x", [X.tolist(), X.numpy().astype(float), X.bool(), X.flip(0).numpy()[::-1]]
)
def test_configurations_may_be_lists_arrays_or_tensors(state, x):
    assert torch.equal(state.log_psi(x), state.log_psi(X))


def test_no_rows_give_no_values(state):
    x = state.sample(0)
    assert state.log_psi(x).shape == state.local_values(MODEL, x).shape == (0,)


def test_local_values_and_expectations_follow_the_matrix(state, vector):
    x = state.sample(100, seed=0)
    expected = (MATRIX @ vector)[index_of(x)] / vector[index_of(x)]
    np.testing.assert_allclose(state.local_values(MODEL, x), expected, rtol=1e-4)
    found = state.expect(antn.PauliSum(LATTICE, ["1 X0 Y4", "0.5 Z2"]), 20_000, seed=0)
    exact = np.vdot(vector, kron_matrix(6, [(1, "X0 Y4"), (0.5, "Z2")]) @ vector).real
    assert abs(found.mean - exact) < 4 * found.error < 0.05
    assert found.n_samples == 20_000


def test_measure_gives_the_observables_and_the_lanczos_energy(state, vector):
    found = state.measure(antn.Observables(lanczos_samples=20_000), n_samples=20_000, seed=0)
    assert found["n_samples"] == 20_000
    bonds = found["bond_energies"]
    assert abs(sum(bonds["mean"]) - np.vdot(vector, MATRIX @ vector).real) < sum(bonds["error"])
    basis = np.linalg.qr(np.stack([vector, MATRIX @ vector], 1))[0]
    step, lowest = found["lanczos_energy"], np.linalg.eigvalsh(basis.conj().T @ MATRIX @ basis)[0]
    assert abs(step["mean"] - lowest) < 4 * step["error"] < 1


def test_fidelity_is_the_squared_overlap(state, vector):
    psi = random_state(LATTICE, seed=3)
    found = state.fidelity(antn.State(psi, LATTICE, None), 20_000, seed=0)
    assert abs(found.mean - abs(np.vdot(vector, dense(psi))) ** 2) < 4 * found.error < 0.02
    assert state.fidelity(state).mean == pytest.approx(1, abs=1e-12)


def test_a_quimb_mps_keeps_its_amplitudes_and_can_be_saved(tmp_path):
    import quimb.tensor as qtn

    mps = 3 * qtn.MPS_rand_state(6, 3, dtype="complex128", seed=0)
    expected = np.asarray(mps.to_dense()).ravel() / 3
    state = antn.from_quimb(mps, LATTICE, save_to=tmp_path / "start.npz")
    np.testing.assert_allclose(state.to_numpy(), expected, atol=1e-12)
    saved = to_dense(load_mps(tmp_path / "start.npz")[0])
    np.testing.assert_allclose(saved / np.linalg.norm(saved), expected, atol=1e-12)
    assert antn.from_quimb(qtn.MPS_computational_state("0110")).sample(1).tolist() == [[0, 1, 1, 0]]
    for call, message in (
        (lambda: antn.from_quimb(mps, antn.Lattice(4)), "lattice has 4 sites"),
        (lambda: antn.from_quimb(mps, (2, 3)), "Use Lattice"),
        (lambda: antn.from_quimb(expected), "not an MPS"),
        (lambda: antn.from_quimb(qtn.MPS_rand_state(4, 2, cyclic=True)), "cyclic"),
        (lambda: antn.from_quimb(qtn.MPS_rand_state(40, 2)).to_numpy(), "40 sites"),
        (lambda: state.measure(antn.Observables(lanczos_samples=8)), "needs a Hamiltonian"),
    ):
        with pytest.raises(antn.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.sample(-1), "n_samples = -1"),
        (lambda s: s.sample(2.5), "n_samples = 2.5"),
        (lambda s: s.sample(1, seed=-1), "seed = -1"),
        (lambda s: s.log_psi(X[0]), r"shape \(6,\)"),
        (lambda s: s.log_psi(1 - 2 * X), "0 for up and 1 for down"),
        (lambda s: s.local_values(antn.J1J2(antn.Lattice(4)), X), "operator has 4 sites"),
        (lambda s: s.expect(["1 X0"]), "Use PauliSum"),
        (lambda s: s.expect(MODEL, n_samples=1), "n_samples = 1"),
        (lambda s: s.measure({"dimer": True}), "Use Observables"),
        (lambda s: s.fidelity("runs/other"), "Open it with load"),
        (lambda s: s.fidelity(antn.State(random_state(2), antn.Lattice(2), None)), "has 2 sites"),
        (lambda s: antn.load("no/such/run"), "no checkpoint at"),
        (lambda s: antn.load(__file__), "not a checkpoint"),
    ],
)
def test_bad_input_is_refused_with_its_cause(state, call, message):
    with pytest.raises(antn.InputError, match=message):
        call(state)


def test_a_tenpy_mps_keeps_its_amplitudes_in_the_given_sites(tmp_path):
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    mps = MPS.from_singlets(SpinHalfSite("Sz"), 4, [(0, 1)], lonely=[2, 3], unit_cell_width=4)
    state = antn.from_tenpy(mps, sites=[0, 3, 1, 2], save_to=tmp_path / "start.npz")
    expected = np.zeros(16)
    expected[[0b0001, 0b1000]] = 0.5**0.5, -(0.5**0.5)
    saved = antn.Target(path=tmp_path / "start.npz").build().to_dense()
    for vector in (state.to_numpy(), saved):
        assert abs(np.vdot(expected, vector)) == pytest.approx(1)
    assert state.expect(antn.PauliSum(antn.Lattice(4), ["X0 X3"])).mean == pytest.approx(-1)
