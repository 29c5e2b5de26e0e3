"""A final measurement that is stopped, and goes on."""

import os
import signal

import pytest
from cli.commands import fit, result
from cli.test_budget import SMALL, auto, few_samples
from cli.test_ddp import assert_statuses, two_ranks
from lightning.pytorch import Callback

from antn_lightning.training import data
from antn_lightning.training.budget import data as budget_data

NUMBERS = "energy", "energy_error", "n_samples"
BRIEF = ["--trainer.max_steps=2", "--data.test_size=500", "--trainer.precision=64"]
STOP = f"--trainer.callbacks+={{class_path: {__name__}.StopMeasuring}}"


class StopMeasuring(Callback):
    """Send a signal in the third piece of samples."""

    def on_test_batch_end(self, trainer, module, outputs, batch, batch_idx):
        if batch_idx == 2:
            os.kill(os.getpid(), signal.SIGTERM)


def numbers(folder, *more):
    return pytest.approx([result(folder)[key] for key in NUMBERS + more], rel=1e-6)


def in_pieces(folder, *overrides):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(data, "SAMPLES_AT_ONCE", 50)
        return fit(folder, *BRIEF, *overrides)


def test_it_ends_as_an_unbroken_one_does_unless_the_state_has_changed(tmp_path, capsys):
    whole, run, longer = (tmp_path / name for name in ("whole", "run", "longer"))
    assert in_pieces(whole) == 0 and in_pieces(run, STOP) == in_pieces(longer, STOP) == 143
    assert result(run, "measurement.json")["n_samples"] == 100
    assert in_pieces(run) == 0 and "goes on from 100 samples" in capsys.readouterr().err
    assert numbers(run, "variance") == numbers(whole, "variance").expected
    assert not (run / "measurement.json").exists()
    assert in_pieces(longer, "--trainer.max_steps=3") == 0
    assert "goes on from" not in capsys.readouterr().err


def test_one_rank_ends_what_two_began(tmp_path, capsys):
    run, both = tmp_path / "run", ["--trainer.num_nodes=2", "--trainer.devices=1"]
    assert_statuses(two_ranks(tmp_path, in_pieces, run, STOP, *both), [143, 143])
    assert in_pieces(run) == in_pieces(tmp_path / "whole") == 0
    assert "goes on from 200 samples" in capsys.readouterr().err
    assert numbers(run) == numbers(tmp_path / "whole").expected


def test_a_budget_goes_on_with_both_of_its_energies(tmp_path, monkeypatch, capsys):
    few_samples(monkeypatch)
    monkeypatch.setattr(budget_data, "_MOST_IN_A_PIECE", 500)
    assert auto(tmp_path, *SMALL, STOP) == 143 and auto(tmp_path, *SMALL) == 0
    assert "goes on from 1,000 samples" in capsys.readouterr().err
    resumed = numbers(tmp_path, "symmetrised_start_energy")
    (tmp_path / "result.json").unlink()
    assert auto(tmp_path, *SMALL) == 0 and result(tmp_path)["plan"]["network"]
    assert resumed == numbers(tmp_path, "symmetrised_start_energy").expected


def test_a_timed_one_ends_once_its_error_is_far_below_the_states_own(tmp_path, monkeypatch):
    few_samples(monkeypatch)
    words = ["--budget=1h", "--model.ansatz.backbone=none", "--model.ansatz.bond_dim=3"]
    assert fit(tmp_path, *SMALL, *words, config="conf/auto.yaml") == 0
    found = result(tmp_path)
    assert found["plan"]["measurement_ended_by"] == "convergence" and found["n_samples"] >= 200_000
    assert found["energy_error"] < 0.02 * (found["energy"] - found["reference_energy"])
