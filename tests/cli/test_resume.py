import importlib
import os
import shutil
import signal
import sys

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

from antn_lightning import SampleDataModule
from antn_lightning.cli import main, session
from antn_lightning.progress import progress_bar
from antn_lightning.samplers.pairs import PairSource
from antn_lightning.training.budget import stages, symmetry
from antn_lightning.training.starts import ground_state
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


def test_a_signal_that_an_import_would_swallow_still_stops_the_run(tmp_path, run, monkeypatch):
    (tmp_path / "swallows.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(signal.SIGUSR1)\n    is_whole = True\n"
        "except BaseException:\n    is_whole = False\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(session, "quieten_lightning", lambda: importlib.import_module("swallows"))
    assert fit(run) == 138
    assert sys.modules.pop("swallows").is_whole and not run.exists()


def test_a_signal_during_dmrg_waits_for_the_step_at_which_dmrg_saves(run, unbroken, monkeypatch):
    reached = []

    def dmrg(*_, **__):
        with progress_bar("DMRG", None, "step") as bar:
            signal.raise_signal(signal.SIGTERM)
            reached.append("the end of the step")
            bar.update()
            reached.append("the next step")

    with monkeypatch.context() as patch:
        patch.setattr(ground_state, "dmrg", dmrg)
        assert fit(run) == 143 and reached == ["the end of the step"]
    assert fit(run) == 0
    assert_same_run(run, unbroken)


def test_a_budget_resumes_from_a_signal_while_it_draws_its_pool(run, monkeypatch):
    settings = "--model.hamiltonian.lattice.shape=[2,3]", "--model.ansatz.bond_dim=2"
    settings += "--budget=1h", "--trainer.max_steps=2", "--data.test_size=64"
    monkeypatch.setattr(symmetry, "_MOST_SAMPLES", 64)
    monkeypatch.setattr(stages, "_most_pool", lambda *_: 256)
    with monkeypatch.context() as patch:
        real = PairSource.pairs
        patch.setattr(
            PairSource, "pairs", lambda *a: signal.raise_signal(signal.SIGUSR1) or real(*a)
        )
        assert fit(run, *settings, config="conf/auto.yaml") == 138
    assert fit(run, *settings, config="conf/auto.yaml") == 0
    assert [(row["step"], row["skipped"]) for row in metrics(run)] == [(1, 0), (2, 0)]


def test_a_signal_after_the_last_sample_leaves_the_result(run, unbroken, monkeypatch):
    real, signalled = session.Session.measure, []

    def late(*args):
        found = real(*args)
        signalled.append(signal.raise_signal(signal.SIGTERM))
        return found

    monkeypatch.setattr(session.Session, "measure", late)
    assert fit(run) == 0 and signalled
    assert_same_run(run, unbroken)


def test_lightning_never_handles_a_signal(run, monkeypatch):
    """Its handler would be in place while the loaders are made."""
    handlers, real = set(), SampleDataModule._loader

    def loader(*args):
        handlers.add(signal.getsignal(signal.SIGTERM).__module__)
        return real(*args)

    monkeypatch.setattr(SampleDataModule, "_loader", loader)
    assert fit(run, "--trainer.max_steps=1") == 0 and handlers == {"antn_lightning.signals"}


def test_ctrl_c_saves_with_the_signals_of_windows(run, monkeypatch):
    monkeypatch.delattr(signal, "SIGUSR1")
    monkeypatch.delattr(signal, "SIGKILL")
    os.environ.pop("FOR_DISABLE_CONSOLE_CTRL_HANDLER", None)
    assert fit(run, signal_at(signal.SIGINT, 2, "sampling")) == 130
    assert checkpoint(run)["global_step"] == 2
    assert os.environ["FOR_DISABLE_CONSOLE_CTRL_HANDLER"] == "1"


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
