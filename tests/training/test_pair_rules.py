"""The rules that choose a pair product's sampler and its Lanczos steps."""

import numpy as np
import pytest
import torch
from amplitudes.pair_states import random_pairs, sector

from antn_lightning.training.budget.lanczos import lowest
from antn_lightning.training.budget.pair_sampler import Survey, forgets, sampler_for
from antn_lightning.training.optimizers.spring import Spring
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction

GOOD = Survey(
    0.25, 250, 0.0, draw_seconds=1e-3, n_sweeps=16, has_converged=True, chain_seconds=2e-3
)


@pytest.mark.parametrize(
    "change, sample_seconds, expected",
    [
        ({}, 1e-3, (3, 0)),
        ({}, 0.1, (17, 0)),
        ({"share": 0.05}, 1e-3, (1, 16)),
        ({"share": 0.05}, 0.1, (32, 0)),
        ({"share": 0.05, "has_converged": False}, 1e-3, (19, 0)),
        ({"n_effective": 10}, 0.1, (1, 16)),
    ],
)
def test_draws_are_exact_unless_that_costs_too_much(change, sample_seconds, expected):
    assert sampler_for(GOOD._replace(**change), sample_seconds) == expected


def test_chains_that_drift_or_remember_have_not_converged():
    before, noise = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 500)))
    assert forgets(before, noise)
    assert not forgets(before, noise + 0.3)
    assert not forgets(before, 0.6 * before + 0.8 * noise)
    assert not forgets(before, noise.index_fill(0, torch.tensor(0), -torch.inf))


@pytest.mark.parametrize("n_levels, n_steps", [(3, 2), (2, 1), (1, 0)])
def test_steps_reach_the_lowest_level_of_a_state_that_holds_no_more(n_levels, n_steps):
    levels = torch.tensor([-0.2, 0.5, 1.5])[:n_levels].double().repeat(4)
    coefficients, energy, error = lowest(torch.stack([levels**k + 0j for k in range(4)]))
    assert len(coefficients) == n_steps + 1
    assert energy == pytest.approx(-0.2) and error < 1e-6


def test_a_sample_next_to_a_node_does_not_throw_the_natural_gradient():
    """Blurring draws such samples. Their derivatives are huge, and their weights tiny."""

    def direction(size):
        def derivatives(x, parameters):
            found = real(x, parameters)
            found[0][0] *= size
            return found

        psi.derivatives, spring = derivatives, Spring([{"params": [psi.change]}], 0.1, 0.01, 0, 1)
        weights = torch.ones(len(x)).double().index_fill(0, torch.tensor(0), 1e-20)
        spring.find_direction(
            Wavefunction(psi), x, weights / weights.sum(), residuals, SafeRunner()
        )
        return psi.change.grad

    psi = random_pairs("singlet").float()
    psi.recentre()
    psi.jastrow.requires_grad_(False)
    x, real = sector(psi)[0], psi.derivatives
    residuals = torch.from_numpy(np.random.default_rng(0).normal(size=len(x)))
    np.testing.assert_allclose(direction(1e6), direction(1), atol=1e-2)
