"""Monte Carlo without noise, and the matrices that the estimators are checked against."""

import numpy as np
import torch
from helpers import all_configurations, dense, dot, kron_matrix

from antn_lightning.ansatz.settings import mps_wavefunction
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.statistics import Moments
from antn_lightning.mps.dense import from_dense


class Enumeration:
    """Stands in for a MonteCarlo: every configuration, or pair of them, with its exact weight."""

    def __init__(self, psi):
        weights = torch.from_numpy(np.abs(dense(psi)) ** 2)
        self.weights = weights[weights > 0]
        self.x = all_configurations(psi.n_sites)[weights > 0]

    def along(self, operator):
        self.blur = operator
        return self

    def average(self, psi, n_samples, values, size=1, purpose=0, copies=1):
        values = values or (lambda psi, x: local_values(psi, self.blur, x))
        x, weights = self.x, self.weights
        if copies == 2:
            a, b = torch.cartesian_prod(*[torch.arange(len(x))] * 2).T
            x, weights = torch.cat([x[a], x[b]], 1), weights[a] * weights[b]
        moments = Moments(size)
        moments.update(values(psi, x), 1e15 * weights)
        return moments


def exactly(vector):
    """Return a wavefunction with these amplitudes."""
    tensors = from_dense(vector.astype(complex))
    return mps_wavefunction(tensors, np.arange(len(tensors)))


def mean(vector, matrix):
    return np.vdot(vector, matrix @ vector).real


def ring_matrix(n):
    """Return the Heisenberg ring."""
    return kron_matrix(n, [term for i in range(n) for term in dot(i, (i + 1) % n)])


def near_ground_state(matrix, noise):
    """Return the ground state with each amplitude changed by this relative, complex noise."""
    rng = np.random.default_rng(0)
    vector = np.linalg.eigh(matrix)[1][:, 0]
    vector[np.abs(vector) < 1e-10] = 0
    vector = vector * np.exp(noise * ([1, 1j] @ rng.standard_normal((2, len(vector)))))
    return vector / np.linalg.norm(vector)


def assert_coverage(estimates, truth):
    """Errors must cover 68.3% at one sigma and 95.4% at two, and the mean must be unbiased.

    Each bound is 3.3 standard deviations, which chance exceeds once in a thousand.
    """
    means, errors = np.array([(e.mean, e.error) for e in estimates]).T
    for sigmas, share in ((1, 0.683), (2, 0.954)):
        covered = (np.abs(means - truth) < sigmas * errors).mean()
        assert abs(covered - share) < 3.3 * np.sqrt(share * (1 - share) / len(means))
    assert abs(means.mean() - truth) < 3.3 * means.std() / np.sqrt(len(means))
