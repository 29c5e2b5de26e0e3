import errno
import math
import os
import resource
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import torch
from cli.commands import (
    VMC,
    Process,
    arguments,
    assert_same_run,
    checkpoint,
    fit,
    metrics,
    wait_for_steps,
    weights,
)

from antn_lightning import files
from antn_lightning.ansatz.antn import ANTN
from antn_lightning.cli import main
from antn_lightning.samplers import blurred
from antn_lightning.training import vmc


def main_with_small_files(limit, args):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    return main(args)


def test_a_full_disk_is_a_clear_error_that_keeps_the_checkpoint(tmp_path, unbroken):
    run = tmp_path / "run"
    assert fit(run, "--trainer.max_steps=3") == 0
    process = Process(tmp_path / "log", main_with_small_files, 10_000, arguments(run))
    assert process.status() == 1
    assert "error: cannot write" in process.output and "Traceback" not in process.output
    assert checkpoint(run)["global_step"] == 3
    assert sorted(os.listdir(run / "checkpoints")) == ["last.ckpt", "previous.ckpt"]
    assert fit(run) == 0
    assert_same_run(run, unbroken)


def main_unprivileged(args):
    main([*args, "--trainer.max_steps=-2"])  # imports what another user might not be able to read
    if os.getuid() == 0:
        os.setuid(65534)
    return main(args)


def test_a_read_only_folder_is_a_clear_error(tmp_path, unbroken):
    with tempfile.TemporaryDirectory() as scratch:  # tmp_path is closed to other users
        run = shutil.copytree(unbroken, Path(scratch, "run"))
        args = arguments(run, "--trainer.max_steps=8", config=shutil.copy(VMC, scratch))
        for path in (*run.rglob("*"), run, run.parent):
            path.chmod(0o555)
        process = Process(tmp_path / "log", main_unprivileged, args)
        assert process.status() == 1
        assert f"error: cannot write {run}" in process.output, process.output
        assert_same_run(run, unbroken)


def test_two_runs_cannot_write_to_one_folder(tmp_path, capsys):
    run = tmp_path / "run"
    first = Process(tmp_path / "log", main, arguments(run, "--trainer.max_steps=1e6"))
    wait_for_steps(run, 1)
    assert fit(run) == 2
    assert "another run is writing" in capsys.readouterr().err
    first.process.terminate()
    assert first.status() == 143


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, 524, errno.EIO])
def test_a_filesystem_without_locks_warns_and_a_broken_one_is_refused(tmp_path, capsys, number):
    with mock.patch("fcntl.flock", side_effect=OSError(number, "refused")):
        status = fit(tmp_path, "--trainer.max_steps=1")
    expected = (1, f"cannot write {tmp_path}/.lock") if number == errno.EIO else (0, "has no locks")
    assert status == expected[0] and expected[1] in capsys.readouterr().err


def hold_like_excel(patch, path, is_held):
    """While it is held, the file can be read, but neither written nor replaced."""
    real_open, real_replace = Path.open, os.replace

    def refuse_if(is_touched):
        if is_touched and is_held():
            raise PermissionError(13, "Permission denied")

    def opened(self, mode="r", *args, **kwargs):
        refuse_if(self == path and "r" not in mode)
        return real_open(self, mode, *args, **kwargs)

    def replace(*paths):
        refuse_if(path in map(Path, paths))
        return real_replace(*paths)

    patch.setattr(Path, "open", opened)
    patch.setattr(os, "replace", replace)


def test_a_table_that_excel_holds_loses_no_row(tmp_path, unbroken, monkeypatch, capsys):
    table = tmp_path / "metrics.csv"
    with monkeypatch.context() as patch:
        hold_like_excel(patch, table, lambda: table.exists() and len(metrics(tmp_path)) > 1)
        assert fit(tmp_path, "--trainer.max_steps=3") == 0
        assert fit(tmp_path, "--trainer.max_steps=5") == 0
    assert capsys.readouterr().err.count("the whole table is in metrics.spare.csv") == 2
    assert metrics(tmp_path, "metrics.spare.csv") == metrics(unbroken)[:5]
    assert fit(tmp_path) == 0 and not (tmp_path / "metrics.spare.csv").exists()
    assert_same_run(tmp_path, unbroken)


def test_a_file_that_is_held_for_a_moment_is_replaced_afterwards(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_RETRY_SECONDS", (0, 0))
    hold_like_excel(monkeypatch, tmp_path / "file", iter([True, True, False]).__next__)
    files.write_atomically(tmp_path / "file", "new")
    assert (tmp_path / "file").read_text() == "new"


def spoil_energies(monkeypatch, calls):
    real, count = vmc.local_values, iter(range(1, 1000))
    monkeypatch.setattr(
        vmc, "local_values", lambda *args: real(*args) * (math.nan if next(count) in calls else 1)
    )


@pytest.mark.parametrize("optimizer", ["adam", "sr"])
def test_a_step_without_a_finite_energy_changes_nothing(tmp_path, monkeypatch, capsys, optimizer):
    run, name = tmp_path / "run", f"--model.optimizer.name={optimizer}"
    assert fit(run, name, "--trainer.max_steps=2") == 0
    before = checkpoint(run)
    spoil_energies(monkeypatch, {1})
    assert fit(run, name, "--trainer.max_steps=3") == 0
    assert "step 3 was skipped" in capsys.readouterr().err
    assert [row["skipped"] for row in metrics(run)] == [0, 0, 1]
    old, new = (
        (c["state_dict"], c["optimizer_states"][0]["state"]) for c in (before, checkpoint(run))
    )
    torch.testing.assert_close(new, old, rtol=0, atol=0)


def test_a_gradient_that_stays_infinite_stops_the_run(tmp_path, monkeypatch, capsys):
    real = ANTN.forward
    monkeypatch.setattr(ANTN, "forward", lambda self, x: real(self, x) * math.inf)
    assert fit(tmp_path, "--trainer.max_steps=50", "--checkpoints.every_seconds=0") == 1
    assert "10 steps in a row were not finite" in capsys.readouterr().err
    assert checkpoint(tmp_path)["global_step"] == 0 and weights(tmp_path).isfinite().all()


def test_weights_that_overflow_reach_no_checkpoint(tmp_path, capsys):
    assert fit(tmp_path, "--model.optimizer.lr=1e300", "--checkpoints.every_seconds=0") == 1
    assert "overflowed" in capsys.readouterr().err
    assert weights(tmp_path).isfinite().all()


def test_a_measurement_that_is_not_finite_is_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(blurred, "amplitude_ratio", lambda top, bottom: math.nan * top)
    assert fit(tmp_path, "--trainer.max_steps=1") == 1
    assert "energy is not finite" in capsys.readouterr().err
    assert not (tmp_path / "result.json").exists()


def limit_memory(monkeypatch, rows):
    real = ANTN.forward

    def forward(self, x):
        if len(x) > rows:
            torch.empty(2**60, dtype=torch.int8)  # the allocator's own error
        return real(self, x)

    monkeypatch.setattr(ANTN, "forward", forward)


def test_running_out_of_memory_shrinks_the_micro_batch(tmp_path, monkeypatch, capsys):
    settings = "--trainer.precision=64", "--accumulation.micro_batch_size=32"
    assert fit(tmp_path / "roomy", *settings) == 0
    limit_memory(monkeypatch, 4)
    assert fit(tmp_path / "tight", *settings, "--trainer.max_steps=5") == 0
    assert "trying again with a micro-batch of 4" in capsys.readouterr().err
    assert fit(tmp_path / "tight", *settings) == 0
    assert "out of memory" not in capsys.readouterr().err
    assert (weights(tmp_path / "tight") - weights(tmp_path / "roomy")).abs().max() < 1e-8


def test_memory_too_small_for_one_sample_is_a_clear_error(tmp_path, monkeypatch, capsys):
    limit_memory(monkeypatch, 0)
    assert fit(tmp_path, "--accumulation.micro_batch_size=4") == 1
    assert "even with a micro-batch of 1" in capsys.readouterr().err
