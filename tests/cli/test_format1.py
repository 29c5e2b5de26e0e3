"""Files of format 1, written after three steps of the tiny configs. Never make them again."""

import shutil

import numpy as np
import pytest
from cli.commands import ROOT, STATE, checkpoint, fit, metrics, result

import antn_lightning as antn
from antn_lightning.cli import main

FORMAT1 = ROOT / "tests/fixtures/format1"


@pytest.mark.parametrize("name, path", [("vmc", "vmc"), ("state", "state.ckpt")])
def test_a_saved_state_keeps_its_amplitudes(name, path):
    expected = np.load(FORMAT1 / f"{name}_amplitudes.npy")
    np.testing.assert_allclose(antn.load(FORMAT1 / path).to_numpy(), expected, atol=1e-6)


def adam_steps(run):
    return {int(s["step"]) for s in checkpoint(run)["optimizer_states"][0]["state"].values()}


def test_a_saved_run_folder_resumes_from_its_own_config(tmp_path):
    run = shutil.copytree(FORMAT1 / "vmc", tmp_path / "run")
    assert fit(run, "--trainer.max_steps=5", config=FORMAT1 / "vmc/config.yaml") == 0
    assert metrics(run)[:3] == metrics(FORMAT1 / "vmc") and len(metrics(run)) == 5
    assert adam_steps(run) == {5} and set(result(run)) >= set(result(FORMAT1 / "vmc"))


def test_a_finished_run_stays_finished(tmp_path):
    run = shutil.copytree(FORMAT1 / "state", tmp_path / "run")
    assert fit(run, config=run / "config.yaml") == 0
    assert result(run) == result(FORMAT1 / "state")


def test_a_saved_state_learning_checkpoint_resumes(tmp_path):
    assert fit(tmp_path, f"--ckpt_path={FORMAT1 / 'state.ckpt'}", config=STATE) == 0
    target = antn.Target("circuit", 5, 2).build(0).to_sparse()
    saved = np.load(FORMAT1 / "state_amplitudes.npy")[target.index]
    first = metrics(tmp_path)[0]
    assert first["step"] == 4 and adam_steps(tmp_path) == {6}
    assert first["fidelity"] == pytest.approx(abs(np.vdot(target.amplitudes, saved)) ** 2, abs=1e-5)


def test_a_run_from_before_projection_counts_as_unprojected(tmp_path, capsys):
    status = fit(
        tmp_path,
        f"--ckpt_path={FORMAT1 / 'vmc'}",
        "--model.ansatz.symmetry.project=true",
        config=FORMAT1 / "vmc/config.yaml",
    )
    assert status == 2 and "project is False there" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["projected", "state"])
def test_a_run_folder_loads_reports_and_goes_on_as_it_did_in_its_release(tmp_path, name):
    run = shutil.copytree(FORMAT1 / name, tmp_path / "run")
    expected = np.load(FORMAT1 / f"{name}_run_amplitudes.npy")
    np.testing.assert_allclose(antn.load(run).to_numpy(), expected, atol=1e-12)
    assert main(["report", str(run), "--output", "report"]) == 0
    assert (tmp_path / "report/convergence.png").exists()
    assert fit(run, "--trainer.max_steps=6", config=run / "config.yaml") == 0
    continued = metrics(FORMAT1, f"{name}_continued.csv")
    for row, released in zip(metrics(run), continued, strict=True):
        for name in [name for name in released if name.endswith("_error") and "energy" in name]:
            assert 1 - 1e-6 < row.pop(name) / released.pop(name) < 3  # heavy tails widen it
        assert row == pytest.approx(released, rel=1e-6)
