"""The job script, with stand-ins for SLURM's commands, and for the run where that is quicker."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cli.commands import PATIENCE, ROOT, VMC, checkpoint, metrics, wait_for_steps

SLURM = {"srun": 'shift; exec "$@"', "scontrol": 'echo "$@" > asked', "squeue": "echo RUNNING"}
WAITS = "trap 'exit 138' USR1; touch started; while :; do sleep 0.01; done"


@pytest.fixture
def submit(tmp_path):
    def start(*settings, variables=(), **stand_ins):
        for name, body in (SLURM | stand_ins).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        return subprocess.Popen([*command, *settings], env=environment | dict(variables))

    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", ROOT / "scripts/slurm.sbatch", "my run", "--config", VMC]
    environment = os.environ | {"PATH": path, "SLURM_JOB_ID": "7"}
    return start


def outcome(job, number=None):
    """Return the job's status, and whether it asked to be requeued."""
    deadline, asked = time.monotonic() + PATIENCE, Path("asked")
    while number and not Path("started").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    if number:
        Path("started").unlink()
        job.send_signal(number)
    found = job.wait(PATIENCE), asked.exists() and asked.read_text() == "requeue 7\n"
    asked.unlink(missing_ok=True)
    return found


def test_a_job_out_of_time_saves_and_requeues(tmp_path, submit):
    job = submit("--trainer.max_steps=1e6")
    wait_for_steps(tmp_path / "my run", 2)
    job.send_signal(signal.SIGUSR1)
    assert outcome(job) == (0, True)
    assert checkpoint(tmp_path / "my run")["global_step"] == len(metrics(tmp_path / "my run"))


@pytest.mark.parametrize("status, expected", [(0, 0), (1, 1), (2, 2), (138, None), (143, None)])
def test_only_a_run_that_a_signal_stopped_is_requeued(submit, status, expected):
    assert outcome(submit(srun=f"exit {status}")) == (expected or 0, expected is None)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_requeues_though_an_earlier_result_is_still_there(tmp_path, submit, number):
    (tmp_path / "my run").mkdir()
    (tmp_path / "my run/result.json").touch()
    assert outcome(submit(srun=WAITS), number) == (0, True)


def test_a_cancelled_job_and_one_that_finishes_on_the_signal_are_not_requeued(submit):
    assert outcome(submit(srun=WAITS, squeue="echo COMPLETING"), signal.SIGTERM) == (138, False)
    assert outcome(submit(srun=WAITS.replace("138", "0")), signal.SIGUSR1) == (0, False)


def test_a_job_with_an_image_runs_its_package_and_keeps_its_caches_outside(tmp_path, submit):
    tell = 'echo "$* $APPTAINERENV_NUMBA_CACHE_DIR $SLURM_CPU_BIND" > called'
    assert outcome(submit(variables={"IMAGE": "a.sif"}, apptainer=tell)) == (0, False)
    called = Path("called").read_text()
    assert called.startswith("exec --nv a.sif python -P -m antn_lightning fit --config")
    assert called.endswith(f" {Path.cwd()}/runs/.cache none\n")


def test_jobs_that_save_nothing_new_are_not_requeued_for_ever(submit):
    saves = "echo $$ > 'my run/dmrg.npz'; exit 138"
    assert [outcome(submit(srun="exit 138")) for _ in range(4)] == [(0, True)] * 3 + [(1, False)]
    assert [outcome(submit(srun=saves)) for _ in range(5)] == [(0, True)] * 5
