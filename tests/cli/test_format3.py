"""Run folders of format 3, and the amplitudes that their states had. Never make them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cli.commands import FIXTURES, fit, result

import antn_lightning as antn

FORMAT3 = FIXTURES / "format3"


@pytest.mark.parametrize(
    "name, more_steps", [("vmc", 1), ("stepped", 1), ("lattice_network", 0), ("pairs", 0)]
)
def test_a_run_folder_loads_and_goes_on(name, more_steps, small_pools):
    run, earlier = Path(shutil.copytree(FORMAT3 / name, name)), result(FORMAT3 / name)
    expected = np.load(FORMAT3 / "amplitudes.npz")[name]
    np.testing.assert_allclose(antn.load(run).to_numpy(), expected, atol=1e-5)
    steps = earlier["steps"] + more_steps
    assert fit(run, f"--trainer.max_steps={steps}", config=run / "config.yaml") == 0
    assert (run / "result.1.json").exists() and result(run)["steps"] == steps
    assert abs(np.vdot(antn.load(run).to_numpy(), expected)) > 0.9
