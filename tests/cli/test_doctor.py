import os
import re
from importlib import metadata
from unittest import mock

import pytest
import torch
import wandb
from cli.commands import VMC
from cli.test_ddp import assert_statuses, two_ranks

from antn_lightning.cli import main
from antn_lightning.cli.doctor import estimate, surroundings, trials
from antn_lightning.cli.request import Request
from antn_lightning.errors import InputError, RunError

SMALL = (*trials._TRIAL, "--model.hamiltonian.lattice.shape=[2,2]", "--model.ansatz.n_layers=1")
CPU = torch.device("cpu")


def doctor(*args):
    trials._TRIAL, surroundings._MODULES = SMALL, ()
    return main(["doctor", *args])


def test_a_ready_machine_passes_every_check_under_a_launcher(tmp_path):
    processes = two_ranks(tmp_path, doctor, "--config", str(VMC), "--data.batch_size=8")
    assert_statuses(processes, [0, 0])
    names = re.findall(r"^ok +(.{11})", processes[0].output, re.M)
    expected = "versions,devices,resources,run folder,W&B,cpu,estimate,ranks"
    assert [name.strip() for name in names] == expected.split(",")
    assert "on each of 2 rank(s)" in processes[0].output and processes[1].output == ""
    assert sorted(os.listdir(tmp_path)) == ["log0", "log1"]


def test_each_failure_names_its_remedy_and_the_others_still_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(trials, "_TRIAL", SMALL)
    monkeypatch.setattr(trials, "_SINGLE_TOLERANCE", 1e-12)
    os.environ.update(CUDA_VISIBLE_DEVICES="0", WANDB_API_KEY="0" * 40, WANDB_MODE="online")
    os.environ.update(WANDB_CONFIG_DIR=str(tmp_path), WANDB_CACHE_DIR=str(tmp_path))
    (tmp_path / "file").touch()
    with mock.patch("wandb.login", side_effect=ConnectionError("no route for " + "0" * 40)):
        assert main(["doctor", "--trainer.default_root_dir=file/run"]) == 1
    wandb.teardown()
    output = capsys.readouterr()
    assert "not ready: see devices, run folder, W&B, cpu above" in output.err
    remedies = "accelerator=cpu", "folder writable", "--wandb.mode=offline", "Do not train on it"
    failures = re.findall("^FAILED.*", output.out, re.M)
    assert [remedy in line for remedy, line in zip(remedies, failures, strict=True)] == [True] * 4
    assert "0" * 40 not in output.out


def test_a_library_that_is_too_old_is_named(monkeypatch, capsys):
    monkeypatch.setattr(metadata, "requires", lambda name: ["numpy>=99", "absent; extra == 'dev'"])
    assert main(["doctor"]) == 1
    assert re.search("numpy is .*, and >=99 is needed.*constraints.txt", capsys.readouterr().out)


@pytest.mark.parametrize(
    "body, message", [("echo no bus; exit 1", "no bus"), ("exec sleep 60", "no result in")]
)
def test_ranks_that_fail_or_hang_are_reported(tmp_path, monkeypatch, body, message):
    (tmp_path / "python").write_text(f"#!/bin/sh\n{body}\n")
    (tmp_path / "python").chmod(0o755)
    monkeypatch.setattr(trials.sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(trials, "_PATIENCE", 0.1 if "sleep" in body else 60)
    with pytest.raises(RunError, match=f"{message}.*NCCL_DEBUG"):
        trials._fit_apart([], tmp_path / "log")


def test_the_estimate_separates_the_fixed_cost_and_refuses_what_does_not_fit(monkeypatch):
    clock = [0.0]

    def step(module, data):
        clock[0] += 5 + 0.1 * data.batch_size

    monkeypatch.setattr(estimate, "time", mock.Mock(monotonic=lambda: clock[0]))
    monkeypatch.setattr(estimate, "trainer_on", lambda *_, **__: mock.Mock(fit=step))
    settings = ["--config", str(VMC), "--data.batch_size=12000", "--trainer.max_steps=600"]
    text = estimate.forecast(Request.from_args(settings), CPU, n_ranks=2)
    assert "a step takes about 10 minutes, and the run 4 days" in text
    monkeypatch.setattr(estimate, "machine_memory", lambda: 10**6)
    with pytest.raises(InputError, match="Lower data.batch_size"):
        estimate.forecast(Request.from_args([*settings, "--model.optimizer.name=sr"]), CPU, 1)
