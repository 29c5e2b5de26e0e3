"""Chances of shots, and simulated shots, against dense rotations."""

import functools
import itertools

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import PAULI, all_configurations, amplitudes, dense, index_of, random_state

from antn_lightning import InputError, Symmetry
from antn_lightning.estimators import shots

X = all_configurations(4)
# Row 0 is the bra of the eigenvalue +1.
BRAS = [np.linalg.eigh(PAULI[letter])[1][:, ::-1].conj().T for letter in "ZXY"]
STATES = {
    "mps": {"backbone": "none", "order": "snake", "sublattice": np.array([1, 0, 0, 1])},
    "real mps": {"backbone": "none", "real": True},
    "network": {"backbone": "transformer", "order": "snake"},
    "masked": {"backbone": "none", "total_sz": 0},
}


def rotation(axes):
    return functools.reduce(np.kron, [BRAS[axis] for axis in axes])


def every_shot():
    bases = list(itertools.product(range(3), repeat=4))
    axes = torch.tensor(bases, dtype=torch.int8).repeat_interleave(16, 0)
    return shots.as_rows(axes, X.repeat(81, 1)), np.vstack([rotation(basis) for basis in bases])


@pytest.mark.parametrize("name", STATES)
def test_every_shot_has_the_chance_of_the_rotated_vector(name, monkeypatch):
    monkeypatch.setattr(shots, "_SITES_BETWEEN_SCALINGS", 3)
    monkeypatch.setattr(shots, "_SPINS_AT_ONCE", 2000)
    monkeypatch.setattr(shots, "_LISTED_SITES", 0)
    psi, (rows, matrix) = random_state((2, 2), **STATES[name]), every_shot()
    assert (psi.as_mps() is not None) == name.endswith("mps")
    expected = np.abs(matrix @ dense(psi)) ** 2
    np.testing.assert_allclose(shots.log_chances(psi, rows).exp(), expected, atol=1e-12)


def test_the_factors_give_the_gradient_of_the_likelihood():
    psi, (rows, matrix) = random_state((2, 2), **STATES["network"]), every_shot()
    weights = torch.from_numpy(np.random.default_rng(0).random(len(rows)))
    likelihood = weights @ (torch.from_numpy(matrix) @ amplitudes(psi(X))).abs().square().log()
    _, x, factors = shots.network_log_chances(psi, rows, weights)
    found, expected = (
        torch.autograd.grad(value, list(psi.parameters()))
        for value in (2 * (factors * psi(x)).real.sum(), likelihood)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", [*STATES, "projected", "written out"])
def test_simulated_shots_pass_a_chi_squared_test(name, monkeypatch):
    monkeypatch.setattr(shots, "MOST_ROTATED", 1 if name == "written out" else 10)
    psi = random_state((2, 2), **STATES.get(name, {"symmetry": Symmetry("point", project=True)}))
    bases, size = [(2, 0, 1, 2), (0, 0, 0, 0), (1, 2, 0, 0)], 10_000
    outcomes = shots.draw_outcomes(psi, torch.tensor(bases, dtype=torch.int8).repeat(size, 1), (0,))
    for k, basis in enumerate(bases):
        chances = np.abs(rotation(basis) @ dense(psi)) ** 2
        counts, held = np.bincount(index_of(outcomes[k::3]), minlength=16), chances > 1e-9
        expected = size * chances[held] / chances[held].sum()
        assert scipy.stats.chisquare(counts[held], expected).pvalue > 1e-3


def test_an_mps_takes_any_basis_on_400_sites_and_a_network_is_refused():
    axes = torch.ones(20, 400, dtype=torch.int8)
    psi = random_state((1, 400), backbone="none", bond_dim=1).float()
    psi.core.set_mps([np.array([0.5**0.5, -(0.5**0.5)]).reshape(1, 2, 1)] * 400)
    assert shots.draw_outcomes(psi, axes, (0,)).all()
    rows = shots.as_rows(2 * axes, axes)
    np.testing.assert_allclose(shots.log_chances(psi, rows), -400 * np.log(2), rtol=1e-5)
    with pytest.raises(InputError, match="The limit is 10 qubits"):
        shots.draw_outcomes(random_state((1, 21)), axes[:, :21], (0,))
