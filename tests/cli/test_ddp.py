import atexit
import os
import runpy
import signal
import sys
import time
from contextlib import suppress

import psutil
import pytest
import torch
from cli.commands import (
    PATIENCE,
    ROOT,
    STATE,
    VMC,
    Process,
    arguments,
    assert_same_run,
    checkpoint,
    fit,
    free_port,
    metrics,
    other_warnings,
    result,
    wait_for_steps,
    weights,
)

from antn_lightning.cli import main
from antn_lightning.progress import is_first_rank, progress_bar
from antn_lightning.runs import heartbeat
from antn_lightning.training import vmc
from antn_lightning.training.starts import ground_state
from antn_lightning.training.trainer import ranks

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SHORT = ("--trainer.precision=64", "--trainer.max_steps=3")
EXTRAS = ("--model.observables.lanczos_samples=51", "--model.ansatz.symmetry.group=point")
HABITS = (
    "--model.lr_scheduler={class_path: ExponentialLR, gamma: 0.9}",
    "--trainer.val_check_interval=2",
    "--trainer.logger=csv",
)
CASES = {
    "vmc-adam": (VMC, "--model.optimizer.clip=2", *EXTRAS),
    "vmc-sr": (VMC, "--model.optimizer.name=sr", *HABITS),
    "state-exact": (STATE, *HABITS),
    "state-target": (STATE, "--model.estimator=target"),
    "state-sr": (STATE, "--model.optimizer.name=sr"),
}


def two_ranks(folder, function, *args):
    """Start two processes with the variables that srun gives one task on each of two nodes."""
    job = {"NTASKS": 2, "NNODES": 2, "LOCALID": 0, "JOB_ID": 7, "NODELIST": "127.0.0.1"}
    shared = {f"SLURM_{k}": v for k, v in job.items()} | LOOPBACK | {"MASTER_PORT": free_port()}
    return [
        Process(folder / f"log{k}", function, *args, SLURM_PROCID=k, SLURM_NODEID=k, **shared)
        for k in range(2)
    ]


def assert_statuses(processes, expected):
    statuses = [process.status() for process in processes]
    assert statuses == expected, "\n".join(process.output for process in processes)


def assert_equal_to_rounding(two, one):
    assert (weights(two) - weights(one)).abs().max() < 1e-8
    for row, expected in zip(metrics(two), metrics(one), strict=True):
        assert row == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert result(two).keys() == result(one).keys()
    for key in ("energy", "energy_error", "lanczos_energy", "n_samples", "fidelity"):
        assert result(two).get(key, 0) == pytest.approx(result(one).get(key, 0), rel=1e-7)


def fit_all(root):
    return any(fit(root / name, *SHORT, *rest, config=c) for name, (c, *rest) in CASES.items())


def test_two_ranks_take_the_steps_of_one(tmp_path):
    processes = two_ranks(tmp_path, fit_all, tmp_path / "two")
    assert not fit_all(tmp_path / "one")
    assert_statuses(processes, [0, 0])
    for name in CASES:
        assert_equal_to_rounding(tmp_path / "two" / name, tmp_path / "one" / name)
    assert {row["n_samples"] for row in metrics(tmp_path / "two/vmc-sr")} == {101}
    assert processes[1].output == "" and not other_warnings(processes[0].output)


def main_each(*commands):
    return any(map(main, commands))


def test_a_requeued_slurm_job_finds_its_folder_and_is_bit_identical(tmp_path):
    args = ["fit", "--config", str(VMC), "--trainer.max_steps=20"]
    processes = two_ranks(tmp_path, main, args)
    while not (folders := list(tmp_path.glob("runs/tiny_vmc-job7-*"))):
        assert processes[0].process.is_alive(), processes[0].output
        time.sleep(0.01)
    wait_for_steps(folders[0], 1)
    os.kill(processes[1].pid, signal.SIGUSR1)
    assert_statuses(processes, [128 + signal.SIGUSR1] * 2)
    assert 1 <= checkpoint(folders[0])["global_step"] < 20
    unbroken = arguments(tmp_path / "unbroken", "--trainer.max_steps=20")
    assert_statuses(two_ranks(tmp_path, main_each, args, unbroken), [0, 0])
    assert_same_run(folders[0], tmp_path / "unbroken")
    assert list(tmp_path.glob("runs/*")) == folders and not list(tmp_path.rglob("hpc_*"))


def fit_after_slow_dmrg(folder):
    real = ground_state.dmrg

    def slow(*args, **options):
        print("running DMRG", flush=True)
        time.sleep(3)
        return real(*args, **options)

    ground_state.dmrg, ranks._HEARTBEAT_SECONDS = slow, 0.1
    return fit(
        folder, "--trainer.strategy={class_path: DDPStrategy, init_args: {timeout: '0:00:02'}}"
    )


def test_dmrg_runs_once_and_may_outlast_the_timeout_of_the_process_group(tmp_path):
    processes = two_ranks(tmp_path, fit_after_slow_dmrg, tmp_path / "run")
    assert_statuses(processes, [0, 0])
    assert [process.output.count("running DMRG") for process in processes] == [1, 0]


def fit_with_a_failing_rank(folder, rank):
    real = vmc.VMC.residuals

    def residuals(self, psi, batch):
        if self.global_step == 2 and ranks.rank() == rank:
            raise ZeroDivisionError
        return real(self, psi, batch)

    vmc.VMC.residuals = residuals
    return fit(folder, "--checkpoints.every_seconds=0")


@pytest.mark.parametrize("rank", [0, 1])
def test_a_failure_on_one_rank_ends_both(tmp_path, rank):
    processes = two_ranks(tmp_path, fit_with_a_failing_rank, tmp_path / "run", rank)
    assert_statuses(processes, [1, 1])
    assert "ZeroDivisionError" in processes[rank].output
    assert "lost contact" in processes[1 - rank].output
    assert checkpoint(tmp_path / "run")["global_step"] == 2


def fit_as_under_nccl(folder, rank, is_killed):
    """The other rank waits without an error, and the shutdown of the failing one would hang."""

    def residuals(self, psi, batch):
        if ranks.rank() != rank:
            time.sleep(2 * PATIENCE)
        if is_killed:
            os.kill(os.getpid(), signal.SIGKILL)
        torch.empty(2**60, dtype=torch.int8)

    vmc.VMC.residuals, heartbeat._GRACE_SECONDS = residuals, 0.1
    atexit.register(time.sleep, 2 * PATIENCE)
    status = fit(folder, "--model.ansatz.start=random")
    atexit._run_exitfuncs()  # a forked process would skip them
    return status


@pytest.mark.parametrize("rank, is_killed", [(0, True), (1, False)])
def test_no_rank_waits_for_a_dead_one_though_no_collective_tells_it(tmp_path, rank, is_killed):
    processes = two_ranks(tmp_path, fit_as_under_nccl, tmp_path / "run", rank, is_killed)
    assert_statuses(processes, [-signal.SIGKILL if is_killed else 1, 1])
    assert "lost contact" in processes[1 - rank].output
    assert is_killed or "out of memory" in processes[rank].output


def fit_with_a_signal_during_dmrg(folder):
    def endless(*args, **options):
        os.kill(int((folder / "other").read_text()), signal.SIGTERM)
        with progress_bar("DMRG", None, "step") as bar:
            try:
                while True:
                    time.sleep(0.01)
                    bar.update()
            finally:
                print("DMRG has saved itself", flush=True)

    if not is_first_rank():
        (folder / "other").write_text(str(os.getpid()))
    ground_state.dmrg, ranks._HEARTBEAT_SECONDS = endless, 0.1
    return fit(folder / "run")


def test_a_signal_to_a_waiting_rank_lets_dmrg_save_and_stops_both(tmp_path):
    processes = two_ranks(tmp_path, fit_with_a_signal_during_dmrg, tmp_path)
    assert_statuses(processes, [143, 143])
    assert "DMRG has saved itself" in processes[0].output


def torchrun(args):
    from torch.distributed.run import main as launch

    launch(args)


def test_two_torchrun_nodes_take_the_steps_of_one_process(tmp_path):
    shared = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    script = "--start-method=fork", "--run-path", str(ROOT / "antn_lightning/__main__.py")
    command = [*script, *arguments(tmp_path / "two", *SHORT)]
    nodes = [
        Process(tmp_path / f"log{k}", torchrun, [*shared, f"--node-rank={k}", *command], **LOOPBACK)
        for k in range(2)
    ]
    assert_statuses(nodes, [0, 0])
    assert fit(tmp_path / "one", *SHORT) == 0
    assert_equal_to_rounding(tmp_path / "two", tmp_path / "one")
    assert "result.json" not in nodes[1].output


def python_m(args):
    """Be `python -m antn_lightning`, which Lightning starts afresh for each further device."""
    sys.argv[1:] = args
    runpy.run_module("antn_lightning", run_name="__main__", alter_sys=True)


def test_sigterm_to_the_first_of_two_devices_saves_and_ends_both(tmp_path):
    run = tmp_path / "run"
    args = arguments(run, "--trainer.devices=2", "--trainer.max_steps=1e6")
    first = Process(tmp_path / "log", python_m, args, **LOOPBACK)
    try:
        wait_for_steps(run, 2)
        (second,) = psutil.Process(first.pid).children()
    finally:
        first.process.terminate()
    assert first.status() == 143
    deadline = time.monotonic() + PATIENCE
    with suppress(psutil.NoSuchProcess):
        while second.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline, "the second device never ended"
            time.sleep(0.01)
    assert checkpoint(run)["global_step"] == len(metrics(run))
    assert "Warning" not in first.output and "Traceback" not in first.output, first.output


def test_devices_that_contradict_the_launcher_are_refused(tmp_path, capsys):
    os.environ.update(TORCHELASTIC_RUN_ID="x", WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    assert fit(tmp_path, "--trainer.devices=3") == 2
    assert "2 processes were started, but trainer.devices = 3" in capsys.readouterr().err
