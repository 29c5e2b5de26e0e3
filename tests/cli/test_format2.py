"""Run folders of format 2. Never make them again."""

import shutil

import numpy as np
import pytest
from cli.commands import ROOT, fit, metrics, result

import antn_lightning as antn
from antn_lightning.cli import main
from antn_lightning.training.auto import data

FORMAT2 = ROOT / "tests/fixtures/format2"


@pytest.mark.parametrize("name, steps, rate", [("vmc", 3, 0.005 * 0.9**3), ("auto", 10, 0.01)])
def test_a_run_folder_loads_reports_and_resumes(tmp_path, monkeypatch, name, steps, rate):
    monkeypatch.setattr(data, "_MOST_POOL", 2000)
    run = shutil.copytree(FORMAT2 / name, tmp_path / "run")
    expected = np.load(FORMAT2 / f"{name}_amplitudes.npy")
    np.testing.assert_allclose(antn.load(run).to_numpy(), expected, atol=1e-5)
    assert main(["report", str(run)]) == 0
    assert fit(run, f"--trainer.max_steps={steps + 1}", config=run / "config.yaml") == 0
    assert result(run)["steps"] == len(metrics(run)) == steps + 1
    assert metrics(run)[-1]["learning_rate"] == pytest.approx(rate)
