"""The projected and stepped state on charge blocks, against dense vectors."""

import numpy as np
import pytest
import scipy.stats
import torch
from estimators.enumeration import assert_coverage, mean
from helpers import all_configurations, dense, index_of, kron_matrix

from antn_lightning import J1J2, Lattice, Observables, PauliSum, State
from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import expect
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import from_dense

LATTICE, ORDER = Lattice((2, 3)), [0, 3, 4, 1, 2, 5]
H = J1J2(LATTICE, j2=0.5, j1=3)
MATRIX, X = kron_matrix(6, H.operator.terms), all_configurations(6)
MIRROR = [2, 1, 0, 5, 4, 3]


def state_and_projection(is_stepped):
    """Return a state on a noisy ground state, and the projection of that vector."""
    noise = 0.03 * np.random.default_rng(0).standard_normal(64)
    vector = np.linalg.eigh(MATRIX)[1][:, 0].real + noise
    vector /= np.linalg.norm(vector)
    tensors = from_dense(vector.reshape((2,) * 6).transpose(ORDER).ravel())
    network = BlockedMPS.from_mps(ChargedMPS.from_dense_tensors(tensors, ORDER), torch.float64)
    torch.manual_seed(0)
    psi = LargeBondState(network, [(MIRROR, False)], H.operator, is_stepped=is_stepped)
    psi.plain_energy = mean(vector, MATRIX)
    psi.step.calibrate(psi.draw_edges((0,), range(200)).ends[:, 0], 1.0)
    psi.step.head.bias.data[0] = -1
    return psi.requires_grad_(False), (vector + vector[index_of(X[:, MIRROR])]) / 2


def test_without_its_step_the_state_is_the_projection():
    psi, projected = state_and_projection(is_stepped=True)
    np.testing.assert_allclose(dense(psi.without_step()), projected, atol=1e-12)
    stepped = dense(psi)
    assert np.linalg.norm(stepped - projected) > 0.01
    np.testing.assert_allclose(stepped[index_of(X[:, MIRROR])], stepped, atol=1e-12)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_unweighted_samples_pass_a_chi_squared_test_at_one_in_a_thousand(is_stepped):
    state = State(state_and_projection(is_stepped)[0], LATTICE, H)
    expected = 10_000 * abs(state.to_numpy()) ** 2
    counts = np.bincount(index_of(state.sample(10_000, seed=0)), minlength=64)
    common = expected > 5
    scaled = expected[common] * counts[common].sum() / expected[common].sum()
    assert scipy.stats.chisquare(counts[common], scaled).pvalue > 1e-3


@pytest.mark.parametrize("is_stepped", [False, True])
def test_weighted_energies_cover_the_truth_as_often_as_they_should(is_stepped):
    psi, _ = state_and_projection(is_stepped)
    estimates = [expect(psi, H.operator, MonteCarlo((seed,)), 2000) for seed in range(100)]
    assert_coverage(estimates, mean(State(psi, LATTICE, H).to_numpy(), MATRIX))


def test_the_known_energy_of_the_mps_shrinks_the_error_and_a_wrong_one_is_not_used():
    psi, _ = state_and_projection(is_stepped=True)
    psi.step.head.bias.data[0] = -0.02
    truth, known, found = mean(State(psi, LATTICE, H).to_numpy(), MATRIX), psi.plain_energy, []
    for psi.plain_energy in (known, None, known + 1):
        found.append(expect(psi, H.operator, MonteCarlo((0,)), 20_000))
    assert abs(found[0].mean - truth) < 4 * found[0].error < 4 * found[1].error / 1.2
    assert (found[2].mean, found[2].error) == pytest.approx((found[1].mean, found[1].error))


@pytest.mark.parametrize("is_stepped", [False, True])
def test_other_measurements_take_the_weights(is_stepped):
    state = State(state_and_projection(is_stepped)[0], LATTICE, H)
    other = State(state_and_projection(False)[0].without_group(), LATTICE, None)
    vector, terms = state.to_numpy(), [(1, "X0 X4"), (0.5, "Z2")]
    found = state.expect(PauliSum(LATTICE, [f"{c} {string}" for c, string in terms]), seed=0)
    assert abs(found.mean - mean(vector, kron_matrix(6, terms))) < 4 * found.error < 0.1
    found = state.fidelity(other, seed=0)
    assert abs(found.mean - abs(np.vdot(vector, other.to_numpy())) ** 2) < 4 * found.error < 0.02
    entropy = state.measure(Observables(False, renyi="half"), seed=0)["renyi2"]
    purity = (np.linalg.svd(vector.reshape(8, 8), compute_uv=False) ** 4).sum()
    assert abs(entropy["mean"] + np.log(purity)) < 4 * entropy["error"] < 0.2
