"""The energy of a Lanczos step from connected pairs, and its training, against dense matrices."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import Table, dense, dot, index_of, kron_matrix, quiet_trainer

from antn_lightning import VMC, Ansatz, Lattice, PauliSum
from antn_lightning.amplitudes.base import Logs
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.estimators.statistics import ratio_of_means
from antn_lightning.samplers.pairs import energy_terms
from antn_lightning.training.pool import Pool
from antn_lightning.wavefunction import Wavefunction

N, UNIT = 6, 5.0
RING = [term for i in range(N) for term in dot(i, (i + 1) % N) + dot(i, (i + 2) % N, 0.3)]
MODELS = {
    "frustrated": RING,
    "complex": [*RING, (0.7, "X0 Y2"), (0.4, "Y1"), (0.5, "X3 Y4 Z5"), (3.0, "")],
    "ising": [(-1, f"Z{i} Z{i + 1}") for i in range(N - 1)] + [(-1, f"X{i}") for i in range(N)],
    "classical": [(-1, f"Z{i} Z{i + 1}") for i in range(N - 1)],
}


class Enveloped(Table):
    """The mean of some vectors. Its envelope is the mean of their squares."""

    bound = 1.0

    def __init__(self, copies):
        super().__init__(copies.mean(0))
        self.density = torch.from_numpy((np.abs(copies) ** 2).mean(0))

    def logs(self, x):
        return Logs.of(self(x))._replace(envelope=self.density[index_of(x)].log())

    def logs_near(self, x, parent, y):
        return self.logs(x), self.logs(y)


class Problem:
    """A step, with a head of this size, on two noisy copies of the ground state."""

    def __init__(self, model, noise=0.02, holes=(), size=0, shrunk=()):
        self.model = PauliSum(Lattice(N), [f"{c} {string}" for c, string in MODELS[model]])
        self.matrix, self.rng = kron_matrix(N, MODELS[model]), np.random.default_rng(0)
        errors = self.rng.standard_normal((2, 2**N, 2)) @ [1, 1j * (model == "complex")]
        copies = np.linalg.eigh(self.matrix)[1][:, 0] + noise * errors
        copies[:, list(holes)] = 0
        copies[:, list(shrunk)] *= 0.1
        self.psi, base = copies.mean(0), Enveloped(copies)
        with seeded(0):
            self.phi = Wavefunction(Stepped(base, self.model.operator, unit=UNIT))
            self.step, self.source = self.phi.base.step, self.phi.along(self.model.operator)
            for parameter in self.step.head.parameters():
                parameter.data = size * torch.randn_like(parameter)
        pairs = self.pairs(200)
        self.step.calibrate(*pairs.samples())

    def pairs(self, count, picks=2):
        uniform = torch.from_numpy(self.rng.random((count, 1 + picks)))
        x = self.phi.core.sample(uniform)
        return self.source.picked(x, uniform.new_ones(count), uniform[:, 1:])

    def energy(self, vector):
        return (vector.conj() @ self.matrix @ vector / (vector.conj() @ vector)).real

    def physical(self, scaled):
        """Return the energy that is this far above the step's own, in its unit."""
        return UNIT * (float(self.step.energy) + scaled) + np.trace(self.matrix).real / 2**N

    def train(self, pairs, steps):
        module, pool = VMC(self.model, Ansatz("none", bond_dim=1)), Pool(pairs)
        module.use(self.phi)
        quiet_trainer(max_steps=steps, barebones=True).fit(module, pool)
        return pool


def test_an_untrained_step_changes_nothing():
    problem = Problem("complex", holes=[3, 21])
    np.testing.assert_allclose(dense(problem.phi), problem.psi, atol=1e-14)


def test_a_small_constant_step_is_the_plain_lanczos_step():
    problem = Problem("complex")
    problem.step.head.bias.data[0] = -1e-4
    residual = problem.matrix @ problem.psi - problem.physical(0) * problem.psi
    np.testing.assert_allclose(dense(problem.phi) - problem.psi, -1e-4 / UNIT * residual, rtol=1e-4)


def test_weights_stay_below_four():
    phi = Problem("complex", size=100).phi
    assert phi.bound == 4 and (np.abs(dense(phi)) ** 2 <= 4 * phi.core.density.numpy()).all()


def test_no_amplitude_changes_by_more_than_seven_typical_residuals():
    problem = Problem("ising", noise=0.002, size=100)
    change = np.abs(dense(problem.phi) - problem.psi) / problem.phi.core.density.sqrt().numpy()
    assert 3 < change.max() / float(problem.step.spread) <= 7 + 1e-6 and change.max() < 0.5


@torch.no_grad()
def test_blurring_takes_the_tail_off_pairs_whose_ends_are_both_far_too_small(monkeypatch):
    def kurtosis():
        problem = Problem("ising", noise=0.002, shrunk=[0b001100, 0b001110])
        problem.step.head.bias.data[0] = -1
        top, bottom = energy_terms(problem.step, problem.pairs(40_000))
        return scipy.stats.kurtosis(top - top.sum() / bottom.sum() * bottom)

    blurred = kurtosis()
    monkeypatch.setattr("antn_lightning.amplitudes.blur.BLUR", 0)
    assert blurred < kurtosis() / 2


@pytest.mark.parametrize("picks", [1, 3])
@pytest.mark.parametrize("model", MODELS)
@torch.no_grad()
def test_pairs_give_the_energy_of_the_stepped_amplitudes(model, picks):
    problem = Problem(model, noise=0.08, holes=[3, 21, 22], size=1)
    ratio, error = ratio_of_means(*energy_terms(problem.step, problem.pairs(40_000, picks)))
    exact = problem.energy(dense(problem.phi))
    assert abs(problem.physical(ratio) - exact) < 4 * UNIT * error
    assert abs(problem.energy(problem.psi) - exact) > 8 * UNIT * error


@pytest.mark.parametrize("model", ["complex", "ising"])
def test_training_removes_half_of_the_error_and_reports_its_gain(model):
    problem = Problem(model)
    pool = problem.train(pairs := problem.pairs(2000), 40)
    before, after = problem.energy(problem.psi), problem.energy(dense(problem.phi))
    assert before - after > (before - np.linalg.eigvalsh(problem.matrix)[0]) / 2

    @torch.no_grad()
    def gain(pairs):
        """Return the paired difference of the two energies, and its error."""
        ratios, influences = [], []
        for top, bottom in (energy_terms(problem.step, pairs, on) for on in (False, True)):
            ratios.append(float(top.sum() / bottom.sum()))
            influences.append((top - ratios[-1] * bottom) / bottom.mean())
        return ratios[0] - ratios[1], float(torch.sub(*influences).std()) / len(pairs) ** 0.5

    found, error = gain(problem.pairs(20_000))
    assert abs(UNIT * found - (before - after)) < 4 * UNIT * error
    held_out = pool.gain()
    assert [held_out.mean, held_out.error] == pytest.approx(
        UNIT * np.array(gain(pairs[:250])), rel=0.01
    )


@pytest.mark.parametrize("model", ["complex", "ising"])
def test_a_pool_gives_the_variance_before_the_step(model):
    problem = Problem(model)
    problem.step.calibrate(*(pairs := problem.pairs(40_000)).samples())
    residual = problem.matrix @ problem.psi - problem.energy(problem.psi) * problem.psi
    variance = (np.linalg.norm(residual) / np.linalg.norm(problem.psi)) ** 2
    assert problem.train(pairs, 1).start_variance() == pytest.approx(variance, rel=0.1)


def test_an_exact_eigenstate_survives_training():
    problem = Problem("ising", noise=0)
    problem.train(problem.pairs(50), 40)
    assert problem.energy(dense(problem.phi)) == pytest.approx(
        problem.energy(problem.psi), abs=1e-9
    )
