"""Run folders of format 2, and in recorded.npz what 28942c2 made of them. Never make them again.

vmc, excited         three steps of the tiny config; excited is orthogonal to vmc
auto, stepped        finished budgets, with a projection and a Lanczos step
raced                stepped, stopped after a lost race and DMRG, whose time ended at bond 5
stepped_stopped      stepped, stopped after 10 of its 20 steps
level                a finished budget, orthogonal to stepped
lattice_network      a finished budget that went to the lattice network
tomography           a finished fit of shots.csv
tomography_stopped   another, stopped two steps after its best weights
spectrum             two finished levels, and a third stopped after two steps of sr

The paths in them were made relative to format2/. These tests use only the public API, the command
line and the files of a run folder, so that they outlive any change to the package's insides. The
fixtures `small_pools` and `subruns` only save time. `released_samples` turns off what has since
been added to a measurement's samples, so that its numbers can still be compared digit by digit.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from cli.commands import FIXTURES, arguments, assert_has_released_outputs, metrics, result

import antn_lightning as antn
from antn_lightning.cli import main

FORMAT2 = FIXTURES / "format2"
RECORDED = dict(np.load(FORMAT2 / "recorded.npz"))
STATES = [key.removesuffix(".samples") for key in RECORDED if key.endswith(".samples")]


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch, isolated):
    """Work on copies, and with an empty cache, so that DMRG's state can come only from them."""
    shutil.copytree(FORMAT2, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("ANTN_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def released_samples(request, monkeypatch):
    """That release drew no uniform samples, and did not blur those of a Lanczos step."""
    monkeypatch.setattr("antn_lightning.samplers.blurred._MOST_LISTED", 0)
    name = request.getfixturevalue("name") if "name" in request.fixturenames else None
    if name in ("auto", "level", "stepped", "stepped_stopped"):
        monkeypatch.setattr("antn_lightning.amplitudes.blur.BLUR", 0)


def resume(name, *overrides, command="fit"):
    return main(arguments(name, *overrides, config=f"{name}/config.yaml", command=command))


def rounding(name):
    return 1e-9 if RECORDED[f"{name}.log_psi"].dtype == np.complex128 else 1e-5


def assert_goes_on_as_in_the_release(name, tolerance=1e-9):
    found, vector = result(Path(name)), antn.load(name).to_numpy()
    curve = [row[found["metric"]] for row in metrics(Path(name))]
    np.testing.assert_allclose(curve, RECORDED[f"{name}.resumed_curve"], rtol=tolerance)
    np.testing.assert_allclose(vector, RECORDED[f"{name}.resumed_vector"], atol=tolerance)
    np.testing.assert_allclose(
        found[found["metric"]], RECORDED[f"{name}.resumed_result"], rtol=tolerance
    )


def assert_keeps_its_dmrg_state(name, released):
    with np.load(f"{name}/dmrg.npz") as now, np.load(FORMAT2 / name / "dmrg.npz") as saved:
        assert now["energy"] == saved["energy"] == result(Path(name))["start_energy"]
    for key in ("bond_dim", "dmrg_seconds", "race"):
        assert result(Path(name))["plan"].get(key) == released["plan"].get(key)


def assert_agrees_with(name, released):
    found = result(Path(name))
    error = np.hypot(found["energy_error"], released["energy_error"])
    assert abs(found["energy"] - released["energy"]) < 4 * error


@pytest.mark.parametrize("name", ["vmc", "auto", "lattice_network"])
def test_a_saved_state_keeps_its_normalised_amplitudes(name):
    expected = np.load(FORMAT2 / f"{name}_amplitudes.npy")
    np.testing.assert_allclose(antn.load(name).to_numpy(), expected, atol=1e-5)


@pytest.mark.parametrize("name", STATES)
def test_a_saved_state_keeps_its_log_amplitudes_and_its_seeded_samples(name):
    state, expected = antn.load(name), np.exp(RECORDED[f"{name}.log_psi"])
    x = (np.arange(2**state.n_sites)[:, None] >> np.arange(state.n_sites)[::-1]) & 1
    found = np.exp(state.log_psi(x).numpy())
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding(name) * abs(expected).max())
    if name != "lattice_network":  # Its rejection takes other random numbers than in format 2.
        np.testing.assert_array_equal(state.sample(32, seed=1), RECORDED[f"{name}.samples"])


@pytest.mark.parametrize("name", STATES)
def test_a_mean_agrees_with_the_released_one_within_their_errors(name):
    state, (mean, error) = antn.load(name), RECORDED[f"{name}.expect"]
    found = state.expect(state.hamiltonian or antn.TransverseIsing(state.lattice), 200, seed=2)
    assert abs(found.mean - mean) < 4 * np.hypot(found.error, error)


@pytest.mark.parametrize("name", STATES)
def test_a_seeded_mean_keeps_its_samples_and_their_weights(name, released_samples):
    state, (mean, error) = antn.load(name), RECORDED[f"{name}.expect"]
    found = state.expect(state.hamiltonian or antn.TransverseIsing(state.lattice), 200, seed=2)
    assert [found.mean, found.error] == pytest.approx([mean, error], abs=rounding(name) * abs(mean))


@pytest.mark.parametrize("name", STATES)
def test_a_saved_state_is_measured_again_as_in_the_release(name, released_samples):
    again = "--data.test_size=300", "--trainer.default_root_dir=again"
    assert main(["test", f"--ckpt_path={name}", *again]) == 0
    found, (mean, error) = result(Path("again")), RECORDED[f"{name}.test"]
    pair = [found[found["metric"]], found[f"{found['metric']}_error"]]
    assert pair == pytest.approx([mean, error], abs=rounding(name) * abs(mean))


@pytest.mark.parametrize(
    "name, text",
    [
        ("vmc", "<dt>Energy"),
        ("auto", "Symmetrised start per site"),
        ("stepped", "Symmetrised start per site"),
        ("lattice_network", "Lattice network (2 layers"),
        ("excited", "<dt>Gap</dt>"),
        ("level", "<dt>Gap</dt>"),
        ("tomography", "<dt>Log likelihood</dt>"),
        ("spectrum", "Sz_0_level1"),
    ],
)
def test_a_run_folder_is_reported(name, text):
    assert main(["report", name]) == 0
    assert text in Path(name, "report/report.html").read_text("utf-8")
    assert Path(name, "report", "levels.png" if name == "spectrum" else "convergence.png").exists()


@pytest.mark.parametrize("name", ["vmc", "auto", "stepped", "lattice_network"])
def test_a_finished_run_stays_finished(name):
    assert resume(name) == 0
    assert result(Path(name)) == result(FORMAT2 / name)


@pytest.mark.parametrize(
    "name, steps", [("vmc", 6), ("excited", 6), ("tomography", 31), ("tomography_stopped", 31)]
)
def test_a_dense_run_goes_on_as_in_the_release(name, steps, released_samples):
    assert resume(name, f"--trainer.max_steps={steps}") == 0
    assert_goes_on_as_in_the_release(name, rounding(name))
    if name == "vmc":
        assert metrics(Path(name))[3]["learning_rate"] == pytest.approx(0.005 * 0.9**3)
    if name == "tomography_stopped":
        assert result(Path(name))["best_step"] == 25


def test_an_excited_run_knows_the_state_below_it_by_its_weights_and_not_its_path(released_samples):
    Path("vmc").rename("moved")
    other = "--model.orthogonal_to=[spectrum/Sz_0_level0]"
    assert resume("excited", "--trainer.max_steps=6", other) == 2
    assert resume("excited", "--trainer.max_steps=6", "--model.orthogonal_to=[moved]") == 0
    assert_goes_on_as_in_the_release("excited")
    assert result(Path("excited"))["orthogonal_to"] == result(FORMAT2 / "excited")["orthogonal_to"]


def test_a_budget_stopped_after_dmrg_neither_races_nor_sweeps_again(small_pools):
    assert resume("raced") == 0
    assert_keeps_its_dmrg_state("raced", released := result(FORMAT2 / "stepped"))
    assert_has_released_outputs(Path("raced"), "stepped")
    assert result(Path("raced"))["energy"] < released["start_energy"]


@pytest.mark.parametrize("name", ["stepped_stopped"])
def test_a_budget_stopped_while_training_its_step_goes_on_from_there(name, released_samples):
    assert resume(name) == 0
    run, released = Path(name), result(FORMAT2 / "stepped")
    assert_keeps_its_dmrg_state(name, released)
    assert_has_released_outputs(run, "stepped")
    np.testing.assert_equal(metrics(run)[:10], metrics(FORMAT2 / run))
    assert len(metrics(run)) == 20
    assert result(run)["plan"]["generators"] == released["plan"]["generators"]
    vectors = (antn.load(name).to_numpy() for name in (run, "stepped"))
    np.testing.assert_allclose(*vectors, atol=1e-5)
    assert_agrees_with(run, released)


@pytest.mark.parametrize("name", ["auto", "level"])
def test_a_finished_budget_takes_another_step(name, small_pools):
    released = result(FORMAT2 / name)
    assert resume(name, f"--trainer.max_steps={released['steps'] + 1}") == 0
    found, rows = result(Path(name)), metrics(Path(name))
    assert found["steps"] == len(rows) == released["steps"] + 1
    assert rows[-1]["learning_rate"] == pytest.approx(0.01)
    assert found.get("orthogonal_to") == released.get("orthogonal_to")
    assert_keeps_its_dmrg_state(name, released)
    assert_agrees_with(name, released)


def test_a_trained_lattice_network_is_only_measured_under_new_settings():
    assert resume("lattice_network", "--data.test_size=500") == 0
    expected = np.load(FORMAT2 / "lattice_network_amplitudes.npy")
    np.testing.assert_allclose(antn.load("lattice_network").to_numpy(), expected, atol=1e-5)
    assert result(Path("lattice_network"))["n_samples"] == 500
    assert_has_released_outputs(Path("lattice_network"), "lattice_network")
    assert_agrees_with("lattice_network", result(FORMAT2 / "lattice_network"))


def test_a_spectrum_keeps_its_finished_levels_and_resumes_the_broken_one(subruns, released_samples):
    assert resume("spectrum", command="spectrum") == 0 and subruns == ["Sz_0_level2"]
    for level in ("spectrum/Sz_0_level0", "spectrum/Sz_0_level1"):
        assert result(Path(level)) == result(FORMAT2 / level)
    assert_goes_on_as_in_the_release("spectrum/Sz_0_level2")
    found, released = (
        list(csv.DictReader(Path(name).read_text("utf-8").splitlines()))
        for name in ("spectrum/spectrum.csv", "spectrum_resumed.csv")
    )
    for row, expected in zip(found, released, strict=True):
        assert list(row) == list(expected)
        for key in ("sector", "level", "run"):
            assert row[key] == expected[key]
        for key in ("energy", "energy_error", "gap", "gap_error", "total_spin_squared"):
            assert float(row[key]) == pytest.approx(float(expected[key]), abs=1e-8)
