"""The guide and its weighted samples, against enumeration."""

import numpy as np
import pytest
import torch
from estimators.enumeration import calibrated, guided_table, mean, repeated_means
from helpers import (
    Table,
    all_configurations,
    dense,
    follows,
    guided_state,
    index_of,
    kron_matrix,
    unit_vector,
)

from antn_lightning import J1J2, Lattice, TransverseIsing
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import renyi2
from antn_lightning.samplers.guided import Guided
from antn_lightning.samplers.streams import draw


@pytest.mark.parametrize(
    "charge, modulus, has_flip", [(4, 0, True), (1, 0, False), (1, 2, True), (0, 1, False)]
)
def test_the_guide_is_normalised_on_its_charge_and_sampled_exactly(charge, modulus, has_flip):
    psi = guided_state(Lattice((2, 4), "cylinder"), 1, charge, modulus, is_flip_symmetric=has_flip)
    x, chances = all_configurations(8), np.zeros(256)
    guide, allowed = psi.sampler.guide, psi.core.space.allows(x)
    chances[allowed] = guide(x[allowed]).detach().exp()
    uniform = torch.from_numpy(np.random.default_rng(0).random((20000, 8)))
    drawn, logs = guide.sample(uniform, guide.kernel())
    assert chances.sum() == pytest.approx(1) and follows(drawn, chances)
    np.testing.assert_allclose(logs.exp(), chances[index_of(drawn)])


@pytest.mark.parametrize("kind", ["exchange", "projected", "ising"])
def test_weighted_samples_are_unbiased_under_a_poor_guide_and_images_that_are_no_symmetry(kind):
    lattice = Lattice((3, 3), "periodic")
    model = TransverseIsing(lattice, 1.0) if kind == "ising" else J1J2(lattice, 0.5)
    psi = guided_table(lattice, modulus=int(kind == "ising"), is_uniform=kind != "ising")
    if kind == "projected":
        psi = psi.with_amplitude(
            Projected(psi.base, [(lattice.symmetries("point")[1], False)], [-1])
        )
    vector, psi = unit_vector(psi), calibrated(psi)
    exact = mean(vector, kron_matrix(9, model.operator.terms))
    found = repeated_means(psi, model.operator, 30, 500)
    misses = np.array([(estimate.mean - exact) / estimate.error for estimate in found])
    assert abs(misses.mean()) < 3.5 / 30**0.5 and 0.6 < misses.std() < 1.4
    weights = psi.batch((0,), range(4000)).weights
    assert abs(weights.mean() - 1) < 4 * weights.std() / 4000**0.5
    entropy = renyi2(psi, range(2), MonteCarlo((0,)), 4000)
    purity = (np.linalg.svd(vector.reshape(4, -1), compute_uv=False) ** 4).sum()
    assert abs(entropy.mean + np.log(purity)) < 4 * entropy.error


def test_plain_samples_are_exact_or_say_that_they_are_not(monkeypatch, caplog):
    psi = guided_table(Lattice((2, 4), "cylinder"), is_flip_symmetric=True)
    psi.sampler.n_candidates = 16
    x = draw(psi, (0,), range(1000))
    assert follows(x, np.abs(unit_vector(psi)) ** 2) and not caplog.text
    assert torch.equal(draw(psi, (0,), range(5, 9)), x[5:9]) and len(draw(psi, (0,), range(0))) == 0
    monkeypatch.setattr(Guided, "bound", 1.0)
    draw(psi, (0,), range(100))
    assert "these samples miss about" in caplog.text


def test_a_row_whose_candidates_all_have_no_amplitude_has_no_weight():
    lattice = Lattice(6)
    psi, operator = guided_table(lattice), J1J2(lattice).operator
    vector = dense(psi) * np.isin(np.arange(64), [0b010101, 0b101010, 0b100110, 0b011001])
    psi = calibrated(psi.with_amplitude(Table(vector)))
    weights = psi.batch((0,), range(2000)).weights
    assert (weights == 0).sum() > 200 and abs(weights.mean() - 1) < 4 * weights.std() / 2000**0.5
    found = MonteCarlo((0,)).expect(psi, operator, 2000)
    exact = mean(unit_vector(psi), kron_matrix(6, operator.terms))
    assert abs(found.mean - exact) < 4 * found.error < 1
