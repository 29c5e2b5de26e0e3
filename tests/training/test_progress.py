"""A bar's time left is true, or unknown."""

from types import SimpleNamespace

import pytest
from helpers import quiet_trainer
from lightning.pytorch import Callback

import antn_lightning as antn
from antn_lightning import progress
from antn_lightning.runs.progress_bar import ProgressBar
from antn_lightning.training.budget.clock import Budget
from antn_lightning.training.budget.fits import Deadline


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for name in ("progress", "training.budget.clock"):
        monkeypatch.setattr(f"antn_lightning.{name}.time", clock)
    return clock


def test_the_time_left_counts_from_where_a_bar_began_and_is_unknown_while_it_stands(clock):
    bar = progress.progress_bar("training", 100, "%")
    bar.bar_format, seen = "{remaining}", []
    for clock.now, position in ((1, 35), (31, 47), (33, 47), (61, 59), (100, 59)):
        bar.update(position - bar.n)
        seen.append(str(bar))
    bar.close()
    assert seen == ["?", "02:12", "02:12", "01:42", "?"]


def test_a_bar_follows_its_deadline_and_never_goes_back(clock, monkeypatch):
    bar, seen = progress.progress_bar("choosing", 100, "%"), []
    monkeypatch.setattr(progress, "progress_bar", lambda *_: bar)
    with progress.shown("choosing", seconds=100):
        for times in ([0, 10], [20, 80], [300]):
            clock.now = times[0]
            for _ in progress.tracked(times):
                seen.append(bar.n)
                clock.now = times[-1]
    assert seen == [0, 50, 50, 80, 100]


def test_a_fit_whose_deadline_comes_before_its_last_step_shows_the_deadline():
    module, bar, seen = antn.VMC(antn.J1J2(antn.Lattice(2)), antn.Ansatz("none")), ProgressBar(), []

    class Watch(Callback):
        def on_train_batch_end(self, *_):
            seen.append(bar._bar.n / bar._bar.total)

    callbacks = [Deadline(lambda: module.steps / 2), bar, Watch()]
    quiet_trainer(max_steps=300, callbacks=callbacks).fit(module, antn.SampleDataModule(4))
    assert seen == [0.5, 1]


@pytest.mark.parametrize("start, is_shortened", [(10, False), (35, True)])
def test_a_slow_start_is_taken_from_dmrg_and_not_added_to_the_budget(clock, start, is_shortened):
    budget = Budget("90s", n_terms=0, has_network=True)
    planned, clock.now = budget.dmrg_seconds, start
    budget.shorten_dmrg(had=0)
    assert (budget.dmrg_seconds < planned) == is_shortened
    assert start + budget.dmrg_seconds < 70
