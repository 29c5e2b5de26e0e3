import os
import shutil
import signal

import pytest
from cli.commands import (
    STATE,
    VMC,
    Process,
    arguments,
    assert_same_run,
    checkpoint,
    fit,
    metrics,
    result,
    signal_at,
    wait_for_steps,
)

from antn_lightning.cli import main
from benchmarks.kills import survive


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.mark.parametrize(
    "config, settings",
    [
        (VMC, []),
        (VMC, ["--model.optimizer.name=sr"]),
        (VMC, ["--trainer.precision=64", "--model.ansatz.symmetry.group=point"]),
        (STATE, ["--model.estimator=target"]),
        (STATE, ["--model.optimizer.name=sr"]),
    ],
)
def test_an_interrupted_and_then_extended_run_is_bit_identical(tmp_path, run, config, settings):
    assert fit(tmp_path / "unbroken", *settings, config=config) == 0
    assert fit(run, *settings, signal_at(signal.SIGTERM, 2, "sampling"), config=config) == 143
    assert checkpoint(run)["global_step"] == 2
    assert fit(run, *settings, "--trainer.max_steps=4", config=config) == 0
    assert fit(run, *settings, config=config) == 0
    assert_same_run(run, tmp_path / "unbroken")
    assert result(run, "result.1.json")["steps"] == 4


def test_a_signal_in_any_phase_loses_nothing(run, unbroken):
    moments = [(0, "gradient"), (2, "local values"), (4, "gradient"), (6, "local values")]
    for step, phase in moments:  # the last is in the final measurement
        assert fit(run, signal_at(signal.SIGINT, step, phase)) == 130
        assert step <= checkpoint(run)["global_step"] <= step + 1
        assert not (run / "result.json").exists()
    assert fit(run) == 0
    assert_same_run(run, unbroken)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_from_outside_saves_the_last_step_and_fails_the_job(tmp_path, run, number):
    process = Process(tmp_path / "log", main, arguments(run, "--trainer.max_steps=1e6"))
    wait_for_steps(run, 2)
    os.kill(process.pid, number)
    assert process.status() == 128 + number
    assert checkpoint(run)["global_step"] == len(metrics(run)) >= 2
    assert f"stopped by {number.name}" in process.output and "Traceback" not in process.output


def test_three_kills_lose_nothing(tmp_path):
    process = Process(tmp_path / "log", survive, 3)
    assert process.status() == 0, process.output


def flip_a_bit(data):
    at = data.index(b"archive/data/0") + 400
    return data[:at] + bytes(byte ^ 1 for byte in data[at : at + 200]) + data[at + 200 :]


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], flip_a_bit])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, unbroken, damage, capsys):
    shutil.copytree(unbroken, run)
    last = run / "checkpoints/last.ckpt"
    last.write_bytes(damage(last.read_bytes()))
    assert fit(run) == 0
    assert "Falling back to" in capsys.readouterr().err
    assert_same_run(run, unbroken)


def test_a_finished_run_is_left_as_it_is(run, unbroken, capsys):
    shutil.copytree(unbroken, run)
    assert fit(run) == 0
    assert "this run is finished" in capsys.readouterr().err
    assert (run / "result.json").read_bytes() == (unbroken / "result.json").read_bytes()
    assert not (run / "result.1.json").exists()


def test_a_changed_setting_is_named_and_the_earlier_config_kept(run, unbroken, capsys):
    shutil.copytree(unbroken, run)
    assert fit(run, "--seed_everything=1") == 0
    assert "seed_everything is 0 there and 1 here" in capsys.readouterr().err
    assert (run / "config.1.yaml").read_text() == (unbroken / "config.yaml").read_text()


def test_the_folder_of_another_problem_is_refused_untouched(run, unbroken, capsys):
    shutil.copytree(unbroken, run)
    assert fit(run, "--model.hamiltonian.j2=0.6") == 2
    assert "hamiltonian.j2 is 0.5 there and 0.6 here" in capsys.readouterr().err
    assert_same_run(run, unbroken)


def test_the_optimiser_may_change_on_a_resume(run, unbroken):
    shutil.copytree(unbroken, run)
    assert fit(run, "--model.optimizer.name=sr", "--trainer.max_steps=8") == 0
    assert [row["step"] for row in metrics(run)] == list(range(1, 9))
    state = checkpoint(run)["optimizer_states"][0]["state"]
    assert {tuple(entry) for entry in state.values()} == {("direction",)}
