import numpy as np
import pytest
from estimators.enumeration import (
    Enumeration,
    assert_coverage,
    exactly,
    mean,
    near_ground_state,
    ring_matrix,
)
from helpers import dense, kron_matrix, random_state

from antn_lightning import J1J2, Lattice, Symmetry
from antn_lightning.estimators import lanczos
from antn_lightning.estimators.lanczos import lanczos_energy
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import shifted
from antn_lightning.physics.operator import Operator

RING = J1J2(Lattice(6, "periodic")).operator
SMALL_RING = J1J2(Lattice(4, "periodic")).operator


def one_step(vector, matrix, support=True):
    basis = np.linalg.qr(np.stack([vector, support * (matrix @ vector)], 1))[0]
    return np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0]


@pytest.mark.parametrize("total_sz", [None, 0])
@pytest.mark.parametrize("scale", [1, 1e-8])
def test_the_energy_is_the_lowest_in_the_span_of_psi_and_h_psi(total_sz, scale):
    terms = [(scale * c, s) for c, s in [*RING.terms, (0.4, "X0 Y3"), (-0.4, "Y0 X3")]]
    psi, matrix = random_state(6, total_sz=total_sz), kron_matrix(6, terms)
    guess = mean(dense(psi), matrix) + 0.3 * scale
    found = lanczos_energy(psi, Operator(6, terms), guess, Enumeration(psi), 8)
    assert found.mean / scale == pytest.approx(one_step(dense(psi), matrix) / scale, abs=1e-9)


def test_the_step_stays_where_psi_is_not_zero():
    terms = [*RING.terms, (0.8, "X2")]
    psi, matrix = random_state(6, total_sz=0), kron_matrix(6, terms)
    vector = dense(psi)
    found = lanczos_energy(psi, Operator(6, terms), 0.0, Enumeration(psi), 8)
    assert found.mean == pytest.approx(one_step(vector, matrix, vector != 0), abs=1e-9)


def test_an_eigenstate_keeps_its_energy():
    energies, vectors = np.linalg.eigh(ring_matrix(6))
    found = lanczos_energy(exactly(vectors[:, 0]), RING, energies[0], MonteCarlo((0,)), 200)
    assert found.mean == pytest.approx(energies[0], abs=1e-10)
    assert found.error < 1e-10


def test_the_error_bar_covers_the_truth_as_often_as_it_should(monkeypatch):
    """The truth is the energy of the very step that was fitted, which is close to the best."""
    matrix, alphas, fit = ring_matrix(4), [], lanczos._best_alpha
    monkeypatch.setattr(lanczos, "_best_alpha", lambda *m: alphas.append(fit(*m)) or alphas[-1])
    vector = near_ground_state(matrix, 0.3)
    psi, energy, misses, truths = exactly(vector), mean(vector, matrix), [], []
    for k in range(120):
        found = lanczos_energy(psi, SMALL_RING, energy, MonteCarlo((k,)), 2000)
        alpha = alphas[-1] / SMALL_RING.site_strength
        stepped = vector + alpha * (matrix @ vector - energy * vector)
        truths.append(mean(stepped / np.linalg.norm(stepped), matrix))
        misses.append(shifted(found, -truths[-1]))
    assert_coverage(misses, 0)
    assert np.mean(truths) - one_step(vector, matrix) < found.error / 2


def test_a_projected_state_needs_no_norm():
    psi = random_state(6, symmetry=Symmetry("point", project=True))
    vector, matrix = dense(psi), ring_matrix(6)
    found = lanczos_energy(psi, RING, 0.0, MonteCarlo((0,)), 20_000)
    assert abs(found.mean - one_step(vector, matrix)) < 4 * found.error < 1
