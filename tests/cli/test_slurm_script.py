"""The job script, with a real run and stand-ins for srun and scontrol."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cli.commands import PATIENCE, ROOT, VMC, checkpoint, metrics, result, wait_for_steps


@pytest.fixture
def submit(tmp_path):
    for name, body in {"srun": 'shift; exec "$@"', "scontrol": 'echo "$@" > asked'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", ROOT / "scripts/slurm.sbatch", "my run", "--config", VMC]
    environment = os.environ | {"PATH": path, "SLURM_JOB_ID": "7"}
    return lambda *settings: subprocess.Popen([*command, *settings], env=environment)


def test_a_job_out_of_time_saves_and_requeues_and_a_finished_one_does_not(tmp_path, submit):
    run, asked = tmp_path / "my run", tmp_path / "asked"
    job = submit("--trainer.max_steps=1e6")
    wait_for_steps(run, 2)
    job.send_signal(signal.SIGUSR1)
    assert job.wait(PATIENCE) == 0
    assert asked.read_text() == "requeue 7\n"
    steps = len(metrics(run))
    assert checkpoint(run)["global_step"] == steps

    asked.unlink()
    assert submit(f"--trainer.max_steps={steps + 1}").wait(PATIENCE) == 0
    assert result(run)["steps"] == steps + 1 and not asked.exists()


def test_a_failed_job_keeps_its_status_and_is_not_requeued(tmp_path, submit):
    assert submit("--config", "missing.yaml").wait(PATIENCE) == 2
    assert not (tmp_path / "asked").exists()
