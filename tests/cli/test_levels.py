"""Spectra in which a level is easily skipped or repeated, and a spectrum's time and processes."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from cli.commands import FIXTURES, PATIENCE, ROOT, fit, result
from cli.test_excited import H, run_spectrum, table

from antn_lightning.training.budget import dmrg

sys.path.append(str(ROOT / "benchmarks"))
import random_models  # noqa: E402

LONG = "--budget=9h", "--data.test_size=500"
RING = f"{H}.j2=0.5", f"{H}.lattice.shape=8", f"{H}.lattice.boundary=periodic"
TORUS = f"{H}.lattice={{shape: [3, 4], geometry: triangular, boundary: periodic}}"

pytestmark = pytest.mark.usefixtures("small_pools")


def from_file(name):
    path = FIXTURES / "levels" / name
    given = (
        [f"{H}.edges={path}"] if path.suffix == ".csv" else [f"{H}.terms={path}", f"{H}.kind=pauli"]
    )
    return f"{H}.lattice.shape=auto", *given


def column(folder, name="energy"):
    return [float(row[name]) for row in table(folder)]


def sectors(*values):
    return f"--spectrum.sectors=[{', '.join(f'{{total_sz: {sz}}}' for sz in values)}]"


@pytest.mark.parametrize("method", ["diagonalising", "budgets_sweep"])
@pytest.mark.parametrize(
    "model, name, expected",
    [
        (from_file("ladder_5.csv"), "energy", [-18, -17.383005]),
        (from_file("dimers.csv"), "energy", [-18, -14, -13.6, -13.2]),
        (from_file("glass.txt"), "gap", [0, 0.459624]),
        (from_file("classical.txt"), "energy", [-12, -9.4, -9.4]),
        ((*RING, "--spectrum.sectors=[{total_sz: 0, momentum: 0}]"), "energy", [-12, -8]),
    ],
    ids=["ladder", "dimers", "glass", "classical", "momentum"],
)
def test_no_level_is_skipped_or_repeated(tmp_path, request, method, model, name, expected):
    request.getfixturevalue(method)
    count = len(expected)
    assert run_spectrum(tmp_path, *model, f"--spectrum.levels={count}", *LONG[1:]) == 0
    assert column(tmp_path, name) == pytest.approx(expected, abs=2e-5)
    assert not any(row["warnings"] for row in table(tmp_path))
    plan = result(tmp_path / table(tmp_path)[-1]["run"])["plan"]
    assert (plan["dmrg_ended_by"] == "diagonalisation") == (method == "diagonalising")


def test_the_smallest_sectors_run_first_and_leave_their_time(tmp_path, monkeypatch, diagonalising):
    exact, swept, command = tmp_path / "a", tmp_path / "b", (TORUS, "--spectrum.levels=1", *LONG)
    assert run_spectrum(exact, *command, sectors(*range(7))) == 0
    assert column(exact, "gap")[1] == pytest.approx(3.19103, abs=2e-5)
    budgets = [result(exact / row["run"])["budget_seconds"] for row in table(exact)]
    assert budgets == pytest.approx([9 * 3600 / (k + 1) for k in range(7)], rel=0.05)
    monkeypatch.setattr("antn_lightning.physics.exact.MAX_STATES", 0)
    assert run_spectrum(swept, *command, sectors(1)) == 0
    assert column(swept)[0] - column(exact)[0] == pytest.approx(3.19103, abs=2e-5)


def test_the_next_level_of_a_ladder_of_singlets_may_be_all_triplets(tmp_path, monkeypatch):
    monkeypatch.setattr(dmrg, "starts_to_agree", lambda _: 4)
    model = random_models.model_of(1290)
    rows = random_models.found_levels("spectrum", model, tmp_path, "--seed_everything=1290")
    expected = random_models.exact_levels(model, {})
    assert [float(row["energy"]) for row in rows] == pytest.approx(expected)


def test_a_list_is_repaired_when_a_later_level_lies_below_an_earlier_one(
    tmp_path, monkeypatch, diagonalising
):
    def trapped(module, seconds, lower, real=dmrg.lowest):
        """The first search ends in the third level."""
        for _ in range(2 * (not lower)):
            lower = [*lower, real(module, seconds, lower=lower).mps]
        return real(module, seconds, lower=lower)

    monkeypatch.setattr(dmrg, "lowest", trapped)
    assert run_spectrum(tmp_path, *from_file("dimers.csv"), *LONG) == 0
    assert column(tmp_path) == pytest.approx([-18, -14])
    assert [(row["run"][-1], row["warnings"]) for row in table(tmp_path)] == [("1", ""), ("2", "")]


def test_a_level_that_the_time_has_ended_warns_and_gets_what_is_left(tmp_path, monkeypatch):
    def hurried(module, seconds, lower, real=dmrg.lowest):
        budgets.append(module.budget.seconds)
        return real(module, seconds * (module.space.total_sz == 0), lower=lower)

    budgets, command = [], (*RING, sectors(0, 1), "--spectrum.levels=1", "--trainer.max_steps=0")
    monkeypatch.setattr(dmrg, "lowest", hurried)
    for _ in range(2):  # The same command again has nothing to do.
        assert run_spectrum(tmp_path, *command, *LONG) == 0
    assert np.array(budgets) / 3600 == pytest.approx([4.5, 9, 9], rel=0.05)
    assert ["not converged" in row["warnings"] for row in table(tmp_path)] == [False, True]


def test_a_symmetry_sector_ends_with_its_states(tmp_path, diagonalising, capsys):
    assert run_spectrum(tmp_path, *RING, "--spectrum.sectors=[{total_sz: 3, momentum: 2}]") == 0
    assert column(tmp_path) == pytest.approx([12 - 4 * (1 - 0) - 2 * (1 + 1)])  # one magnon
    assert "gave only 1 levels" in capsys.readouterr().err


def test_fit_reaches_the_momentum_of_a_ring_without_climbing(tmp_path, capsys):
    sector = "--model.ansatz={total_sz: 3, symmetry: {group: translation, character: [1]}}"
    assert fit(tmp_path, *RING, *LONG, sector, config="conf/auto.yaml") == 0
    assert result(tmp_path)["energy"] == pytest.approx(12)  # the highest of the eight magnons
    assert capsys.readouterr().err.count("DMRG level at") <= 3 and not result(tmp_path)["warnings"]


def test_a_budget_too_short_for_its_levels_is_refused(tmp_path, capsys):
    assert run_spectrum(tmp_path, "--budget=60s", "--spectrum.levels=9") == 2
    assert "too short for 9 levels" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="no sessions")
def test_a_child_ends_when_its_command_is_killed(tmp_path):
    child = "from antn_lightning.launch import *; end_with_parent(); print(flush=True); input()"
    parent = (
        "import os, subprocess, sys; from antn_lightning.launch import PARENT\n"
        "os.environ[PARENT] = str(os.getpid())\n"
        f"subprocess.run([sys.executable, '-c', {child!r}], start_new_session=True)"
    )
    read, write = os.pipe()  # The child waits on it for as long as it lives.
    with subprocess.Popen(
        [sys.executable, "-c", parent], stdin=read, stdout=subprocess.PIPE
    ) as run:
        try:
            run.stdout.readline()
            run.send_signal(signal.SIGKILL)
            assert run.communicate(timeout=PATIENCE)[0] == b""  # once the child has closed it too
        finally:
            os.close(write)
            os.close(read)


@pytest.mark.parametrize("seed", [17, 23])
def test_a_slice_of_the_random_models_is_right(seed):
    record = random_models.judged(seed, seconds=100)
    for command in ("fit", "spectrum"):
        assert record[command]["is_right"] and not record[command]["warns"], record
