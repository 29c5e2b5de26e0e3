import numpy as np
import pytest
import torch
from helpers import TINY, all_configurations, amplitudes, dense, kron_matrix, scramble
from scipy.linalg import cho_factor, cho_solve

from antn_lightning import (
    J1J2,
    VMC,
    Ansatz,
    InputError,
    Lattice,
    Optimizer,
    StateLearning,
    Symmetry,
    Target,
)
from antn_lightning.estimators.local_values import local_values
from antn_lightning.training.optimizers.update import Residuals

H = J1J2(Lattice((2, 3)), j2=0.5)
X = all_configurations(6)


def vmc(optimizer=Optimizer(), **settings):
    module = VMC(H, Ansatz(**TINY | {"start": "random"} | settings), optimizer).double()
    scramble(module.psi)
    return module


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors]).numpy()


def residuals_of(module, key, size):
    """Return the residuals of a batch like the DataModule's."""
    listed, source = module.exact_sum(training=True), module.source(module.psi, training=True)
    batch = listed.support(range(len(listed))) if listed else source.batch(key, range(size))
    return module.residuals(module.psi, batch)


def gradient(module, residuals, optimizer=None, micro_batch=None):
    module.runner.load_state_dict({"reached": micro_batch})
    optimizer = optimizer or module.configure_optimizers()
    module.update.find_gradient(module.psi, residuals, optimizer, module.runner)
    return flat(p.grad for p in module.psi.parameters() if p.requires_grad)


def exact_energy_gradient(module):
    vector = amplitudes(module.psi(X))
    energy = vector.conj() @ torch.from_numpy(kron_matrix(6, H.operator.terms)) @ vector
    return flat(
        torch.autograd.grad((energy / (vector.conj() @ vector)).real, list(module.psi.parameters()))
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"total_sz": None},
        {"construction": "scaled", "real": True, "symmetry": Symmetry("point")},
        {"construction": "blockwise", "marshall": True, "order": "snake"},
        {"backbone": "window", "construction": "shared", "symmetry": Symmetry("point")},
        {"backbone": "transformer", "symmetry": Symmetry("point", spin_flip="even")},
        {"symmetry": Symmetry("point", project=True)},
        {"construction": "shared", "real": True, "symmetry": Symmetry("point", project=True)},
    ],
)
def test_the_estimator_summed_over_the_basis_is_the_exact_energy_gradient(settings):
    module = vmc(**settings)
    p = torch.from_numpy(abs(dense(module.psi)) ** 2)
    x, p = X[p > 0], p[p > 0] / p.sum()
    energies = local_values(module.psi, H.operator, x)
    found = gradient(module, Residuals(x, p, energies - (p * energies).sum(), 0, {}))
    np.testing.assert_allclose(found, exact_energy_gradient(module), atol=1e-9)


def test_the_gradient_of_400000_samples_is_within_two_percent_of_the_exact_one():
    module = vmc()
    found = gradient(module, residuals_of(module, (0,), 400_000))
    exact = exact_energy_gradient(module)
    assert np.linalg.norm(found - exact) < 0.02 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", ["adam", "sr"])
def test_the_gradient_does_not_depend_on_the_micro_batch(name):
    module = vmc(Optimizer(name), total_sz=None)
    residuals = residuals_of(module, (0,), 101)
    whole = gradient(module, residuals)
    for size in (1, 7):
        np.testing.assert_allclose(gradient(module, residuals, micro_batch=size), whole, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"construction": "blockwise", "width": 3, "bond_dim": 8},
        {"backbone": "transformer"},
        {"backbone": "none"},
        {"symmetry": Symmetry("point")},
        {"construction": "scaled", "real": True},
        {"backbone": "window", "construction": "shared"},
        {"backbone": "window", "construction": "shared", "real": True, "bond_dim": 1},
        {"real": True, "symmetry": Symmetry("point")},
        {"construction": "shared", "real": True, "symmetry": Symmetry("point", project=True)},
    ],
)
def test_spring_equals_the_dense_formula_in_parameter_space(settings):
    options = Optimizer("sr", lr=0.05, shift=0.01, momentum=0.7, max_step=0.1)
    module = vmc(options, **{"n_layers": 2, "width": 6} | settings)
    optimizer, parameters = module.configure_optimizers(), list(module.psi.parameters())
    previous = 0
    for step in range(2):
        residuals = residuals_of(module, (step,), 30)
        x, w, e = residuals.x, residuals.weights.numpy(), residuals.values.numpy()
        parts = torch.view_as_real(module.psi(x)).T.flatten()
        rows = torch.eye(len(parts)).to(parts)
        o = torch.autograd.grad(parts, parameters, rows, is_grads_batched=True)
        o = torch.cat([block.flatten(1) for block in o], 1).numpy()
        o = o.reshape(2, len(x), -1)
        o = (np.sqrt(w)[:, None] * (o - (w @ o)[:, None])).reshape(2 * len(x), -1)
        force = o.T @ (np.sqrt(w) * np.stack([e.real, e.imag])).ravel()
        metric = o.T @ o + 0.01 * np.eye(o.shape[1])
        previous = cho_solve(cho_factor(metric), force + 0.01 * 0.7 * previous)
        before = flat(p.detach() for p in parameters)
        np.testing.assert_allclose(gradient(module, residuals, optimizer), previous, atol=1e-8)
        optimizer.step()
        rate = min(0.05, 0.1 / np.linalg.norm(previous))
        moved = before - flat(p.detach() for p in parameters)
        np.testing.assert_allclose(moved, rate * previous, atol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "tolerance"), [("exact", 1e-10), ("target", 0.02), ("model", 0.02)]
)
def test_each_fidelity_estimator_gives_the_exact_gradient(estimator, tolerance, tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "first.npy", np.ones(64))
    ansatz = Ansatz(**TINY | {"backbone": "transformer"})
    psi = scramble(StateLearning(Target(path=str(tmp_path / "first.npy")), ansatz).double().psi)
    target = dense(psi) * (1 + rng.normal(size=64) + 1j * rng.normal(size=64))
    np.save(tmp_path / "state.npy", target)
    module = StateLearning(Target(path=str(tmp_path / "state.npy")), ansatz, estimator=estimator)
    scramble(module.double().psi)
    overlap = torch.from_numpy(target / np.linalg.norm(target)).conj() @ amplitudes(module.psi(X))
    exact = flat(torch.autograd.grad(-2 * overlap.abs().log(), list(module.psi.parameters())))
    residuals = residuals_of(module, (0, 1, 0), 400_000)
    assert residuals.metrics["fidelity"] == pytest.approx(abs(overlap.item()) ** 2, rel=tolerance)
    found = gradient(module, residuals, micro_batch=3)
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def test_clipping_bounds_the_outliers_and_leaves_the_energy_alone():
    plain, clipped = vmc(), vmc(Optimizer(clip=1))
    residuals = residuals_of(plain, (0,), 200)
    assert residuals_of(clipped, (0,), 200).metrics == residuals.metrics
    e, w = residuals.values, residuals.weights
    limited = e / e.abs() * torch.minimum(e.abs(), w @ e.abs())
    expected = gradient(plain, residuals._replace(values=limited - (w * limited).sum()))
    np.testing.assert_allclose(gradient(clipped, residuals), expected, atol=1e-12)


@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_bfloat16_blurs_the_energies_of_training_a_little_and_no_others(order):
    hamiltonian, ansatz = J1J2(Lattice((5, 6)), j2=0.5), Ansatz(**TINY, order=order, start="random")
    fine, coarse = (VMC(hamiltonian, ansatz, Optimizer(bfloat16=on)) for on in (False, True))
    batch = scramble(fine.psi, size=0.02).batch((0,), range(32))
    scramble(coarse.psi, size=0.02)
    exact, blurred = (module.residuals(module.psi, batch).values for module in (fine, coarse))
    assert 1e-4 < (blurred - exact).norm() / exact.norm() < 0.05
    later = [local_values(module.psi, hamiltonian.operator, batch.x) for module in (fine, coarse)]
    assert torch.equal(*later)


def test_bfloat16_is_refused_where_it_would_do_nothing():
    with pytest.raises(InputError, match="pixelcnn"):
        vmc(Optimizer(bfloat16=True), backbone="window")
    with pytest.raises(InputError, match="bfloat16"):
        StateLearning(Target("bell", 4), optimizer=Optimizer(bfloat16=True))
