"""The pair product, against determinants written out by hand and dense algebra."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from amplitudes.pair_states import KINDS, MODEL, dense_powers, random_pairs, sector
from helpers import all_configurations, dense, kron_matrix

import antn_lightning as antn
from antn_lightning.amplitudes import minors, pair_kernels
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.blur import BLUR
from antn_lightning.amplitudes.lanczos import Lanczos
from antn_lightning.amplitudes.powers import powers
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.physics.mean_field import MeanField, mean_fields
from antn_lightning.samplers import conditionals
from antn_lightning.training.budget import pair_design
from antn_lightning.training.budget.pair_design import Freedom, pair_product

every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(params=["kernels", "twins"])
def either_path(request):
    """The kernels run as plain Python here, and compiled in one test below."""
    kernels = pair_kernels if request.param == "kernels" else None
    with mock.patch.object(minors, "kernels_for", lambda device: kernels):
        yield


def unscaled(found):
    return (found.values * (found.density / 2).exp()).numpy()


def start_of(model, field):
    with mock.patch.object(pair_design, "_NOISE", 0):
        return pair_product(model, field, Freedom(1, 4), 0)


def test_a_projected_fermi_sea_is_the_ground_state_of_the_haldane_shastry_ring():
    n = 10
    edges = [[i, j, np.sin(np.pi * (j - i) / n) ** -2] for j in range(n) for i in range(j)]
    ring = antn.J1J2(antn.Lattice(n, "periodic"))
    vector = dense(start_of(ring, mean_fields(ring, n // 2)[0]))
    matrix = kron_matrix(n, antn.Hamiltonian(antn.Lattice(n), edges=edges).operator.terms)
    exact = -(n**2) / 6 * (n + 5 / n)  # Haldane's and Shastry's closed form
    np.testing.assert_allclose(matrix @ vector, exact * vector, atol=1e-9)


@every_kind
def test_an_amplitude_is_a_determinant_times_the_jastrow_factor(kind):
    psi, (is_paired, *_, n_down) = random_pairs(kind), KINDS[kind]
    orbitals, v = psi.orbitals().detach().numpy(), psi.couplings().detach().numpy()
    for x, found in zip(all_configurations(8).numpy(), dense(psi), strict=True):
        up = np.flatnonzero(x == 0)
        rows = np.column_stack([2 * up, 2 * up + 1]).ravel() if is_paired else 2 * np.arange(8) + x
        minor = np.linalg.det(orbitals[rows]) if x.sum() == n_down else 0
        assert found == pytest.approx(minor * np.exp((1 - 2 * x) @ v @ (1 - 2 * x) / 2))


@every_kind
def test_minors_give_every_other_configuration(kind, either_path):
    psi, y = random_pairs(kind), all_configurations(8)
    x = y[[0, *sector(psi)[1][[3, 40]]]]  # The first is outside the sector.
    of_x, of_y = psi.log_psi_near(x, torch.arange(3).repeat_interleave(256), y.repeat(3, 1))
    np.testing.assert_allclose(of_x.exp(), psi.log_psi(x).exp())
    np.testing.assert_allclose(of_y.exp(), np.tile(dense(psi), 3), atol=1e-10)


@every_kind
def test_derivatives_equal_those_of_a_backward_pass(kind, either_path):
    psi = random_pairs(kind)
    before = dense(psi)
    psi.recentre()
    assert abs(np.vdot(*(v / np.linalg.norm(v) for v in (before, dense(psi))))) == pytest.approx(1)
    x, weights = sector(psi)[0][::9], list(psi.parameters())
    for found, expected in zip(
        psi.derivatives(x, weights), Amplitude.derivatives(psi, x, weights), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)


@every_kind
@pytest.mark.parametrize("count", [1, 2, 3])
def test_powers_of_the_hamiltonian_equal_dense_algebra(kind, count, either_path):
    psi = random_pairs(kind)
    x, places = (column[::7] for column in sector(psi))
    found, expected = (
        powers(psi, MODEL.operator, x, count),
        dense_powers(psi, MODEL.operator, count),
    )
    np.testing.assert_allclose(unscaled(found), expected[:, places], rtol=1e-7)
    moves = abs(kron_matrix(8, MODEL.operator.terms)) * (1 - np.eye(256))
    moves *= BLUR / (2 * (10 + 6 * 0.4))  # over the elements of all bonds
    blur = np.linalg.matrix_power(moves + np.diag(1 - moves.sum(0)), 2 if count == 3 else 1)
    np.testing.assert_allclose(found.density.exp(), (blur @ abs(expected[0]) ** 2)[places])


@pytest.mark.parametrize("distance", [0, 1e-6])
def test_nodes_cost_no_accuracy(either_path, distance):
    """Symmetry makes many amplitudes of the pi-flux state vanish, where H psi does not."""
    model = antn.J1J2(antn.Lattice((2, 4)), j2=0.5)
    psi = start_of(model, mean_fields(model, 4)[0])
    psi.change.data += distance * torch.arange(len(psi.change)).sin()[:, None]
    (x, places), expected = sector(psi), dense_powers(psi, model.operator, 3)
    assert ((abs(expected[0]) < 1e-14 + distance) & (abs(expected[2]) > 1e-3)).any()
    found = unscaled(powers(psi, model.operator, x, 3))
    np.testing.assert_allclose(found, expected[:, places], atol=1e-8)


def test_any_other_hamiltonian_takes_the_plain_path():
    psi, terms = random_pairs("spiral"), ["0.3 X0 Y1", "-0.3 Y0 X1", "0.2 X2 X3 Z4", "0.1 X5"]
    operator = antn.PauliSum(MODEL.lattice, terms).operator
    x, places = sector(psi)
    assert psi.fast_powers(operator, x, 1) is None
    found = unscaled(powers(psi, operator, x, 1))
    np.testing.assert_allclose(found, dense_powers(psi, operator, 1)[:, places], atol=1e-10)


@pytest.mark.parametrize("coefficients", [[1, -0.3], [1, -0.5, 0.1]])
def test_steps_on_a_projection_are_a_polynomial_of_the_hamiltonian(coefficients):
    model, mirror = antn.J1J2(MODEL.lattice, j2=0.4), [4, 5, 6, 7, 0, 1, 2, 3]
    base = Projected(random_pairs("complex singlet"), [(mirror, False)], [-1])
    phi = Lanczos(base, model.operator, coefficients, energy=-3, unit=2)
    scaled = (kron_matrix(8, model.operator.terms) + 3 * np.eye(256)) / 2
    terms = (c * np.linalg.matrix_power(scaled, k) for k, c in enumerate(coefficients))
    np.testing.assert_allclose(dense(phi), sum(terms) @ dense(base), atol=1e-9)


def test_translations_with_their_gauge_keep_a_trained_state():
    model = antn.J1J2(antn.Lattice((3, 4), "periodic", "triangular"))
    order = np.exp(2j * np.pi / 3 * (np.arange(12) // 4))
    singlet = mean_fields(model, 6)[0]
    for field in (singlet, MeanField(singlet.hopping, singlet.signs, 6, order)):
        psi = pair_product(model, field, Freedom(1, 12), 0)
        psi.change.data.normal_(0, 0.06, generator=torch.Generator().manual_seed(0))
        psi.recentre()
        x = sector(psi)[0][::17]
        assert len(psi.moves) == 12
        for move in model.lattice.symmetries("translation"):
            ratios = (psi.log_psi(x[:, move]) - psi.log_psi(x)).exp()
            np.testing.assert_allclose(ratios, ratios[0], atol=1e-7)
        freed = pair_product(model, field, Freedom(2, 12), 0, earlier=psi)
        ratios = (freed.log_psi(x) - psi.log_psi(x)).exp()
        assert len(freed.moves) == 6
        np.testing.assert_allclose(ratios, ratios[0], rtol=1e-7)


def assert_draws_equal_the_twins(psi):
    arguments = psi, torch.rand(20, 8, dtype=torch.float64), conditionals.untrained() + 0.1
    found = []
    for kernels in (pair_kernels, None):
        with mock.patch.object(conditionals, "kernels_for", return_value=kernels):
            found.append(next(conditionals.draws(*arguments)))
    ours, twins = found
    assert torch.equal(ours.z, twins.z)
    np.testing.assert_allclose(ours.log_weights, twins.log_weights, atol=1e-8)
    np.testing.assert_allclose(ours.features, twins.features, atol=1e-6)


@every_kind
def test_the_kernel_of_a_draw_equals_its_twin(kind):
    torch.manual_seed(0)
    assert_draws_equal_the_twins(random_pairs(kind))


def compare_compiled_kernels_with_their_twins():
    assert minors.kernels_for(torch.device("cpu")) is pair_kernels
    torch.set_num_threads(2)
    torch.manual_seed(0)
    for psi in map(random_pairs, ("magnetised", "spiral")):
        x, places = sector(psi)
        found = unscaled(psi.fast_powers(MODEL.operator, x, 3))
        np.testing.assert_allclose(found, dense_powers(psi, MODEL.operator, 3)[:, places], 1e-7)
        moves = torch.randint(8, (len(x), 50, 2)), torch.rand(len(x), 50, dtype=torch.float64)
        compiled = next(psi.minors(x))[2].walk(*moves)
        with mock.patch.object(minors, "kernels_for", lambda device: None):
            assert torch.equal(compiled, next(psi.minors(x))[2].walk(*moves))
        assert_draws_equal_the_twins(psi)
        psi.recentre()
        found = psi.derivatives(x, [psi.change])[0]
        np.testing.assert_allclose(found, Amplitude.derivatives(psi, x, [psi.change])[0], atol=1e-8)
        assert (compiled != x).any(1).double().mean() > 0.5


def test_compiled_kernels_equal_their_twins():
    code = "from amplitudes.test_pair_product import *; compare_compiled_kernels_with_their_twins()"
    paths = os.pathsep.join([str(Path(__file__).parents[k]) for k in (1, 2)])
    environment = os.environ | {"NUMBA_DISABLE_JIT": "0", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
