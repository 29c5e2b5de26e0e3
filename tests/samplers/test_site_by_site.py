"""The samples of a pair product, and the error bars of its steps, against enumeration."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.stats
import torch
from amplitudes.pair_states import KINDS, MODEL, random_pairs, sector
from estimators.enumeration import assert_coverage, repeated_means
from helpers import all_configurations, dense, follows, index_of, kron_matrix

from antn_lightning.amplitudes.base import Powers
from antn_lightning.amplitudes.lanczos import Lanczos
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.samplers import conditionals
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.samplers.streams import draw
from antn_lightning.wavefunction import Wavefunction


def chances(psi):
    squares = np.abs(dense(psi)) ** 2
    return squares / squares.sum()


def calibrated(amplitude, **options):
    psi = Wavefunction(amplitude, SiteBySite(MODEL.operator, **options))
    if (weights := psi.samples((9,), range(1000)).weights) is not None:
        psi.sampler.log_norm += weights.mean().log()
    return psi


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_candidates", [1, 3])
def test_weighted_draws_follow_the_state(kind, n_candidates):
    options = {"n_candidates": n_candidates, "network": (conditionals.untrained() + 0.1).tolist()}
    psi, count = calibrated(random_pairs(kind, size=0.15), **options), 8000
    x, weights = psi.samples((0,), range(count))
    shares, expected = (weights / weights.sum()).numpy(), chances(psi)
    found = np.bincount(index_of(x), shares, 256)
    errors = np.bincount(index_of(x), shares**2, 256) ** 0.5
    common = expected > 50 / count
    misses = (found - expected)[common] / errors[common]
    assert scipy.stats.chi2.sf(misses @ misses, common.sum()) > 1e-3
    assert set(index_of(x).tolist()) <= set(sector(psi)[1])


@pytest.mark.parametrize("kind", ["singlet", "spiral"])
def test_the_fitted_network_evens_the_weights_and_keeps_their_mean(kind):
    psi, rng = random_pairs(kind), torch.Generator().manual_seed(0)
    fit, fresh = torch.rand(2, 2000, 8, dtype=torch.float64, generator=rng)
    networks = 0 * conditionals.untrained(), conditionals.fitted(psi, fit, conditionals.untrained())
    plain, corrected = (conditionals.candidates(psi, fresh, n)[1].exp() for n in networks)
    orbitals = psi.orbitals().detach()
    norm = np.linalg.norm(dense(psi)) ** 2 / abs(torch.linalg.det(orbitals.mH @ orbitals))
    assert corrected.var() < plain.var() / 2
    assert abs(corrected.mean() - norm) < 4 * corrected.std() / len(fresh) ** 0.5


@pytest.mark.parametrize("kind", ["magnetised", "spiral"])
def test_long_chains_follow_the_state(kind):
    psi = calibrated(random_pairs(kind, size=0.15), n_sweeps=10)
    x, weights = psi.samples((0,), range(4000))
    assert weights is None
    assert follows(x, chances(psi))


def test_a_sample_depends_on_its_row_alone():
    psi = calibrated(random_pairs("singlet"), n_sweeps=9)
    assert torch.equal(psi.samples((1,), range(40)).x[30:], psi.samples((1,), range(30, 40)).x)


def stepped(coefficients):
    base = random_pairs("singlet", size=0.1)
    norm = np.linalg.norm(dense(base))
    vector, matrix = dense(base) / norm, kron_matrix(8, MODEL.operator.terms)
    energy = np.vdot(vector, matrix @ vector).real
    spread = np.linalg.norm(matrix @ vector - energy * vector)
    phi = Lanczos(base, MODEL.operator, coefficients, energy, spread)
    table = cache(partial(phi.powers_of_base, all_configurations(8)))

    def looked_up(x, count):  # The powers have their own tests, and thousands of repeats are slow.
        return Powers(*(column[..., index_of(x)] for column in table(count)))

    phi.powers_of_base = looked_up
    return calibrated(base, n_candidates=2).with_amplitude(phi), matrix


@pytest.mark.parametrize("coefficients", [[0.8, -0.4], [0.7, -0.5, 0.1]])
def test_the_error_bars_of_the_steps_cover_the_truth_as_often_as_they_should(coefficients):
    psi, matrix = stepped(coefficients)
    vector = dense(psi) / np.linalg.norm(dense(psi))
    estimates = repeated_means(psi, MODEL.operator, 100, 300)
    assert_coverage(estimates, np.vdot(vector, matrix @ vector).real)


def test_plain_samples_follow_the_state_after_a_step():
    psi = stepped([0.8, -0.4])[0]
    psi.sampler.bound, psi.base.bound, psi.bound = 2, 4, 4  # which suffice here, and are quicker
    assert follows(draw(psi, (0,), range(600)), chances(psi))


def test_samples_of_a_projection_follow_it():
    base = random_pairs("collinear", size=0.1)
    psi = calibrated(base).with_amplitude(Projected(base, [([4, 5, 6, 7, 0, 1, 2, 3], True)], [1]))
    assert follows(draw(psi, (0,), range(2000)), chances(psi))
