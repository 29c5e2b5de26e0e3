"""Tiny runs of the command line, in this process or in real ones."""

import contextlib
import csv
import io
import json
import multiprocessing
import os
import socket
import sys
import time
from pathlib import Path

import torch
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.cli import LightningCLI

from antn_lightning.cli import main

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures"
VMC, STATE = FIXTURES / "tiny_vmc.yaml", FIXTURES / "tiny_state.yaml"
PATIENCE = 120
_PARSERS = {}


def _setup_parser_once(self, *args, real=LightningCLI.setup_parser):
    """Share a parser among the commands of one kind. Building it is a fifth of a tiny run."""
    if not hasattr(self, "sections"):
        return real(self, *args)
    key = self.model_class, self.datamodule_class, *self.sections.items()
    key += (repr((self.trainer_defaults, self.seed_everything_default, args)),)
    if key not in _PARSERS:
        real(self, *args)
        _PARSERS[key] = self.parser
    self.parser = _PARSERS[key]
    return None


LightningCLI.setup_parser = _setup_parser_once


def arguments(folder, *overrides, config=VMC, command="fit"):
    return [command, "--config", str(config), f"--trainer.default_root_dir={folder}", *overrides]


def fit(folder, *overrides, config=VMC):
    return main(arguments(folder, *overrides, config=config))


def printed_config(*args):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*args, "--print_config"])
    return yaml.safe_load(text.getvalue())


def checkpoint(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


def weights(folder):
    return torch.cat([w.flatten().double() for w in checkpoint(folder)["state_dict"].values()])


def result(folder, name="result.json"):
    return json.loads((folder / name).read_text())


def other_warnings(messages):
    """Return the lines that warn of anything but being far from converged, as a tiny run is."""
    lines = messages.lower().splitlines()
    return [line for line in lines if "warning" in line and "far from converged" not in line]


def metrics(folder, name="metrics.csv", steps=True):
    """Return the optimiser steps of metrics.csv or else its other rows, without the times."""
    rows = csv.DictReader((folder / name).read_text().splitlines())
    rows = [row for row in rows if (row["step_seconds"] != "nan") == steps]
    return [{k: float(v) for k, v in row.items() if "seconds" not in k} for row in rows]


def nested_keys(value, parent=""):
    """Return the keys of JSON data at every depth, as plan.race or overlaps[].mean."""
    if isinstance(value, list):
        return {key for item in value for key in nested_keys(item, f"{parent[:-1]}[].")}
    items = value.items() if isinstance(value, dict) else ()
    return {k for name, v in items for k in (parent + name, *nested_keys(v, f"{parent}{name}."))}


def assert_has_released_outputs(folder, kind):
    """The folder has each file, key of result.json and column that such a run had in 28942c2."""
    released = result(FIXTURES, "release2.json")["outputs"][kind]
    assert set(released["files"]) - {path.name for path in folder.iterdir()} == set()
    assert set(released["result"]) - nested_keys(result(folder)) == set()
    if "columns" in released:
        header = (folder / "metrics.csv").read_text().splitlines()[0]
        assert header.split(",") == released["columns"]


def assert_same_run(folder, unbroken):
    assert torch.equal(weights(folder), weights(unbroken))
    assert metrics(folder) == metrics(unbroken)
    for key in ("steps", result(unbroken)["metric"]):
        assert result(folder)[key] == result(unbroken)[key]


class Signal(Callback):
    """Send this process a signal from inside a phase of a step."""

    def __init__(self, number: int, step: int, phase: str):
        self.number, self.moment = number, (step, phase)

    def setup(self, trainer, pl_module, stage):
        self.trainer = trainer

    def on_progress(self, phase, done):
        if (self.trainer.global_step, phase) == self.moment:
            self.moment = None
            os.kill(os.getpid(), self.number)


def signal_at(number, step, phase):
    settings = {"number": int(number), "step": step, "phase": phase}
    callback = {"class_path": f"{__name__}.Signal", "init_args": settings}
    return f"--trainer.callbacks={yaml.dump([callback], default_flow_style=True)}"


class Process:
    """A real process, forked from a server that has paid for importing PyTorch."""

    def __init__(self, output, function, *args, **variables):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["cli.warm"])
        self.path = output
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        self.process = context.Process(target=_run, args=(output, environment, function, args))
        self.process.start()
        self.pid = self.process.pid

    def status(self):
        self.process.join(PATIENCE)
        if self.process.is_alive():
            self.process.kill()
            raise TimeoutError(self.output)
        return self.process.exitcode

    @property
    def output(self):
        return self.path.read_text()


def _run(output, environment, function, args):
    os.environ.clear()
    os.environ.update(environment)
    with output.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(function(*args))


def wait_for_steps(folder, steps):
    path, deadline = folder / "metrics.csv", time.monotonic() + PATIENCE
    while not (path.exists() and path.read_text().count("\n") > steps):
        assert time.monotonic() < deadline, f"{folder} never reached step {steps}"
        time.sleep(0.01)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
