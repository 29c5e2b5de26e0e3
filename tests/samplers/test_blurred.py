"""Blurred samples, against the transition matrix that defines them."""

import numpy as np
import pytest
import scipy.stats
from estimators.enumeration import (
    assert_coverage,
    exactly,
    mean,
    near_ground_state,
    repeated_means,
    ring_matrix,
)
from helpers import dense, index_of, kron_matrix, random_state

from antn_lightning import J1J2, Hamiltonian, Lattice
from antn_lightning.amplitudes.blur import BLUR
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.physics.operator import Operator
from antn_lightning.samplers.blurred import UNIFORM

TERMS = [(1, "X0 X1"), (1, "Y0 Y1"), (0.5, "Y2 Z3"), (1.5, "X3"), (2, "Z0 Z2")]


@pytest.mark.parametrize("share", [0, UNIFORM])
def test_samples_and_weights_follow_the_blurred_density(share):
    psi, operator = random_state(4), Operator(4, TERMS)
    p = abs(dense(psi)) ** 2
    moves = BLUR * abs(kron_matrix(4, TERMS[:-1])) / 4
    q = (1 - share) * (p + moves @ p - moves.sum(0) * p) + share / 16
    batch = psi.blurred(operator, may_be_uniform=share > 0).batch((0,), range(20_000))
    index = index_of(batch.x)
    assert scipy.stats.chisquare(batch.counts, 20_000 * q[index]).pvalue > 1e-3
    np.testing.assert_allclose(batch.weights / batch.counts, (p / q)[index], rtol=1e-9)
    np.testing.assert_allclose(batch.values, local_values(psi, operator, batch.x), rtol=1e-9)


@pytest.mark.parametrize("shape", [(2, 3), (5, 6)])
def test_an_operator_that_leaves_the_mask_has_its_mean_and_variance(shape):
    psi = random_state(shape, total_sz=0)
    found = MonteCarlo((0,)).expect(psi, Operator(psi.n_sites, [(1, "X1")]), 400)
    assert found.mean == pytest.approx(0, abs=1e-9) and found.variance == pytest.approx(1, rel=0.4)


def test_error_bars_hold_where_an_amplitude_is_far_too_small():
    matrix, operator = ring_matrix(4), J1J2(Lattice(4, "periodic")).operator
    vector = near_ground_state(matrix, 0.02)
    vector[0b0011] *= 0.02
    vector /= np.linalg.norm(vector)
    psi = exactly(vector)
    estimates = repeated_means(psi, operator, 200, 500)
    assert_coverage(estimates, mean(vector, matrix))
    variance = mean(vector, matrix @ matrix) - mean(vector, matrix) ** 2
    assert np.median([e.variance for e in estimates]) == pytest.approx(variance, rel=0.1)


def test_error_bars_hold_where_all_the_error_lies_on_the_rarest_configurations(monkeypatch):
    model = Hamiltonian(Lattice(6), "ising", j1=0.1, hx=0.5, hz=1)
    matrix = kron_matrix(6, model.operator.terms)
    vector = np.linalg.eigh(matrix)[1][:, 0].real
    vector[np.argsort(abs(vector))[:3]] *= -3
    vector /= np.linalg.norm(vector)

    def covered():
        found = repeated_means(exactly(vector), model.operator, 100, 500)
        return np.mean([abs(e.mean - mean(vector, matrix)) < 2 * e.error for e in found])

    assert covered() > 0.954 - 3.3 * np.sqrt(0.954 * 0.046 / 100)
    monkeypatch.setattr("antn_lightning.samplers.blurred._MOST_LISTED", 0)
    assert covered() < 0.5
