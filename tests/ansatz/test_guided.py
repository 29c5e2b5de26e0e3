"""The lattice network and its guide, against plain passes and enumeration."""

import numpy as np
import pytest
import torch
from helpers import all_configurations, amplitudes, dense, guided_state, index_of, kron_matrix
from scipy.stats import chisquare

from antn_lightning import J1J2, Lattice, TransverseIsing
from antn_lightning.ansatz import guided
from antn_lightning.estimators.jacobian import jacobians
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import expect, renyi2
from antn_lightning.estimators.sampling import draw, draw_batch
from antn_lightning.physics.stencil import Stencil
from antn_lightning.training.auto.design import wave_for
from antn_lightning.training.optimizers.spring import trainable_layers

LATTICES = [
    Lattice((6, 7), "periodic"),
    Lattice((5, 6)),
    Lattice((14, 2), "cylinder"),
    Lattice(30, "periodic"),
    Lattice((30, 1)),
    Lattice((5, 6), "periodic", "triangular"),
    Lattice((3, 4), "periodic", "kagome"),
    Lattice((4, 4), "open", "honeycomb"),
    Lattice((2, 2, 2), "periodic", "pyrochlore"),
    Lattice(supercell=[[5, 1], [-1, 5]]),
]


def unit_vector(psi):
    vector = dense(psi)
    return vector / np.linalg.norm(vector)


def calibrated(psi):
    psi.log_norm.fill_(2 * np.log(np.linalg.norm(dense(psi))))
    return psi


def follows(x, chances):
    """A chi-squared test at the level 0.001, with the rare configurations pooled."""
    seen, expected = np.bincount(index_of(x), minlength=len(chances)), len(x) * chances
    rare = expected < 5
    assert seen[chances == 0].sum() == 0
    pooled = [np.append(counts[~rare], counts[rare].sum() + 5) for counts in (seen, expected)]
    return chisquare(*pooled).pvalue > 1e-3


@pytest.mark.parametrize("lattice", LATTICES, ids=str)
def test_a_stencil_holds_the_bonds_and_its_classes_follow_the_translations(lattice):
    stencil, n = Stencil(lattice), lattice.n_sites
    seen = {(i, j) for i, row in enumerate(stencil.neighbours.tolist()) for j in row if i < j < n}
    assert set(lattice.bonds(1)) <= seen <= {*lattice.bonds(1), *lattice.bonds(2)}
    lengths = stencil.distances[stencil.classes]
    assert sorted(map(tuple, np.argwhere(np.triu(np.isclose(lengths, 1))))) == lattice.bonds(1)
    for move in lattice.symmetries("translation"):
        assert move in stencil.translations.tolist()
        assert (stencil.classes[np.ix_(move, move)] == stencil.classes).all()


@pytest.mark.parametrize("lattice", LATTICES, ids=str)
@pytest.mark.parametrize("depth, is_complex, modulus", [(1, False, 0), (2, True, 2), (3, False, 1)])
def test_local_updates_give_the_amplitudes_of_the_plain_pass(lattice, depth, is_complex, modulus):
    n, rng = lattice.n_sites, np.random.default_rng(0)
    wave = rng.random(n).tolist() if depth == 1 else None
    design = {"is_complex": is_complex, "turns": rng.random(n).tolist(), "wave": wave}
    psi = guided_state(lattice, depth, modulus=modulus, **design).in_micro_batches(2)
    x, parent = psi.guide.sample(torch.from_numpy(rng.random((5, n))))[0], rng.integers(4, size=60)
    for most in (1, 4, 7):
        y = x[parent].clone()
        for row in y:
            row[rng.choice(n, rng.integers(most + 1), replace=False)] ^= 1
        found = psi.log_psi_near(x, torch.from_numpy(parent), y)
        for log_psi, rows in zip(found, (x, y), strict=True):
            plain = amplitudes(psi(rows).detach())  # with gradients, the pair sum takes its own way
            np.testing.assert_allclose(amplitudes(log_psi), plain, rtol=1e-8)


def test_the_jacobian_is_that_of_autograd():
    psi = guided_state(Lattice((3, 4), "cylinder"), is_complex=True)
    x, layers = psi.guide.sample(torch.rand(3, 12))[0], trainable_layers(psi.network)
    for layer, block in zip(layers, jacobians(psi, x, layers), strict=True):
        for part, row in np.ndindex(2, 3):
            output = torch.view_as_real(psi(x))[row, part]
            parts = torch.autograd.grad(output, list(layer.parameters()))
            expected = torch.cat([g.view(layer.out_features, -1) for g in parts], 1).flatten()
            np.testing.assert_allclose(block.dense().gradients[part, row, 0], expected, atol=1e-10)


@pytest.mark.parametrize("eigenvalues", [[1, 1], [-1, 1], [1j, np.exp(2j * np.pi / 3)]])
def test_a_wave_gives_the_momentum_that_is_asked_for(eigenvalues):
    lattice, x = Lattice((4, 3), "periodic"), all_configurations(12)
    vector = unit_vector(guided_state(lattice, wave=wave_for(lattice, eigenvalues)))
    for move, value in zip(lattice.symmetries("translation"), eigenvalues, strict=True):
        np.testing.assert_allclose(vector[index_of(x[:, move])], value * vector, atol=1e-6)


@pytest.mark.parametrize(
    "charge, modulus, is_even", [(4, 0, True), (1, 0, False), (1, 2, True), (0, 1, False)]
)
def test_the_guide_is_normalised_on_its_charge_and_sampled_exactly(charge, modulus, is_even):
    psi = guided_state(Lattice((2, 4), "cylinder"), 1, charge, modulus, is_even=is_even)
    x, chances = all_configurations(8), np.zeros(256)
    allowed = psi.network.allows(x)
    chances[allowed] = psi.guide(x[allowed]).detach().exp()
    drawn, logs = psi.guide.sample(torch.from_numpy(np.random.default_rng(0).random((20000, 8))))
    assert chances.sum() == pytest.approx(1) and follows(drawn, chances)
    np.testing.assert_allclose(logs.exp(), chances[index_of(drawn)])


@pytest.mark.parametrize("kind", ["exchange", "projected", "ising"])
def test_weighted_samples_are_unbiased_under_a_poor_guide_and_images_that_are_no_symmetry(kind):
    lattice = Lattice((3, 3), "periodic")
    model = TransverseIsing(lattice, 1.0) if kind == "ising" else J1J2(lattice, 0.5)
    psi = guided_state(lattice, modulus=int(kind == "ising"), is_uniform=kind != "ising")
    if kind == "projected":
        psi = psi.projected([(lattice.symmetries("point")[1], False)], [-1])
    vector, psi = unit_vector(psi), calibrated(psi)
    exact = np.vdot(vector, kron_matrix(9, model.operator.terms) @ vector).real
    found = [expect(psi, model.operator, MonteCarlo((seed,)), 500) for seed in range(30)]
    misses = np.array([(estimate.mean - exact) / estimate.error for estimate in found])
    assert abs(misses.mean()) < 3.5 / 30**0.5 and 0.6 < misses.std() < 1.4
    weights = draw_batch(psi, (0,), range(4000)).weights
    assert abs(weights.mean() - 1) < 4 * weights.std() / 4000**0.5
    entropy = renyi2(psi, range(2), MonteCarlo((0,)), 4000)
    purity = (np.linalg.svd(vector.reshape(4, -1), compute_uv=False) ** 4).sum()
    assert abs(entropy.mean + np.log(purity)) < 4 * entropy.error


def test_plain_samples_are_exact_or_say_that_they_are_not(monkeypatch, caplog):
    psi = calibrated(guided_state(Lattice((2, 4), "cylinder"), is_even=True))
    psi.tries = 16
    x = draw(psi, (0,), range(1000))
    assert follows(x, np.abs(unit_vector(psi)) ** 2) and not caplog.text
    assert torch.equal(draw(psi, (0,), range(5, 9)), x[5:9]) and len(draw(psi, (0,), range(0))) == 0
    monkeypatch.setattr(guided, "_MOST_WEIGHT", 1.0)
    draw(psi, (0,), range(100))
    assert "these samples miss about" in caplog.text
