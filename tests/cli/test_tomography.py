"""From a known state to shots, and back."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from cli.commands import arguments, fit, metrics, result, signal_at, weights
from cli.test_ddp import assert_statuses, two_ranks
from estimators.test_shots import rotation

import antn_lightning as antn
from antn_lightning.cli import main
from antn_lightning.formats.shots import read_shots
from antn_lightning.training.starts import likelihood

CONFIG, ALONE = "conf/tomography.yaml", "--model.ansatz.backbone=none"
VECTOR = np.random.default_rng(0).normal(size=(8, 2)) @ [1, 1j]
VECTOR /= np.linalg.norm(VECTOR)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 20)


def simulate(vector=VECTOR, *options, name="shots.csv"):
    np.save("state.npy", vector)
    assert main(["shots", "state.npy", "--output", name, *options]) == 0


def learn(folder, *overrides):
    return fit(Path(folder), "--model.target.path=shots.csv", *overrides, config=CONFIG)


def fidelity(folder, vector=VECTOR):
    return abs(np.vdot(vector, antn.load(folder).to_numpy())) ** 2


def test_the_state_comes_back_and_is_an_ordinary_saved_state():
    simulate()
    assert learn("run", ALONE, "--model.observables.renyi=half") == 0
    found = result(Path("run"))
    assert fidelity("run") > 0.995 and not found["warnings"] and found["agreement"] > 0.99
    chances = np.abs([rotation(axes) @ VECTOR for axes in np.ndindex(3, 3, 3)]) ** 2
    entropy = -(chances * np.log(chances)).sum(1).mean()
    assert abs(found["log_likelihood"] + entropy) < 4 * found["log_likelihood_error"]
    assert (found["n_shots"], found["n_samples"]) == (10_000, 1000)
    purity = (np.linalg.svd(VECTOR.reshape(2, 4))[1] ** 4).sum()
    assert found["observables"]["renyi2"]["mean"] == pytest.approx(-np.log(purity), abs=0.05)
    assert main(["test", "--ckpt_path=run", "--trainer.default_root_dir=again"]) == 0
    assert result(Path("again"))["log_likelihood"] == found["log_likelihood"]
    assert main(["report", "run"]) == 0 and main(["shots", "run", "--output=more.csv"]) == 0
    start = "--model.ansatz.start=file", "--model.ansatz.start_path=run/mps.npz"
    chain = "--model.hamiltonian.lattice.shape=3", "--model.ansatz.total_sz=null"
    assert fit(Path("vmc"), *start, *chain, "--trainer.max_steps=0") == 0
    assert fidelity("vmc", antn.load("run").to_numpy()) == pytest.approx(1, abs=1e-5)
    assert learn("run", ALONE, "--seed_everything=1") == 2
    assert main(["test", "--ckpt_path=run", "--seed_everything=1"]) == 2


def test_the_network_learns_what_the_bond_cannot_hold_and_stops_on_the_held_out_shots():
    simulate()
    small = "--model.ansatz.bond_dim=1", "--model.ansatz.n_layers=1", "--data.batch_size=4000"
    small += "--model.optimizer.lr=0.03", "--lr_halving.steps=[50,75]"
    assert learn("mps", small[0], ALONE) == 0 and learn("run", *small) == 0
    found = result(Path("run"))
    assert fidelity("mps") < 0.8 and fidelity("run") > 0.99
    assert 0 < found["best_step"] == found["steps"] - 100 and not found["warnings"]
    assert "No pure state" in result(Path("mps"))["warnings"][-1]
    assert learn("run", *small, "--trainer.max_steps=5000") == 0
    assert result(Path("run"))["steps"] == found["steps"]


def test_a_network_that_only_harms_is_taken_back():
    simulate()
    assert learn("run", "--model.optimizer.lr=0.5", "--trainer.max_steps=10") == 0
    found = result(Path("run"))
    assert found["log_likelihood"] == pytest.approx(found["start_log_likelihood"], abs=1e-5)


def test_it_resumes_and_two_ranks_equal_one(tmp_path):
    simulate(VECTOR, "--n_shots=300")
    same = "--model.ansatz.start=random", "--trainer.precision=64", "--trainer.max_steps=30"
    path = f"--model.target.path={tmp_path / 'shots.csv'}"
    processes = two_ranks(tmp_path, main, arguments(tmp_path / "two", path, *same, config=CONFIG))
    assert learn("whole", *same) == 0
    assert learn("run", *same, signal_at(signal.SIGTERM, 27, "likelihood")) == 143
    assert learn("run", *same) == 0
    assert metrics(Path("run")) == metrics(Path("whole"))
    assert_statuses(processes, [0, 0])
    for other in ("run", "two"):
        assert (weights(Path(other)) - weights(Path("whole"))).abs().max() < 1e-8


@pytest.mark.parametrize(
    "bases, cause",
    [("Z", "one axis only"), ("ZZZ,XXZ,YYZ", "from qubit 2"), ("ZZZ,XZX,ZXZ,XXX", "mirror image")],
)
def test_bases_that_cannot_fix_the_phases_are_warned_of(bases, cause):
    simulate(VECTOR, "--bases", bases)
    assert learn("run", ALONE) == 0
    assert cause in result(Path("run"))["warnings"][0]


def test_shots_that_miss_a_phase_of_the_whole_state_are_warned_of():
    simulate(np.eye(16)[0] + np.eye(16)[15], "--bases=pairs")
    assert learn("run", ALONE, "--model.ansatz.bond_dim=2") == 0
    assert "do not fix the state" in " ".join(result(Path("run"))["warnings"])


def test_a_mixture_is_warned_of():
    simulate(VECTOR, name="a.csv")
    simulate(np.roll(VECTOR, 3), "--n_shots=5000", name="b.csv")
    Path("shots.csv").write_text(Path("a.csv").read_text() + Path("b.csv").read_text())
    assert learn("run", ALONE) == 0
    assert "No pure state" in result(Path("run"))["warnings"][0]


def test_past_the_limit_a_network_is_refused_and_auto_leaves_it_out(capsys):
    Path("shots.csv").write_text(f"{'X' * 11},{'0' * 11},50")
    assert learn("run", "--model.ansatz.backbone=pixelcnn") == 2
    assert "The limit is 10 qubits" in capsys.readouterr().err and not Path("run").exists()
    assert antn.Tomography(antn.Target("shots", path="shots.csv")).ansatz.backbone == "none"


def test_shots_of_an_eigenstate_are_its_eigenvalues_and_no_file_is_replaced(capsys):
    simulate(np.kron(np.kron([1, -1], [1, 0]), [1, 1j]), "--bases=XZY", "--n_shots=1e2")
    assert Path("shots.csv").read_text() == "basis,outcome,count\nXZY,100,100\n"
    shutil.copy("shots.csv", "copy.csv")
    for options in ([], ["--output=b", "--bases=XZ"], ["--output=b", "--n_shots=0.5"]):
        assert main(["shots", "state.npy", *options]) == 2
    assert read_shots("shots.csv").counts.tolist() == [100] and not Path("b").exists()
