"""A budget finds the lowest state of its sector, or says why it may not have."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from cli.commands import fit, result
from cli.test_budget import H, energy_and_matrix
from mps.test_search import ladder, ladder_edges

from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.results import DMRGResult
from antn_lightning.physics.space import Space
from antn_lightning.training.budget import dmrg, race

LADDER = f"{H}={{lattice: {{shape: auto}}, edges: {ladder_edges(4, 1.5)}}}"


def auto(folder, *overrides):
    settings = "--budget=1h", "--data.test_size=200", "--model.ansatz.backbone=none"
    assert fit(folder, *settings, *overrides, config="conf/auto.yaml") == 0
    return result(folder)


def test_a_small_model_gets_its_exact_state(tmp_path, diagonalising):
    found = auto(tmp_path, LADDER)
    energies = found["energy"], found["reference_energy"], energy_and_matrix(tmp_path)[0]
    assert energies == pytest.approx([-18] * 3) and not found["warnings"]
    assert (found["plan"]["dmrg_ended_by"], found["plan"]["bond_dim"]) == ("diagonalisation", 2)


def test_the_state_and_the_reference_have_the_momentum_that_was_asked_for(tmp_path, diagonalising):
    ring = f"{H}={{lattice: {{shape: 10, boundary: periodic}}}}"
    found = auto(tmp_path, ring, "--model.ansatz.symmetry={group: translation, character: [1]}")
    energies = found["energy"], found["reference_energy"], energy_and_matrix(tmp_path)[0]
    assert energies == pytest.approx([-16.368829] * 3) and not found["warnings"]


def test_a_field_picks_its_sector(tmp_path, diagonalising):
    lattice = "{shape: [3, 6], geometry: triangular, boundary: periodic}"
    found = auto(tmp_path, f"{H}={{lattice: {lattice}, kind: xxz, hz: 5}}")
    assert found["energy"] == pytest.approx(-60.476, abs=5e-4)
    assert found["plan"]["charge"] == "Sz = 4" and not found["warnings"]


def test_without_diagonalisation_it_ends_once_enough_starts_agree(tmp_path, searching):
    found = auto(tmp_path, LADDER, "--budget=5m")
    assert found["energy"] == pytest.approx(-18) and not found["warnings"]
    assert found["plan"]["dmrg_starts"] > found["plan"]["dmrg_agreeing_starts"] >= 6
    assert dmrg.starts_to_agree(3600) > dmrg.starts_to_agree(1800) > dmrg.starts_to_agree(1) == 6


def test_an_eigenstate_seen_once_gets_the_time_of_the_later_stages(tmp_path, monkeypatch):
    def lowest(module, seconds, **options):
        given.append(seconds)
        return real(module, seconds * len(given), n_candidates=len(given), **options)

    real, given = dmrg.lowest, []
    monkeypatch.setattr(dmrg, "lowest", lowest)
    found = auto(tmp_path, LADDER, "--seed_everything=7")
    assert len(given) == 2 and found["plan"]["dmrg_agreeing_starts"] == 2 and not found["warnings"]


def test_the_probe_of_a_race_goes_on_until_it_is_below_a_product_of_dimers(monkeypatch):
    def lowest(module, seconds):
        return SimpleNamespace(energy=-18.0 if seconds > 5 else -14.0, converged=False)

    monkeypatch.setattr(dmrg, "lowest", lowest)
    for rung, seconds, sz, energy in (
        (1.5, 60, 0, -18),
        (1.5, 6, 0, -14),
        (1.0, 60, 0, -14),
        (1.5, 60, 1, -14),
    ):
        module = SimpleNamespace(operator=ladder(4, rung), space=Space(8, total_sz=sz))
        module.budget = SimpleNamespace(dmrg_seconds=seconds)
        assert race._past_dimers(module, 1).energy == energy


def test_a_run_that_its_bond_ends_says_so(tmp_path, diagonalising):
    found = auto(tmp_path, f"{H}.lattice.shape=[3,4]", "--model.ansatz.bond_dim=4")
    assert found["plan"]["dmrg_ended_by"] == "cap" and not found["plan"]["dmrg_converged"]
    assert "ended by ansatz.bond_dim at bond 4" in found["warnings"][0]


HISTORY = tuple((float(k), 1, -18.0) for k in range(9))
FALLING = ((0.0, 0, -16.0), *HISTORY)
EXACT = {"variance": 0.0, "converged": True}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (EXACT | {"n_starts": 3, "n_agreeing": 2}, None),
        (EXACT, "only once in 1 start,"),
        (EXACT | {"n_starts": 3, "n_agreeing": 2, "has_rival": True}, "still falling"),
        (EXACT | {"n_agreeing": 2, "sector_is_settled": False}, "which sector"),
        ({"n_starts": 2}, None),
        ({"n_starts": 9}, "only once in 9 starts"),
        ({"history": HISTORY[:1]}, "ended in sweep 1"),
        ({"history": FALLING, "variance": 1.0}, "falling fast"),
        ({"history": FALLING, "variance": 1e-9, "n_starts": 2, "n_agreeing": 2}, None),
        ({"limited_by": "memory"}, "more memory"),
        ({"limited_by": "cap", "variance": 0.05}, None),
    ],
)
def test_each_doubt_has_its_warning(changes, words):
    mps = ChargedMPS.uncharged([np.eye(2)[0].reshape(1, 2, 1)] * 8, np.arange(8))
    found = DMRGResult(mps, -18.0, 1.0, history=HISTORY, sector_is_settled=True)
    sentences = dmrg.warnings(SimpleNamespace(operator=ladder(4, 1.5)), replace(found, **changes))
    assert [words in sentence for sentence in sentences] == [True] * bool(words)
