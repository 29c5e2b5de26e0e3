"""Each reason to distrust a result is named, and a healthy run has none."""

import numpy as np
import pytest
import torch
from cli.commands import fit, result
from helpers import quiet_trainer

from antn_lightning import (
    J1J2,
    VMC,
    Ansatz,
    Hamiltonian,
    Lattice,
    Observables,
    Optimizer,
    SampleDataModule,
)
from antn_lightning.cli import main
from antn_lightning.estimators.statistics import Moments
from antn_lightning.mps.dense import save_mps
from antn_lightning.training import diagnosis


def measured(hamiltonian, **ansatz):
    module = VMC(hamiltonian, Ansatz("none", **ansatz), observables=Observables(False))
    quiet_trainer(barebones=True).test(module, SampleDataModule(test_size=5000), verbose=False)
    return module.result


@pytest.mark.parametrize(
    "hamiltonian, bond",
    [
        (J1J2(Lattice((2, 3)), j2=0.5), 8),
        (J1J2(Lattice((2, 4)), j2=0.5), 4),
        (Hamiltonian(Lattice(8), "ising", hx=0.05), 1),
        (Hamiltonian(Lattice(8), "ising"), 1),
    ],
)
def test_exact_approximate_and_nearly_classical_states_have_no_warning(hamiltonian, bond):
    assert measured(hamiltonian, bond_dim=bond)["warnings"] == []


def test_a_collapsed_state_has_its_true_variance_and_a_warning(tmp_path, caplog):
    save_mps(tmp_path / "neel.npz", [np.eye(2)[k % 2].reshape(1, 2, 1) for k in range(6)])
    found = measured(
        J1J2(Lattice(6)), bond_dim=1, start="file", start_path=str(tmp_path / "neel.npz")
    )
    assert found["variance"] == pytest.approx(5 * 2**2, rel=0.1)
    assert any(
        "collapsed" in sentence and sentence in caplog.text for sentence in found["warnings"]
    )


@pytest.mark.parametrize("blur", [False, True])
def test_training_that_cannot_see_the_variance_is_named_and_blur_lets_it(blur):
    ansatz = Ansatz(n_layers=1, width=4, bond_dim=2, construction="scaled")
    hamiltonian = Hamiltonian(Lattice((3, 4)), "xxz", delta=4)
    module = VMC(hamiltonian, ansatz, Optimizer(lr=1e-4, blur=blur), Observables(False))
    trainer, data = quiet_trainer(max_steps=2, barebones=True), SampleDataModule(500, 2000)
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    assert any("optimizer.blur" in sentence for sentence in module.result["warnings"]) != blur


def test_a_wrecked_start_is_named_at_the_terminal_in_the_result_and_in_the_report(tmp_path, capsys):
    assert fit(tmp_path, "--model.optimizer.lr=0.5", "--trainer.max_steps=2") == 0
    (sentence,) = [s for s in result(tmp_path)["warnings"] if "above that of its start" in s]
    assert capsys.readouterr().err.count(f"warning: {sentence}") == 1
    assert main(["report", str(tmp_path)]) == 0
    for name in ("report.html", "results.csv"):
        assert sentence in (tmp_path / "report" / name).read_text("utf-8")


@pytest.mark.parametrize("energy, count", [(-10.004, 0), (-10.006, 1)])
def test_five_errors_below_an_exact_energy_is_too_low(energy, count):
    found = {"energy": energy, "energy_error": 1e-3, "reference_energy": -10}
    assert len(list(diagnosis.out_of_bounds(found | {"reference_kind": "exact"}, {}, 0))) == count
    assert not list(diagnosis.out_of_bounds(found | {"reference_kind": "upper bound"}, {}, 0))


@pytest.mark.parametrize(
    "slope, skips, words", [(0, 0, []), (1e-5, 2, []), (0.01, 0, ["falling"]), (0, 20, ["skipped"])]
)
def test_the_history_tells_a_fall_from_noise_and_survives_a_resume(slope, skips, words):
    history, noise = diagnosis.History(), 0.02 * np.random.default_rng(0).standard_normal(200)
    for step in range(200):
        history.add(step, noise[step] - slope * step, {}, step < skips)
        history = diagnosis.History(history.state_dict())
    found = list(history.warnings(200, "energy", fast_fall=0.01))
    assert len(found) == len(words) and all(w in s for w, s in zip(words, found, strict=True))


@pytest.mark.parametrize("outlier, count", [(0, 0), (100, 1)])
def test_one_sample_that_carries_the_mean_is_noticed_and_widens_the_error(outlier, count):
    values = 1e4 + torch.randn(1000, generator=torch.Generator().manual_seed(0)).double()
    values[500] += outlier
    moments = Moments()
    for part in values.split(300):
        moments.update(part)
    assert len(list(diagnosis.few_samples(moments))) == count
    away = values - values.mean()
    excess = float(away.pow(4).mean() / away.square().mean() ** 2 - 3)
    expected = float(values.std()) / 1000**0.5 * (1 + 2 * max(excess, 0) / 1000)
    assert float(moments.compute()["error"]) == pytest.approx(expected, rel=1e-5)
