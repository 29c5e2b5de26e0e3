"""Products of amplitudes under each sampler, against the products of dense vectors."""

import numpy as np
import pytest
import torch
from estimators.enumeration import (
    assert_coverage,
    guided_table,
    mean,
    near_ground_state,
    repeated_means,
)
from helpers import (
    Table,
    all_configurations,
    amplitudes,
    dense,
    follows,
    guided_state,
    kron_matrix,
    projection,
    random_state,
)

from antn_lightning import J1J2, Lattice
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.product import Product
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.errors import RunError
from antn_lightning.samplers.base import FromPrior
from antn_lightning.samplers.streams import draw
from antn_lightning.wavefunction import Wavefunction

RING = Lattice(4, "periodic")
H, SHIFT = J1J2(RING).operator, [([1, 2, 3, 0], False)]
MATRIX = kron_matrix(4, H.terms)
PRIOR = near_ground_state(MATRIX, 0.2)
FACTOR = np.exp(0.2 * np.random.default_rng(1).normal(size=(16, 2)) @ [1, 1j])
every_state = pytest.mark.parametrize(
    ("sampler", "is_projected"), [(s, p) for s in ("prior", "guided") for p in (False, True)]
)


class Marshall(Amplitude):
    """A sign rule, which has neither weights nor buffers."""

    n_sites, is_real = 6, True

    def forward(self, x):
        return 1j * np.pi * x[:, ::2].sum(1).double()


def state_and_vector(sampler, is_projected):
    psi, vector = Product(Table(PRIOR), Table(FACTOR)), PRIOR * FACTOR
    if is_projected:
        psi, vector = Projected(psi, SHIFT, [1]), projection(vector, SHIFT, [1])
    if sampler == "prior":
        return Wavefunction(psi, FromPrior()), vector / np.linalg.norm(vector)
    return guided_table(RING, psi), vector / np.linalg.norm(vector)


def test_the_amplitudes_multiply_also_in_the_updates_from_a_neighbour():
    lattice, x = Lattice((2, 3)), all_configurations(6)
    prior, factor = random_state(lattice, total_sz=0).base, guided_state(lattice, modulus=1).base
    psi, expected = Product(prior, factor), dense(prior) * dense(factor)
    np.testing.assert_allclose(dense(psi), expected, atol=1e-12)
    np.testing.assert_allclose(amplitudes(psi.log_psi(x)), expected, atol=1e-12)
    parent = (x.sum(1) == 3).nonzero()[:, 0]
    of_x, of_y = psi.log_psi_near(x, parent, x[parent ^ 0b010010])
    np.testing.assert_allclose(amplitudes(of_x), expected, atol=1e-12)
    np.testing.assert_allclose(amplitudes(of_y), expected[parent ^ 0b010010], atol=1e-12)
    assert torch.equal(psi.space.allows(x), x.sum(1) == 3) and factor.is_real and not psi.is_real


def test_a_factor_needs_no_weights_but_the_same_sites():
    prior, x = random_state(6).base, all_configurations(6)
    psi = Wavefunction(Product(prior, Marshall()), FromPrior())
    expected = dense(prior) * (-1) ** x[:, ::2].sum(1).numpy()
    np.testing.assert_allclose(amplitudes(psi.log_psi(x)), expected, atol=1e-12)
    assert psi.dtype == Product(Marshall(), prior).dtype == torch.float64 and psi.rows_at_once > 1
    with pytest.raises(ValueError, match="4 and 6 sites"):
        Product(Table(PRIOR), Marshall())


@every_state
def test_energies_are_unbiased_and_their_errors_cover_the_truth(sampler, is_projected):
    psi, vector = state_and_vector(sampler, is_projected)
    assert_coverage(repeated_means(psi, H, 50, 100), mean(vector, MATRIX))


@every_state
def test_plain_samples_pass_a_chi_squared_test_at_one_in_a_thousand(sampler, is_projected):
    psi, vector = state_and_vector(sampler, is_projected)
    x = draw(psi, (0,), range(1000))
    assert follows(x, abs(vector) ** 2) and not follows(x, abs(PRIOR) ** 2)


def test_a_product_that_cannot_be_sampled_says_so():
    with pytest.raises(NotImplementedError, match="Product cannot be sampled directly"):
        draw(Wavefunction(Product(Table(PRIOR), Table(FACTOR))), (0,), range(3))
    with pytest.raises(RunError, match="too poor"):
        draw(Wavefunction(Product(Table(PRIOR), Table(FACTOR / 1e3)), FromPrior()), (0,), range(3))
