"""The Lanczos step on each kind of amplitude, against dense vectors."""

import numpy as np
import pytest
import torch
from estimators.enumeration import assert_coverage, guided_table, mean, repeated_means
from helpers import (
    Table,
    dense,
    follows,
    guided_state,
    kron_matrix,
    moved,
    random_state,
    unit_vector,
)

from antn_lightning import J1J2, Lattice, Observables, PauliSum, State, Symmetry
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import from_dense
from antn_lightning.samplers.rejection import Rejection
from antn_lightning.samplers.streams import draw
from antn_lightning.wavefunction import Wavefunction

LATTICE, ORDER = Lattice((2, 3)), [0, 3, 4, 1, 2, 5]
H = J1J2(LATTICE, j2=0.5, j1=3)
MATRIX = kron_matrix(6, H.operator.terms)
MIRROR = [2, 1, 0, 5, 4, 3]


def with_step(psi, known=None, size=0.1):
    """Return the state after a constant step of this size."""
    with seeded(0):
        phi = psi.with_amplitude(Stepped(psi.base, H.operator, unprojected_energy=known))
    pairs = phi.along(H.operator).pairs((0,), range(200))
    phi.base.step.calibrate(*pairs.samples())
    phi.base.step.head.bias.data[0] = -size
    return phi.requires_grad_(False)


def state_and_projection(is_stepped, is_table=False):
    """Return a state on a noisy ground state, and the projection of that vector."""
    noise = 0.03 * np.random.default_rng(0).standard_normal(64)
    vector = np.linalg.eigh(MATRIX)[1][:, 0].real + noise
    vector /= np.linalg.norm(vector)
    tensors = from_dense(vector.reshape((2,) * 6).transpose(ORDER).ravel())
    mps = BlockedMPS.from_mps(ChargedMPS.from_dense_tensors(tensors, ORDER), torch.float64)
    psi = Wavefunction(Projected(Table(vector) if is_table else mps, [(MIRROR, False)], [1]))
    psi = with_step(psi, mean(vector, MATRIX), size=1) if is_stepped else psi
    return psi, (vector + moved(vector, MIRROR)) / 2


def test_without_its_step_the_state_is_the_projection():
    psi, projected = state_and_projection(is_stepped=True)
    np.testing.assert_allclose(dense(psi.without_step()), projected, atol=1e-12)
    stepped = dense(psi)
    assert np.linalg.norm(stepped - projected) > 0.01
    np.testing.assert_allclose(moved(stepped, MIRROR), stepped, atol=1e-12)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_unweighted_samples_pass_a_chi_squared_test_at_one_in_a_thousand(is_stepped):
    state = State(state_and_projection(is_stepped)[0], LATTICE, H)
    assert follows(state.sample(10_000, seed=0), abs(state.to_numpy()) ** 2)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_weighted_energies_cover_the_truth_as_often_as_they_should(is_stepped):
    psi, _ = state_and_projection(is_stepped, is_table=True)
    estimates = repeated_means(psi, H.operator, 100, 2000)
    assert_coverage(estimates, mean(State(psi, LATTICE, H).to_numpy(), MATRIX))


def test_the_known_energy_of_the_mps_shrinks_the_error_and_a_wrong_one_is_not_used():
    psi, _ = state_and_projection(is_stepped=True, is_table=True)
    psi.base.step.head.bias.data[0] = -0.02
    truth, known, found = mean(unit_vector(psi), MATRIX), psi.base.unprojected_energy, []
    for psi.base.unprojected_energy in (known, None, known + 1):
        found.append(MonteCarlo((0,)).expect(psi, H.operator, 20_000))
    assert abs(found[0].mean - truth) < 4 * found[0].error < 4 * found[1].error / 1.2
    assert (found[2].mean, found[2].error) == pytest.approx((found[1].mean, found[1].error))


@pytest.mark.parametrize("is_stepped", [False, True])
def test_other_measurements_take_the_weights(is_stepped):
    state = State(state_and_projection(is_stepped)[0], LATTICE, H)
    other = State(state_and_projection(False)[0].unprojected(), LATTICE, None)
    vector, terms = state.to_numpy(), [(1, "X0 X4"), (0.5, "Z2")]
    found = state.expect(PauliSum(LATTICE, [f"{c} {string}" for c, string in terms]), seed=0)
    assert abs(found.mean - mean(vector, kron_matrix(6, terms))) < 4 * found.error < 0.1
    found = state.fidelity(other, seed=0)
    assert abs(found.mean - abs(np.vdot(vector, other.to_numpy())) ** 2) < 4 * found.error < 0.02
    entropy = state.measure(Observables(False, renyi="half"), seed=0)["renyi2"]
    purity = (np.linalg.svd(vector.reshape(8, 8), compute_uv=False) ** 4).sum()
    assert abs(entropy["mean"] + np.log(purity)) < 4 * entropy["error"] < 0.2


@pytest.mark.parametrize("kind", ["projected ANTN", "guided network"])
def test_a_step_on_a_network_is_measured_and_sampled_as_its_vector(kind):
    if kind == "projected ANTN":
        symmetry = Symmetry([MIRROR], project=True)
        psi = random_state(LATTICE, n_layers=1, width=4, total_sz=0, symmetry=symmetry)
        assert isinstance(psi.sampler, Rejection)
    else:
        psi = guided_table(LATTICE, guided_state(LATTICE, depth=1, is_complex=True).base)
    phi = with_step(psi, size=0.3)
    before, after = (mean(unit_vector(state), MATRIX) for state in (psi, phi))
    found = MonteCarlo((0,)).expect(phi, H.operator, 1000)
    assert abs(found.mean - after) < 4 * found.error < (before - after) / 2
    other = PauliSum(LATTICE, ["X0 X4", "Y0 Y4"]).operator
    found = MonteCarlo((0,)).expect(phi, other, 3000)
    exact = mean(unit_vector(phi), kron_matrix(6, other.terms))
    assert abs(found.mean - exact) < 4 * found.error < 0.15
    assert follows(draw(phi, (0,), range(300)), abs(dense(phi)) ** 2)


def test_a_rank_without_samples_gets_an_empty_batch():
    phi = state_and_projection(is_stepped=True)[0]
    for source in (phi, phi.along(H.operator), phi.blurred(H.operator), phi.unweighted()):
        batch = source.batch((0,), range(0))
        assert batch.x.shape == (0, 6) and batch.weights.shape == (0,)
