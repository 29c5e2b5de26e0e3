"""A Lightning user's habits, on both objectives."""

import csv
import logging
import math
import shutil
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from antn_lightning.callbacks import LRHalving
from helpers import kron_matrix, quiet_trainer
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from torch.optim.lr_scheduler import (
    CosineAnnealingLR,
    ExponentialLR,
    LambdaLR,
    OneCycleLR,
    ReduceLROnPlateau,
)

import antn_lightning as antn
from antn_lightning.training.trainer.options import refuse_what_cannot_work

FIXTURES = Path(__file__).parents[1] / "fixtures"
ANSATZ = antn.Ansatz(bond_dim=2, n_layers=1, width=4, start="random")
H, TARGET = antn.J1J2(antn.Lattice((2, 2)), j2=0.2), antn.Target("circuit", 3, 2)


@pytest.fixture(params=[antn.VMC, antn.StateLearning])
def kind(request):
    return request.param


@pytest.fixture(autouse=True)
def no_warnings(tmp_path, monkeypatch):
    """Every test here also shows that Lightning and torch have nothing to warn of."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*(kahypar|optuna|GPU available)")
        yield


def make(kind, ansatz=ANSATZ, lr_scheduler=None, **optimizer):
    settings = {"optimizer": antn.Optimizer(**optimizer), "seed": 3, "lr_scheduler": lr_scheduler}
    if issubclass(kind, antn.VMC):
        return kind(H, ansatz, **settings)
    return kind(TARGET, ansatz, estimator="model", **settings)


def fit(module, steps, *callbacks, ckpt_path=None, **settings):
    trainer = quiet_trainer(max_steps=steps, callbacks=list(callbacks), **settings)
    trainer.fit(module, antn.SampleDataModule(50, 50), ckpt_path=ckpt_path)
    return trainer


def fit_quickly(module, steps, *callbacks, **settings):
    """Fit with no `self.log`, which is a third of so small a step."""
    return fit(module, steps, *callbacks, barebones=True, **settings)


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


@cache
def plain_weights(kind, steps):
    fit_quickly(module := make(kind), steps, limit_val_batches=0)
    return weights(module)


def exact_value(module):
    vector = module.to_state().to_numpy()
    if isinstance(module, antn.VMC):
        return np.vdot(vector, kron_matrix(4, H.operator.terms) @ vector).real
    return abs(np.vdot(TARGET.build(3).to_dense(), vector)) ** 2


class Spy(Callback):
    def __init__(self):
        self.rates, self.batches, self.validations = [], [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])

    def on_train_batch_start(self, trainer, module, batch, _):
        self.batches.append(batch.counts.tolist())

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.validations.append(trainer.global_step)


@pytest.mark.parametrize("precision", [32, 64])
def test_load_from_checkpoint_needs_no_argument(kind, precision):
    module = make(kind, name="sr", shift=0.1)
    fit_quickly(module, 2, precision=precision).save_checkpoint("2.ckpt")
    loaded = kind.load_from_checkpoint("2.ckpt")
    assert np.array_equal(loaded.to_state().to_numpy(), module.to_state().to_numpy())
    for each in (module, loaded):
        fit_quickly(each, 2, precision=precision)
    assert torch.equal(weights(loaded), weights(module)) and loaded.steps == 4


@pytest.mark.parametrize(
    "kind, path, amplitudes",
    [
        (antn.VMC, "format1/vmc/checkpoints/last.ckpt", "format1/vmc_amplitudes.npy"),
        (antn.VMC, "format1/projected", "format1/projected_run_amplitudes.npy"),
        (antn.StateLearning, "format1/state.ckpt", "format1/state_amplitudes.npy"),
    ],
)
def test_load_from_checkpoint_reads_format_1(kind, path, amplitudes):
    module = kind.load_from_checkpoint(FIXTURES / path)
    found = module.to_state().to_numpy()
    np.testing.assert_allclose(found, np.load(FIXTURES / amplitudes), atol=1e-6)
    if path.endswith(".ckpt"):
        spy = Spy()
        assert fit(module, 5, spy, ckpt_path=FIXTURES / path).global_step == 5
        assert len(spy.rates) == 2


def test_load_from_checkpoint_needs_no_start_file_and_names_the_right_class():
    np.savez("start.npz", *[np.ones((1, 2, 1))] * 4)
    module = make(antn.VMC, antn.Ansatz(n_layers=1, width=4, start="file", start_path="start.npz"))
    fit(module, 1).save_checkpoint("1.ckpt")
    Path("start.npz").unlink()
    assert torch.equal(weights(antn.VMC.load_from_checkpoint("1.ckpt")), weights(module))
    with pytest.raises(antn.InputError, match="objective is vmc"):
        antn.StateLearning.load_from_checkpoint("1.ckpt")


SCHEDULERS = {
    "recursive": (partial(ExponentialLR, gamma=0.9), lambda k: 0.9**k),
    "closed": (partial(LambdaLR, lr_lambda=lambda k: 1 / (k + 1)), lambda k: 1 / (k + 1)),
    "cosine": (partial(CosineAnnealingLR, T_max=6), lambda k: math.cos(math.pi * k / 12) ** 2),
}


@pytest.mark.parametrize(  # every pair of the three choices
    "kind, scheduler, name",
    [
        (antn.VMC, "recursive", "adam"),
        (antn.VMC, "closed", "sr"),
        (antn.VMC, "cosine", "adam"),
        (antn.StateLearning, "recursive", "sr"),
        (antn.StateLearning, "closed", "adam"),
        (antn.StateLearning, "cosine", "sr"),
    ],
)
def test_a_scheduler_composes_with_warmup_and_halving_and_resumes(kind, scheduler, name):
    build, factor = SCHEDULERS[scheduler]
    whole, first, second = (make(kind, ANSATZ, build, name=name, warmup_steps=3) for _ in range(3))
    spy, monitor = Spy(), LearningRateMonitor("step")
    fit(whole, 6, spy, monitor, LRHalving([2]), logger=CSVLogger("."))
    expected = [0.01 * factor(k) * min(1, (k + 1) / 4) * 0.5 ** (k >= 2) for k in range(6)]
    assert spy.rates == pytest.approx(expected, rel=1e-12)
    assert next(iter(monitor.lrs.values())) == spy.rates
    fit_quickly(first, 2, LRHalving([2])).save_checkpoint("2.ckpt")
    fit_quickly(second, 6, LRHalving([2]), ckpt_path="2.ckpt")
    assert torch.equal(weights(second), weights(whole))


def test_the_monitor_shows_each_parts_rate_without_a_scheduler():
    monitor, module = LearningRateMonitor("epoch"), make(antn.VMC, warmup_steps=1, mps_lr_scale=0.5)
    fit(module, 2, monitor, logger=CSVLogger("."))
    assert monitor.lrs["lr-Adam/mps"] == [0.0025, 0.005]


def test_a_parts_share_of_the_rate_rises_to_one_and_stays_there():
    monitor, module = (
        LearningRateMonitor("epoch"),
        make(antn.VMC, scaled_steps=2, mps_lr_scale=0.04),
    )
    fit(module, 4, monitor, logger=CSVLogger("."))
    assert monitor.lrs["lr-Adam/mps"] == pytest.approx([0.0004, 0.002, 0.01, 0.01])


@pytest.mark.parametrize(
    "options, powers", [({}, [0, 1, 2, 3]), ({"interval": "step", "frequency": 2}, [0, 0, 1, 1])]
)
def test_a_subclass_may_return_its_own_optimiser_and_scheduler(kind, options, powers):
    class Own(kind):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), lr=0.1)
            return [optimizer], [{"scheduler": ExponentialLR(optimizer, 0.9), **options}]

    spy = Spy()
    fit_quickly(make(Own), 4, spy, LRHalving([0]))
    assert spy.rates == pytest.approx([0.05 * 0.9**power for power in powers])


def test_a_plateau_lowers_the_rate(kind):
    spy, build = Spy(), partial(ReduceLROnPlateau, patience=0, threshold=1e9, threshold_mode="abs")
    fit(make(kind, ANSATZ, build), 4, spy, LRHalving([0]))
    assert spy.rates == pytest.approx([5e-3, 5e-3, 5e-4, 5e-5])


def test_a_plateau_resumes_where_it_was(kind):
    build = partial(ReduceLROnPlateau, patience=1, threshold=1e9, threshold_mode="abs")
    whole, later = Spy(), Spy()
    fit(make(kind, ANSATZ, build), 6, whole, val_check_interval=1)
    fit(make(kind, ANSATZ, build), 2, val_check_interval=1).save_checkpoint("2.ckpt")
    trainer = fit(make(kind, ANSATZ, build), 6, later, val_check_interval=1, ckpt_path="2.ckpt")
    assert later.rates == whole.rates[2:] and trainer.current_epoch == 6


def test_a_schedule_that_changes_on_a_resume_is_brought_to_that_step(caplog):
    build, whole, later, bare = partial(OneCycleLR, max_lr=0.1, total_steps=9), Spy(), Spy(), Spy()
    fit_quickly(make(antn.VMC, ANSATZ, build), 5, whole).save_checkpoint("5.ckpt")
    fit_quickly(make(antn.VMC), 2).save_checkpoint("2.ckpt")
    fit_quickly(make(antn.VMC, ANSATZ, build), 5, later, ckpt_path="2.ckpt")
    assert later.rates == whole.rates[2:]
    fit(make(antn.VMC, lr=0.3), 6, bare, ckpt_path="5.ckpt")
    assert bare.rates == [0.3] and "goes on without one" in caplog.text


def test_validate_measures_the_state_and_leaves_it_trainable(kind):
    module, trainer = make(kind), quiet_trainer(max_steps=2)
    data, key = antn.SampleDataModule(50, val_size=20_000), f"val/{module.metric}"
    for _ in range(2):
        (found,) = trainer.validate(module, data, verbose=False)
        assert abs(found[key] - exact_value(module)) < 4 * found[f"{key}_error"] + 1e-6
        trainer.fit(module, data)
    assert torch.equal(weights(module), plain_weights(kind, 2))


@pytest.mark.parametrize(
    "settings, expected",
    [
        ({}, []),
        ({"val_check_interval": 1}, [1, 2, 3, 4, 5, 6]),
        ({"val_check_interval": 2}, [2, 4, 6]),
        ({"val_check_interval": 2, "check_val_every_n_epoch": None}, [2, 4, 6]),
        ({"check_val_every_n_epoch": 3}, [3, 6]),
        ({"val_check_interval": "00:00:00:00"}, [1, 2, 3, 4, 5, 6]),
    ],
)
def test_validation_runs_when_asked_and_does_not_change_the_trajectory(kind, settings, expected):
    spy, module = Spy(), make(kind)
    fit_quickly(module, 6, spy, **settings)
    assert spy.validations == expected and torch.equal(weights(module), plain_weights(kind, 6))


def test_validation_has_samples_of_its_own():
    class Compare(Spy):
        def on_validation_batch_start(self, trainer, module, batch, *_):
            self.batches.append(batch.counts.tolist())

    fit(make(antn.VMC, lr=1e-30), 3, spy := Compare(), val_check_interval=1, num_sanity_val_steps=0)
    assert len(set(map(tuple, spy.batches))) == 6


@pytest.mark.parametrize("settings, stop", [({}, 3), ({"val_check_interval": 2}, 6)])
def test_early_stopping_and_the_best_checkpoint_follow_validation(kind, settings, stop):
    module, logger = make(kind), CSVLogger(".")
    key, mode = f"val/{module.metric}", "min" if kind is antn.VMC else "max"
    best = ModelCheckpoint("best", monitor=key, mode=mode)
    callbacks = best, EarlyStopping(key, min_delta=1e9, patience=2, mode=mode)
    trainer = fit(module, 20, *callbacks, logger=logger, enable_checkpointing=True, **settings)
    with Path(logger.log_dir, "metrics.csv").open() as file:
        scores = {int(row["step"]): float(row[key]) for row in csv.DictReader(file) if row[key]}
    step = {"min": min, "max": max}[mode](scores, key=scores.get)
    assert trainer.global_step == stop and best.best_model_score == scores[step]
    assert kind.load_from_checkpoint(best.best_model_path).steps == step


def test_a_checkpoint_of_lightnings_resumes_with_the_same_validations(kind):
    def run(module, folder, *callbacks, **settings):
        saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)
        settings |= {"val_check_interval": 2, "enable_checkpointing": True}
        fit(module, 6, saver, *callbacks, **settings)

    run(whole := make(kind), "all")
    Path("all").rename("earlier")
    for saved_at in (2, 3):
        run(resumed := make(kind), "all", spy := Spy(), ckpt_path=f"earlier/step={saved_at}.ckpt")
        assert [step for step in spy.validations if step > saved_at] == [4, 6]
        assert torch.equal(weights(resumed), weights(whole))
        shutil.rmtree("all")


@pytest.mark.parametrize("name", ["adam", "sr"])
def test_the_hooks_around_backward_and_the_step_fire_once_in_order(kind, name):
    names = "before_zero_grad", "before_backward", "after_backward", "before_optimizer_step"
    seen, callback = [], Callback()

    def note(hook, trainer, module, *_):
        seen.append((hook, all(p.grad is not None for p in module.parameters())))

    for hook in names:
        setattr(callback, f"on_{hook}", partial(note, hook))
    fit_quickly(make(kind, name=name), 1, callback)
    assert seen == list(zip(names, [False, False, True, True], strict=True))


def test_a_term_that_a_subclass_adds_to_the_loss_is_not_dropped(kind):
    class Decaying(kind):
        def training_step(self, batch, batch_idx):
            output = super().training_step(batch, batch_idx)
            return output | {"loss": output["loss"] + self.antn.network.sites[0].head.bias.sum()}

    plain, decaying = make(kind), make(Decaying)
    for module in (plain, decaying):
        fit_quickly(module, 1)
    a, b = (module.antn.network.sites[0].head.bias.grad for module in (plain, decaying))
    torch.testing.assert_close(b, a + 1)


def test_to_state_is_the_saved_state_and_later_training_leaves_it_alone(kind):
    module = make(kind)
    fit_quickly(module, 2).save_checkpoint("2.ckpt")
    state = module.to_state()
    fit_quickly(module, 2)
    assert np.array_equal(state.to_numpy(), antn.load("2.ckpt").to_numpy())
    assert not np.allclose(state.to_numpy(), module.to_state().to_numpy())


def test_a_second_trainer_goes_on_with_the_samples_of_the_next_steps(kind):
    once, twice, module = Spy(), Spy(), make(kind, lr=1e-30)
    fit_quickly(make(kind, lr=1e-30), 4, once)
    for _ in range(2):
        fit_quickly(module, 2, twice)
    assert twice.batches == once.batches and len(set(map(tuple, once.batches))) == 4
    fit_quickly(module := make(kind), 3)
    trained = weights(module)
    fit(module, 1, LRHalving([0] * 200))
    assert torch.equal(weights(module), trained)


@pytest.mark.parametrize("limit", [{"max_steps": 3}, {"max_epochs": 3}])
def test_a_default_trainer_fits_validates_and_tests(kind, limit):
    module, data = make(kind), antn.SampleDataModule(50, 50)
    trainer = Trainer(accelerator="cpu", **limit)
    trainer.fit(module, data)
    assert f"val/{module.metric}" in trainer.validate(module, data)[0]
    assert trainer.test(module, data)[0][module.metric] == module.result[module.metric]
    assert module.result["steps"] == 3


@pytest.mark.parametrize("every, steps", [(2, [2, 4]), (50, [1, 2, 3, 4])])
def test_the_logging_interval_counts_steps_unless_the_run_is_shorter(kind, every, steps):
    module, logger = make(kind), CSVLogger(".")
    fit(module, 4, logger=logger, log_every_n_steps=every)
    with Path(logger.log_dir, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows if row[module.metric]] == steps


def test_fast_dev_run_takes_one_step(kind):
    fit(module := make(kind), 100, fast_dev_run=True)
    assert module.steps == 1


@pytest.mark.parametrize(
    "settings, way_out",
    [
        ({"accumulate_grad_batches": 2}, "data.batch_size"),
        ({"gradient_clip_val": 1.0}, "optimizer.clip"),
        ({"overfit_batches": 1}, "sampled afresh"),
        ({"limit_train_batches": 5}, "max_steps"),
        ({"limit_test_batches": 0}, "data.test_size"),
        ({"precision": "bf16-mixed"}, "Use 32 or 64"),
        ({"val_check_interval": 2, "check_val_every_n_epoch": 2}, "Keep one"),
    ],
)
def test_an_option_that_cannot_work_is_refused_with_the_way_out(kind, settings, way_out):
    with pytest.raises(antn.InputError, match=way_out):
        fit(make(kind), 1, **settings)


def test_a_schedule_of_accumulation_is_refused_too():
    with pytest.raises(antn.InputError, match="data.batch_size"):
        fit(make(antn.VMC), 1, GradientAccumulationScheduler({0: 2}))


def test_a_launcher_that_would_lose_the_result_is_refused():
    refuse_what_cannot_work(quiet_trainer(strategy=DDPStrategy()))
    with pytest.raises(antn.InputError, match="Use auto or ddp"):
        refuse_what_cannot_work(quiet_trainer(strategy="ddp_spawn"))


@pytest.mark.parametrize(
    "ansatz, optimizer, name",
    [
        ({}, {}, None),
        ({"n_heads": 2}, {}, "ansatz.n_heads"),
        ({"backbone": "window", "dilations": [1, 2]}, {}, "ansatz.dilations"),
        ({"backbone": "transformer", "radius": 2}, {}, "ansatz.radius"),
        ({"backbone": "none", "width": 4, "bond_dim": 1}, {}, "ansatz.width"),
        ({"dmrg_tries": 2}, {}, "ansatz.dmrg_tries"),
        ({"symmetry": antn.Symmetry(average_flip=True)}, {}, "symmetry.average_flip"),
        ({}, {"shift": 0.1}, "optimizer.shift"),
        ({}, {"plain_steps": 5}, "optimizer.plain_steps"),
    ],
)
def test_a_setting_that_is_ignored_draws_a_warning(kind, ansatz, optimizer, name, caplog):
    fit(make(kind, antn.Ansatz(start="random", **ansatz), **optimizer), 0)
    said = [r.getMessage().split()[0] for r in caplog.records if r.levelno >= logging.WARNING]
    assert said == ([name] if name else [])
