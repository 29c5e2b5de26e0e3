"""The modules under a Trainer that a user builds by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import all_configurations, dense, kron_matrix, quiet_trainer
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import MPSAccelerator

import antn_lightning as antn
from antn_lightning.estimators.statistics import Moments
from antn_lightning.progress import tracked
from antn_lightning.runs import progress_bar
from antn_lightning.samplers.streams import Stream
from antn_lightning.training.budget.data import BudgetDataModule
from antn_lightning.training.budget.fits import Deadline
from antn_lightning.training.trainer.runner import SafeRunner


def tiny(objective="vmc", optimizer="adam", lr=0.01, **ansatz):
    ansatz = antn.Ansatz(bond_dim=2, n_layers=1, width=4, n_heads=2, start="random", **ansatz)
    settings = antn.Optimizer(optimizer, lr)
    if objective == "vmc":
        extras = antn.Observables(dimer=True, renyi="half", lanczos_samples=16)
        return antn.VMC(antn.J1J2(antn.Lattice((2, 2)), j2=0.2), ansatz, settings, extras, seed=0)
    return antn.StateLearning(antn.Target("circuit", 4, 2), ansatz, settings, objective, seed=0)


def test_every_batch_comes_from_the_current_weights():
    matches, stale = [], {}

    def are_equal(a, b):
        return all(map(torch.equal, a[:3], b[:3]))

    class Redraw(Callback):
        def on_train_batch_start(self, trainer, module, batch, _):
            step = trainer.global_step
            now, stale[step + 1] = (
                module.psi.batch((0, Stream.TRAIN, k), range(500)) for k in (step, step + 1)
            )
            matches.append((are_equal(batch, now), step > 0 and are_equal(batch, stale[step])))

    quiet_trainer(max_steps=5, callbacks=[Redraw()]).fit(tiny(lr=0.1), antn.SampleDataModule(500))
    assert matches == [(True, False)] * 5


@pytest.mark.parametrize(
    "settings",
    [
        {"symmetry": antn.Symmetry("point", spin_flip="auto"), "marshall": True},
        {"optimizer": "sr", "backbone": "transformer", "construction": "blockwise"},
        {"optimizer": "sr", "backbone": "window", "construction": "shared"},
        {"optimizer": "sr", "symmetry": antn.Symmetry("point", project=True)},
        {"objective": "exact", "backbone": "transformer"},
        {"objective": "target"},
        {"objective": "model", "optimizer": "sr"},
    ],
)
def test_no_tensor_is_made_on_the_default_device_and_inference_mode_works(monkeypatch, settings):
    """A tensor that ignores its inputs' device lands on meta here, as on the CPU in a GPU run."""
    in_inference_mode, make = [], Moments.__init__

    def make_on_the_cpu(*args, **kwargs):  # a metric is made first and moved afterwards
        with torch.device("cpu"):
            make(*args, **kwargs)

    monkeypatch.setattr(Moments, "__init__", make_on_the_cpu)

    class Default(Callback):
        def __init__(self, device):
            self.device = device

        def on_train_start(self, *_):
            torch.set_default_device(self.device)

        def on_test_batch_start(self, *_):
            in_inference_mode.append(torch.is_inference_mode_enabled())

    results = []
    for device in (None, "meta"):
        module, data = tiny(**settings), antn.SampleDataModule(20, 20)
        module.log_dict = lambda *_, **__: None  # Lightning's own sums use the default device
        trainer = quiet_trainer(max_steps=2, callbacks=[Default(device)])
        try:
            trainer.fit(module, data)
            trainer.test(module, data, verbose=False)
        finally:
            torch.set_default_device(None)
        results.append(module.result | {"training_seconds": 0})
    assert results[0] == results[1] and in_inference_mode == [True, True]


def test_tf32_is_off_while_training():
    torch.backends.cudnn.allow_tf32 = True
    torch.set_float32_matmul_precision("medium")
    quiet_trainer(max_steps=1).fit(tiny(), antn.SampleDataModule(4))
    assert not torch.backends.cudnn.allow_tf32
    assert torch.get_float32_matmul_precision() == "highest"


def test_a_trainer_that_picks_apples_gpu_is_told_what_to_do(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True
    )
    trainer = quiet_trainer(accelerator="auto", max_steps=1)
    assert trainer.strategy.root_device.type == "mps"
    with pytest.raises(antn.InputError, match=r'no float64.*Trainer\(accelerator="cpu"\)'):
        trainer.fit(tiny(), antn.SampleDataModule(4))


def test_a_real_ansatz_is_refused_where_it_would_drop_imaginary_parts(tmp_path):
    twisted = antn.PauliSum(antn.Lattice(2), ["X0 Y1"])
    with pytest.raises(antn.InputError, match="complex elements"):
        antn.VMC(twisted, antn.Ansatz(real=True))
    np.save(tmp_path / "state.npy", np.array([1, 1j, 1, -1]))
    module = antn.StateLearning(
        antn.Target("file", path=str(tmp_path / "state.npy")), antn.Ansatz(real=True)
    )
    with pytest.raises(antn.InputError, match="complex tensors"):
        module.prepare()


@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_a_product_start_gets_its_signs_from_the_marshall_rule(order):
    ansatz = antn.Ansatz(bond_dim=2, start="product", marshall=True, total_sz=None, order=order)
    module = antn.VMC(antn.J1J2(antn.Lattice((2, 3))), ansatz).double()
    module.prepare()
    x = all_configurations(6).numpy()
    ratios = (dense(module.psi) / (-1.0) ** x[:, [0, 2, 4]].sum(1))[x.sum(1) == 3]
    np.testing.assert_allclose(ratios * np.sign(ratios[0].real), 1 / 8, atol=1e-12)


def marshall_network(shape, symmetry, **optimizer):
    ansatz = antn.Ansatz(
        "window", "shared", 1, start="product", marshall=True, real=True, symmetry=symmetry
    )
    settings = antn.Optimizer("sr", 0.02, mps_lr_scale=0, shift=0.1, **optimizer)
    return antn.VMC(antn.J1J2(antn.Lattice(shape)), ansatz, settings, seed=0)


@pytest.mark.parametrize("shape", [(2, 2), (2, 3)])
def test_a_marshall_network_finds_the_heisenberg_ground_state_and_its_sector(shape):
    module = marshall_network(shape, antn.Symmetry("point", spin_flip="auto"))
    quiet_trainer(max_steps=20, barebones=True).fit(module, antn.SampleDataModule(500))
    exact = np.linalg.eigh(kron_matrix(module.lattice.n_sites, module.operator.terms))[1][:, 0]
    assert abs(np.vdot(exact, dense(module.psi))) ** 2 > 0.999


def test_a_sector_that_fixed_marshall_signs_cannot_have_is_refused():
    with pytest.raises(antn.InputError, match="keeps the Marshall signs"):
        marshall_network((2, 2), antn.Symmetry("point", "B1")).prepare()


def test_plain_steps_train_the_bare_network_and_the_state_keeps_its_group():
    def trained(symmetry, steps, **optimizer):
        module = marshall_network((3, 4), symmetry, **optimizer)
        quiet_trainer(max_steps=steps, barebones=True).fit(module, antn.SampleDataModule(50))
        return module.psi

    def have_equal_weights(a, b):
        return all(map(torch.equal, a.parameters(), b.parameters()))

    late = trained(antn.Symmetry("point"), 2, plain_steps=2)
    assert have_equal_weights(late, trained(antn.Symmetry(), 2))
    longer = trained(antn.Symmetry("point"), 3, plain_steps=2)
    assert not have_equal_weights(longer, trained(antn.Symmetry(), 3))
    moduli = abs(dense(late)).reshape((2,) * 12)
    mirrored = moduli.transpose(np.arange(12).reshape(3, 4)[::-1].ravel())
    np.testing.assert_allclose(mirrored, moduli, atol=1e-7)


def test_the_forecast_counts_the_dearer_steps_after_the_plain_ones(monkeypatch, caplog):
    module = marshall_network((2, 2), antn.Symmetry("point"), plain_steps=4)
    monkeypatch.setattr(progress_bar, "time", SimpleNamespace(monotonic=lambda: 20 * module.steps))
    caplog.set_level("INFO", "antn_lightning")
    trainer = quiet_trainer(max_steps=10, callbacks=[progress_bar.ProgressBar()])
    trainer.fit(module, antn.SampleDataModule(8))
    # After the first step, three more of 20 s and six of 8 x 20 s.
    assert "20 seconds now and 3 minutes with the symmetry, so 17 minutes remain" in caplog.text


@pytest.mark.parametrize(("deadline", "percent"), [(math.inf, 1), (132, 50)])
def test_a_measurement_is_forecast_by_its_deadline_or_apart_from_its_slow_sampling(
    monkeypatch, caplog, deadline, percent
):
    clock, bar = [0], progress_bar.ProgressBar()
    monkeypatch.setattr(progress_bar, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    caplog.set_level("INFO", "antn_lightning")
    trainer = SimpleNamespace(
        validating=False, sanity_checking=False, training=False, testing=True, num_test_batches=[10]
    )
    trainer.datamodule = BudgetDataModule()
    trainer.datamodule.test_seconds = deadline
    bar.setup(trainer, None, "test")
    bar.on_test_epoch_start(trainer, None)
    for clock[0], phase, done in (
        (0, "sampling", 0),
        (60, "local values", 0),
        (66, "local values", 0.1),
    ):
        bar.on_progress(phase, done)
    assert round(100 * bar._bar.n / bar._bar.total) == percent
    bar.on_test_end()
    # Ten batches of 60 s + 60 s, less 66 s.
    assert ("about 19 minutes more" in caplog.text) == (deadline == math.inf)


def test_a_phase_reports_the_share_of_its_work():
    seen, runner = [], SafeRunner()
    listener = SimpleNamespace(on_progress=lambda *report: seen.append(report))
    runner.connect(SimpleNamespace(callbacks=[listener]), None)
    with runner.phase("gradient"):
        list(tracked(range(2)))
    assert seen == [("gradient", 0), ("gradient", 0.5)]


def test_the_bar_of_a_timed_fit_moves_by_the_clock_and_the_fit_ends_with_it():
    module, bar, seen = tiny(), progress_bar.ProgressBar(), []

    class Watch(Callback):
        def on_train_batch_end(self, *_):
            seen.append(bar._bar.n / bar._bar.total)

    callbacks = [Deadline(lambda: 4 * module.steps / 10), bar, Watch()]
    quiet_trainer(max_epochs=-1, callbacks=callbacks).fit(module, antn.SampleDataModule(4))
    assert seen == pytest.approx([0.4, 0.8, 1])
