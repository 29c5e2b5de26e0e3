"""Schedulers, loggers, validation and callbacks, from the command line."""

import csv
import signal
import warnings

import pytest
import yaml
from cli.commands import (
    STATE,
    VMC,
    arguments,
    assert_same_run,
    fit,
    metrics,
    other_warnings,
    printed_config,
    signal_at,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from antn_lightning.cli import main

BOTH = pytest.mark.parametrize("config, metric", [(VMC, "energy"), (STATE, "fidelity")])
DECAY = ["--model.lr_scheduler=ExponentialLR", "--model.lr_scheduler.gamma=0.9"]
OTHER_SPELLINGS = [
    ["--model.lr_scheduler=ExponentialLR", "--model.lr_scheduler.init_args.gamma=0.9"],
    ["--model.lr_scheduler={class_path: ExponentialLR, init_args: {gamma: 0.9}}"],
    [
        "--model.lr_scheduler={class_path: StepLR, step_size: 1}",
        "--model.lr_scheduler={class_path: ExponentialLR, gamma: 0.9}",
    ],
]


def logged(folder, name):
    """Return (step, value) from all files of the CSV logger."""
    paths = sorted(folder.glob("lightning_logs/*/metrics.csv"))
    rows = [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]
    return [(int(row["step"]), float(row[name])) for row in rows if row.get(name)]


@pytest.mark.parametrize("config", [VMC, STATE])
def test_a_scheduler_composes_with_halving_and_is_saved_in_the_config(tmp_path, config):
    assert fit(tmp_path / "a", *DECAY, config=config) == 0
    rates = [row["learning_rate"] for row in metrics(tmp_path / "a")]
    assert rates == pytest.approx([0.01 * 0.9**k * 0.5 ** (k // 2) for k in range(6)], rel=1e-12)
    assert fit(tmp_path / "b", config=tmp_path / "a/config.yaml") == 0
    assert_same_run(tmp_path / "b", tmp_path / "a")
    saved = yaml.safe_load((tmp_path / "a/config.yaml").read_text())
    for spelling in OTHER_SPELLINGS:
        assert printed_config("fit", "--config", str(config), *spelling) == saved


@BOTH
def test_a_run_that_validates_resumes_exactly_from_any_phase(tmp_path, config, metric):
    settings = [*DECAY, "--trainer.val_check_interval=2", "--trainer.logger=csv"]
    whole, run = tmp_path / "whole", tmp_path / "run"
    assert fit(whole, *settings, config=config) == 0
    for step, phase in ((1, "gradient"), (2, "local values"), (3, "gradient"), (4, "gradient")):
        assert fit(run, *settings, signal_at(signal.SIGINT, step, phase), config=config) == 130
    assert fit(run, *settings, "--trainer.max_steps=5", config=config) == 0
    assert fit(run, *settings, config=config) == 0
    assert_same_run(run, whole)
    assert [step for step, _ in logged(whole, f"val/{metric}")] == [2, 4, 6]
    # The signal at step 2 came during its validation, which is not made up for.
    assert logged(run, f"val/{metric}") == logged(whole, f"val/{metric}")[1:]


@BOTH
def test_each_logger_of_a_list_receives_every_step(tmp_path, config, metric):
    own = "{class_path: CSVLogger, init_args: {save_dir: elsewhere}}"
    assert fit(tmp_path / "run", f"--trainer.logger=[tensorboard, {own}]", config=config) == 0
    expected = [(row["step"], row[metric]) for row in metrics(tmp_path / "run")]
    assert logged(tmp_path / "elsewhere", metric)[:6] == expected
    events = EventAccumulator(str(tmp_path / "run/lightning_logs/version_0")).Reload()
    found = [(event.step, pytest.approx(event.value)) for event in events.Scalars(metric)]
    assert found[:6] == expected


@BOTH
def test_lightnings_callbacks_work_and_nothing_warns(tmp_path, capsys, config, metric):
    callbacks = (
        f"--trainer.callbacks=[{{class_path: ModelCheckpoint, init_args: {{monitor: val/{metric}, "
        "dirpath: best}}, LearningRateMonitor]"
    )
    commands = (
        arguments("plain", "--trainer.max_steps=3", config=config),
        arguments("plain", config=config),
        arguments("watched", callbacks, "--trainer.val_check_interval=3", config=config),
        ["test", "--ckpt_path=plain", "--data.test_size=50"],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [main(command) for command in commands] == [0] * 4
    assert [str(warning.message) for warning in caught] == []
    assert not other_warnings(capsys.readouterr().err)
    assert len(list(tmp_path.glob("best/*.ckpt"))) == 1
