import math

import numpy as np
import pytest
import scipy.stats
import torch
from estimators.enumeration import (
    assert_coverage,
    exactly,
    mean,
    near_ground_state,
    repeated_means,
    ring_matrix,
)
from helpers import random_state

from antn_lightning import J1J2, InputError, Lattice
from antn_lightning.estimators import monte_carlo
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Moments, energy_metrics, ratio_of_means, with_error


def test_moments_of_weighted_batches_equal_numpy_on_the_repeated_values():
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=(40, 3, 2)) @ [1, 1j], rng.integers(1, 5, 40)
    moments = Moments(3)
    for part in (slice(7), slice(7, 7), slice(7, 40)):
        moments.update(torch.from_numpy(values[part]), torch.from_numpy(counts[part]))
    result, repeated = moments.compute(), values.repeat(counts, 0)
    np.testing.assert_allclose(result["mean"], repeated.mean(0), rtol=1e-12)
    np.testing.assert_allclose(result["variance"], repeated.var(0, ddof=1), rtol=1e-12)
    error = repeated.real.std(0, ddof=1) / math.sqrt(counts.sum())
    error *= 1 + 2 * scipy.stats.kurtosis(repeated.real).clip(0) / counts.sum()
    np.testing.assert_allclose(result["error"], error, rtol=1e-12)


def test_the_error_of_a_weighted_mean_covers_the_truth_as_often_as_it_should():
    """Draw from a wide Gaussian, and weight it down to a unit one with mean 1."""
    rng, moments, estimates = np.random.default_rng(0), Moments(), []
    for _ in range(400):
        values = 2 * rng.standard_normal(1000)
        moments.reset()
        weights = np.exp(values**2 / 8 - (values - 1) ** 2 / 2)
        moments.update(*map(torch.from_numpy, (values, weights, np.ones(1000))))
        estimates.append(moments.estimate())
    assert_coverage(estimates, 1)
    assert np.mean([e.variance for e in estimates]) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("cast", [lambda m: m, lambda m: m.float(), lambda m: m.to(torch.float32)])
def test_float32_values_accumulate_in_float64(cast):
    values = -250 + 0.01 * torch.randn(10_000, generator=torch.Generator().manual_seed(0))
    moments = cast(Moments())
    moments.update(values)
    assert moments.estimate().mean == pytest.approx(float(values.double().mean()), rel=1e-13)
    assert moments.estimate().variance == pytest.approx(float(values.double().var()), rel=1e-4)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_not_hidden(bad):
    moments = Moments()
    moments.update(torch.tensor([1.0, bad, 2.0]))
    found = moments.estimate()
    assert not any(map(math.isfinite, (found.mean, found.error, found.variance)))


def test_the_v_score_is_measured_from_the_energy_at_infinite_temperature():
    moments = Moments()
    moments.update(torch.tensor([-3.0, -5.0]))
    summary = energy_metrics(moments.estimate(), 4, offset=1.0)
    assert summary["v_score"] == pytest.approx(4 * 2 / 5**2)
    assert (summary["energy_per_site"], summary["energy_error"]) == pytest.approx((-1, 1))


def test_a_value_is_shown_to_the_second_digit_of_its_error():
    assert with_error(-1.876389, 0.00123) == "-1.8764 +- 0.0012"
    assert with_error(math.nan, math.nan) == "nan +- nan"


def test_the_error_of_a_ratio_includes_the_covariance():
    denominator = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
    assert ratio_of_means(3 * denominator, denominator) == pytest.approx((3, 0))


def test_energy_error_bars_cover_the_truth_as_often_as_they_should():
    matrix, operator = ring_matrix(4), J1J2(Lattice(4, "periodic")).operator
    vector = near_ground_state(matrix, 0.3)
    psi, energy = exactly(vector), mean(vector, matrix)
    estimates = repeated_means(psi, operator, 900, 500)
    assert_coverage(estimates, energy)
    variance = mean(vector, matrix @ matrix) - energy**2
    assert np.mean([e.variance for e in estimates]) == pytest.approx(variance, rel=0.02)


def test_pieces_and_ranks_share_out_the_same_samples(monkeypatch):
    psi = random_state(4)

    def sums(n_samples, **ranks):
        return MonteCarlo((3,), **ranks).average(psi, n_samples, lambda psi, x: x, 4).sums

    whole, few = sums(101), sums(2)
    monkeypatch.setattr(monte_carlo, "SAMPLES_AT_ONCE", 16)
    monkeypatch.setattr(monte_carlo, "_VALUES_AT_ONCE", 8)
    assert torch.equal(sums(101), whole)
    assert torch.equal(sum(sums(101, rank=k, n_ranks=3) for k in range(3)), whole)
    assert torch.equal(sum(sums(2, rank=k, n_ranks=3) for k in range(3)), few)


def test_one_sample_has_no_error_bar_and_is_refused():
    with pytest.raises(InputError, match="n_samples = 1"):
        MonteCarlo((0,)).average(random_state(2), 1, lambda psi, x: x, 2)
