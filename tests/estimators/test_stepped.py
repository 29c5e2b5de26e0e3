"""The state after a Lanczos step, against dense matrices."""

import numpy as np
import pytest
import torch
from helpers import all_configurations, dot, index_of, kron_matrix

from antn_lightning.ansatz.lanczos_step import LanczosStep, excitation_scale
from antn_lightning.estimators.stepped import draw_edges, energy_terms, stepped_logs
from antn_lightning.physics.operator import Operator
from antn_lightning.training.auto.step_loss import gain, step_loss

N = 6
RING = [term for i in range(N) for term in dot(i, (i + 1) % N) + dot(i, (i + 2) % N, 0.3)]
MODELS = {
    "frustrated": RING,
    "complex": [*RING, (0.7, "X0 Y2"), (0.4, "Y1"), (0.5, "X3 Y4 Z5"), (3.0, "")],
    "ising": [(-1, f"Z{i} Z{i + 1}") for i in range(N - 1)] + [(-1, f"X{i}") for i in range(N)],
    "classical": [(-1, f"Z{i} Z{i + 1}") for i in range(N - 1)],
}


class Problem:
    """psi is the mean of two noisy copies of the ground state, and q the mean of their squares."""

    def __init__(self, model, noise=0.02, holes=()):
        self.operator, self.matrix = Operator(N, MODELS[model]), kron_matrix(N, MODELS[model])
        self.rng = np.random.default_rng(0)
        errors = self.rng.standard_normal((2, 2**N, 2)) @ [1, 1j * (model == "complex")]
        copies = np.linalg.eigh(self.matrix)[1][:, 0] + noise * errors
        copies[:, list(holes)] = 0
        self.psi, self.density = copies.mean(0), (np.abs(copies) ** 2).mean(0)

    def near(self, x, parent, y):
        tables = torch.from_numpy(self.psi).log(), torch.from_numpy(self.density).log()
        of_x, of_y = (tuple(table[index_of(rows)] for table in tables) for rows in (x, y))
        return of_x, of_y, torch.zeros(len(y))

    def edges(self, count, picks=2):
        x = all_configurations(N)[self.rng.choice(2**N, count, p=self.density / self.density.sum())]
        uniform = torch.from_numpy(self.rng.random((count, picks)))
        return draw_edges(self.near, self.operator, x, uniform)

    def phi(self, step):
        return stepped_logs(step, self.near, self.operator, all_configurations(N))[0].exp().numpy()

    def energy(self, vector):
        return (vector.conj() @ self.matrix @ vector / (vector.conj() @ vector)).real

    def step(self, size):
        torch.manual_seed(0)
        step = LanczosStep()
        step.calibrate(self.edges(200).ends[:, 0], 5.0)
        for parameter in step.head.parameters():
            parameter.data = size * torch.randn_like(parameter)
        return step


def fit_step(step, operator, pool):
    step.calibrate(pool.ends[:, 0], excitation_scale(operator))
    optimizer = torch.optim.Adam(step.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        step_loss(step, pool, len(pool)).backward()
        torch.nn.utils.clip_grad_norm_(step.parameters(), 1.0)
        optimizer.step()


def test_an_untrained_step_changes_nothing():
    problem = Problem("complex", holes=[3, 21])
    np.testing.assert_allclose(problem.phi(problem.step(0)), problem.psi, atol=1e-14)


def test_a_small_constant_step_is_the_plain_lanczos_step():
    problem = Problem("complex")
    step = problem.step(0)
    step.head.bias.data[0] = -1e-4
    residual = problem.matrix @ problem.psi - float(step.energy) * problem.psi
    np.testing.assert_allclose(problem.phi(step) - problem.psi, -1e-4 / 5 * residual, rtol=1e-4)


def test_weights_stay_below_four():
    problem = Problem("complex")
    assert (np.abs(problem.phi(problem.step(100))) ** 2 <= 4 * problem.density).all()


@pytest.mark.parametrize("picks", [1, 3])
@pytest.mark.parametrize("model", MODELS)
def test_edges_give_the_energy_of_the_stepped_amplitudes(model, picks):
    problem = Problem(model, noise=0.08, holes=[3, 21, 22])
    step = problem.step(1).requires_grad_(False)
    top, bottom = energy_terms(step, problem.edges(40_000, picks))
    ratio = top.mean() / bottom.mean()
    error = float((top - ratio * bottom).std() / bottom.mean()) / len(top) ** 0.5
    exact = problem.energy(problem.phi(step))
    assert abs(float(step.energy + ratio) - exact) < 4 * error
    assert abs(problem.energy(problem.psi) - exact) > 8 * error


@pytest.mark.parametrize("model", ["complex", "ising"])
def test_training_removes_half_of_the_error_and_reports_its_gain(model):
    problem = Problem(model)
    torch.manual_seed(0)
    step = LanczosStep()
    fit_step(step, problem.operator, problem.edges(2000))
    before, after = problem.energy(problem.psi), problem.energy(problem.phi(step))
    assert before - after > (before - np.linalg.eigvalsh(problem.matrix)[0]) / 2
    found, error = gain(step, problem.edges(20_000))
    assert abs(found - (before - after)) < 4 * error


def test_an_exact_eigenstate_survives_training():
    problem = Problem("ising", noise=0)
    step = LanczosStep()
    fit_step(step, problem.operator, problem.edges(50))
    assert problem.energy(problem.phi(step)) == pytest.approx(problem.energy(problem.psi), abs=1e-9)
