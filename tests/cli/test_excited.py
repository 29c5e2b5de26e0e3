"""orthogonal_to and spectrum, against diagonalisation."""

import csv
import shutil
import signal

import numpy as np
import pytest
import torch
from cli.commands import VMC, arguments, assert_same_run, fit, result, signal_at
from cli.test_ddp import assert_equal_to_rounding, assert_statuses, two_ranks
from helpers import TINY, all_configurations, amplitudes, dot, kron_matrix, scramble
from training.test_gradients import flat, gradient, residuals_of

import antn_lightning as antn
from antn_lightning.cli import main
from antn_lightning.training.starts import levels

H, A = "--model.hamiltonian", "--model.ansatz"
RING = [f"{H}.lattice.shape=6", f"{H}.lattice.boundary=periodic", f"{H}.j2=0.2"]
AUTO = ["--budget=9h", "--trainer.max_steps=20", "--data.test_size=2000"]
MODEL = antn.J1J2(antn.Lattice((2, 3)), j2=0.5)
DOWNS = np.bitwise_count(np.arange(64))

pytestmark = pytest.mark.usefixtures("small_pools", "subruns")


def exact_levels(model, projector=None):
    """Return the levels at Sz = 0, or those of a projector's range."""
    weights, vectors = np.linalg.eigh(np.diag(DOWNS == 3) * 1.0 if projector is None else projector)
    basis = vectors[:, weights > 0.5]
    return np.linalg.eigvalsh(basis.conj().T @ kron_matrix(6, model.operator.terms) @ basis)


def above(*folders):
    return f"--model.orthogonal_to=[{','.join(map(str, folders))}]"


def table(folder):
    return list(csv.DictReader((folder / "spectrum.csv").read_text("utf-8").splitlines()))


def run_spectrum(folder, *overrides, config="conf/auto.yaml"):
    return main(arguments(folder, *overrides, config=config, command="spectrum"))


@pytest.fixture(scope="module")
def ground(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground")
    assert main(arguments(folder, f"{A}.bond_dim=8", command="dmrg")) == 0
    return folder


@pytest.mark.parametrize("project", [False, True])
def test_the_penalty_has_the_gradient_of_the_overlap(unbroken, project):
    symmetry = antn.Symmetry("rotation" if project else "none", project=project)
    ansatz = antn.Ansatz(**TINY, start="random", symmetry=symmetry)
    module = antn.ExcitedVMC([unbroken], MODEL, ansatz).double()
    scramble(module.psi)
    residuals = residuals_of(module, (0,), 100_000)
    vector = amplitudes(module.psi(all_configurations(6)))
    vector = vector / vector.norm()
    overlap = (torch.from_numpy(antn.load(unbroken).to_numpy()).conj() @ vector).abs() ** 2
    energy = (vector.conj() @ torch.from_numpy(kron_matrix(6, MODEL.operator.terms)) @ vector).real
    strength = (residuals.loss - residuals.metrics["energy"]) / residuals.metrics["overlap"]
    parameters = list(module.psi.parameters())
    of_energy = flat(torch.autograd.grad(energy, parameters, retain_graph=True))
    of_penalty = flat(torch.autograd.grad(strength * overlap, parameters))
    assert residuals.metrics["overlap"] == pytest.approx(overlap.item(), abs=0.004)
    missed = gradient(module, residuals) - of_energy - of_penalty
    assert np.linalg.norm(missed) < 0.1 * np.linalg.norm(of_penalty)


def test_training_alone_finds_the_next_level_even_in_joules(tmp_path):
    unit = 1e-23
    scaled = [f"{H}.j1={unit}", f"{H}.j2={unit / 2}", f"{A}.bond_dim=8"]
    assert main(arguments(tmp_path / "ground", *scaled, command="dmrg")) == 0
    training = ["--trainer.max_steps=70", "--lr_halving.steps=[35,50,60]", f"{A}.start=random"]
    fast = ["--model.optimizer.lr=0.05", "--data.batch_size=8000", "--data.test_size=20000"]
    assert fit(tmp_path / "run", *scaled, *training, *fast, above(tmp_path / "ground")) == 0
    found, exact = result(tmp_path / "run"), exact_levels(MODEL)
    assert found["gap"] / unit == pytest.approx(exact[1] - exact[0], rel=0.01)
    assert found["overlaps"][0]["mean"] < 1e-3 and "reference_energy" not in found


@pytest.mark.parametrize("as_mps", [True, False])
@pytest.mark.parametrize("config", [VMC, "conf/auto.yaml"])
def test_dmrg_starts_at_the_next_level(tmp_path, ground, monkeypatch, config, as_mps):
    monkeypatch.setattr(levels, "_DENSE_STATES", 2**16 * as_mps)
    model = [f"{H}.lattice.shape=[2,3]", f"{H}.j2=0.5", f"{A}.bond_dim=8", "--trainer.max_steps=0"]
    assert fit(tmp_path, *model, "--data.test_size=500", above(ground), config=config) == 0
    found, exact = result(tmp_path), exact_levels(MODEL)
    assert found["gap"] == pytest.approx(exact[1] - exact[0], abs=1e-4) and not found["warnings"]
    assert main(["test", f"--ckpt_path={tmp_path}", "--data.test_size=500"]) == 0
    assert main(["report", str(tmp_path)]) == 0
    assert "<dt>Gap</dt>" in (tmp_path / "report/report.html").read_text("utf-8")


def test_an_overlap_that_biases_the_gap_is_measured_and_warned_of(tmp_path, ground):
    start = f"{A}.start=file", f"{A}.start_path={ground / 'mps.npz'}", "--trainer.max_steps=1"
    assert fit(tmp_path, *start, above(ground)) == 0
    (overlap,), warnings = result(tmp_path)["overlaps"], result(tmp_path)["warnings"]
    exact = abs(np.vdot(antn.load(tmp_path).to_numpy(), antn.load(ground).to_numpy())) ** 2
    assert abs(overlap["mean"] - exact) < 4 * overlap["error"] and "overlap with" in warnings[0]


@pytest.mark.parametrize(
    "change, cause",
    [
        (f"{H}.lattice.shape=[2,4]", "another lattice"),
        (f"{H}.lattice.shape=[3,2]", "another lattice"),
        (f"{H}.j2=0.4", "another Hamiltonian"),
        (above("nowhere"), "no checkpoint at nowhere"),
    ],
)
def test_another_model_is_refused_before_any_work(tmp_path, ground, capsys, change, cause):
    assert fit(tmp_path / "run", above(ground), change) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_it_resumes_after_the_saved_state_has_moved_and_two_ranks_equal_one(tmp_path, ground):
    same = "--trainer.precision=64", above(shutil.copytree(ground, tmp_path / "first"))
    assert fit(tmp_path / "whole", *same) == 0  # first, so that all take its DMRG from the cache
    processes = two_ranks(tmp_path, main, arguments(tmp_path / "two", *same))
    assert fit(tmp_path / "run", *same, signal_at(signal.SIGTERM, 3, "overlaps")) == 143
    assert fit(tmp_path / "run", same[0], above(ground)) == 0
    assert_same_run(tmp_path / "run", tmp_path / "whole")
    assert fit(tmp_path / "run", same[0], above(tmp_path / "whole")) == 2
    assert_statuses(processes, [0, 0])
    assert_equal_to_rounding(tmp_path / "two", tmp_path / "whole")


def test_a_spectrum_lists_degenerate_levels_once_each_resumes_and_is_drawn(tmp_path, capsys):
    model = antn.J1J2(antn.Lattice(6, "periodic"), j2=0.2)
    for count in (2, 5):
        budget = f"--budget={count}h"
        assert run_spectrum(tmp_path, *RING, *AUTO, budget, f"--spectrum.levels={count}") == 0
    rows, exact = table(tmp_path), exact_levels(model)
    assert exact[3] == pytest.approx(exact[4])
    assert capsys.readouterr().err.count("of the sector Sz=0, in up to") == 5
    assert [float(row["energy"]) for row in rows] == pytest.approx(exact[:5], abs=1e-4)
    assert [(row["sector"], row["level"]) for row in rows] == [("Sz=0", str(k)) for k in range(5)]
    total = kron_matrix(6, [term for i in range(6) for j in range(6) for term in dot(i, j, 0.25)])
    vectors = np.array([antn.load(tmp_path / row["run"]).to_numpy() for row in rows])
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(5), atol=1e-3)
    spins = [float(row["total_spin_squared"]) for row in rows]
    assert spins == pytest.approx((vectors.conj() @ total @ vectors.T).diagonal().real, abs=1e-4)
    assert main(["report", str(tmp_path)]) == 0 and (tmp_path / "report/levels.pdf").exists()


@pytest.mark.parametrize("config", [VMC, "conf/auto.yaml"])
def test_each_named_sector_gets_its_own_lowest_level(tmp_path, config):
    sectors = "[{momentum: 1}, {total_sz: 1}, {spin_flip: even, momentum: [0]}]"
    more = f"--spectrum.sectors={sectors}", "--spectrum.levels=1", "--trainer.max_steps=0"
    exact = f"{A}.bond_dim=8", "--data.test_size=500"
    assert run_spectrum(tmp_path, *RING, *more, *exact, config=config) == 0
    index, model = np.arange(64), antn.J1J2(antn.Lattice(6, "periodic"), j2=0.2)
    shift, middle = np.eye(64)[(index << 1 | index >> 5) & 63], np.diag(DOWNS == 3)

    def with_momentum(m):
        step = np.exp(-2j * np.pi * m / 6) * shift
        return middle @ sum(np.linalg.matrix_power(step, k) for k in range(6)) / 6

    even = (np.eye(64) + np.eye(64)[::-1]) / 2
    projectors = with_momentum(1), np.diag(DOWNS == 2) * 1.0, even @ with_momentum(0)
    rows, expected = table(tmp_path), [exact_levels(model, p)[0] for p in projectors]
    assert [float(row["energy"]) for row in rows] == pytest.approx(expected, abs=1e-3)
    assert float(rows[1]["total_spin_squared"]) == pytest.approx(2, abs=1e-3)
    vector = antn.load(tmp_path / rows[0]["run"]).to_numpy()
    np.testing.assert_allclose(with_momentum(1) @ vector, vector, atol=1e-4)


def test_a_level_is_found_again_when_the_one_below_it_has_changed(tmp_path, subruns, capsys):
    for steps in (1, 1, 2):
        settings = f"--trainer.max_steps={steps}", f"{A}.start=random"
        assert run_spectrum(tmp_path, *settings, config=VMC) == 0
    assert subruns == ["Sz_0_level0", "Sz_0_level1"] * 2 and (tmp_path / "spectrum.1.csv").exists()
    assert len(list(tmp_path.glob(".earlier/*/run/result.json"))) == 1
    assert run_spectrum(tmp_path, f"{H}.j2=0.1", config=VMC) == 2
    assert "holds other runs" in capsys.readouterr().err


def test_a_sector_with_too_few_levels_repeats_none(tmp_path):
    assert run_spectrum(tmp_path, *RING, *AUTO, "--spectrum.sectors=[{total_sz: 3}]") == 0
    assert [float(row["energy"]) for row in table(tmp_path)] == pytest.approx([7.2])


@pytest.mark.parametrize(
    "sector, cause",
    [
        ("{sz: 1}", "Use one of: total_sz"),
        ("{total_sz: 0.5}", "sector Sz=0.5"),
        ("{total_sz: high}", "Use a number"),
        ("{momentum: 1}", "0 closed directions"),
        ("{character: A1}", "point group of a square"),
        ("{group: point}", "needs its character"),
        ("{total_sz: 1, spin_flip: odd}", "another sector"),
    ],
)
def test_a_bad_sector_is_refused_before_any_work(tmp_path, capsys, sector, cause):
    sectors = f"--spectrum.sectors=[{{total_sz: 0}}, {sector}]"
    assert run_spectrum(tmp_path / "run", sectors, config=VMC) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_the_total_spin_alone_is_that_of_enumeration(unbroken):
    state = antn.load(unbroken)
    total = kron_matrix(6, [term for i in range(6) for j in range(6) for term in dot(i, j, 0.25)])
    found = state.measure(antn.Observables(correlations=False, total_spin=True), 20_000, seed=0)
    exact = np.vdot(state.to_numpy(), total @ state.to_numpy()).real
    spin = found["total_spin_squared"]
    assert abs(spin["mean"] - exact) < 4 * spin["error"] < 0.1 and len(found) == 2
