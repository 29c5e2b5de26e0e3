"""The projection and its exact samples, against the projector on dense vectors."""

import numpy as np
import pytest
import torch
from estimators.enumeration import mean
from helpers import (
    Table,
    all_configurations,
    amplitudes,
    dense,
    follows,
    kron_matrix,
    moved,
    projection,
    random_state,
    unit_vector,
)

from antn_lightning import J1J2, InputError, Lattice, Symmetry
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.ansatz.settings import symmetric
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import fidelity
from antn_lightning.samplers import rejection
from antn_lightning.samplers.streams import draw
from antn_lightning.state import State
from antn_lightning.wavefunction import Wavefunction

CASES = [
    ((2, 3), {"group": "point"}, [1, 1]),
    ((2, 3), {"group": "point", "spin_flip": "even"}, [-1, 1]),
    ((2, 3), {"group": "point", "spin_flip": "odd", "average_flip": True}, [1, -1, -1]),
    ((3, 3), {"group": "rotation"}, [1j]),
]


def projected_and_expected(shape, settings, eigenvalues, **options):
    """Return a projected state, and the projector applied to the vector of its bare network."""
    symmetry = Symmetry(**settings, project=True)
    antn = random_state(shape, symmetry=symmetry, **options).core
    generators = symmetry.generators(Lattice(shape), symmetry.average_flip)
    psi = symmetric(antn, generators, eigenvalues, project=True)
    return psi, projection(dense(antn), generators, eigenvalues)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("real", [False, True])
def test_the_amplitudes_are_those_of_the_projector(case, real):
    psi, expected = projected_and_expected(*case, real=real)
    np.testing.assert_allclose(dense(psi), expected, atol=1e-12)
    tree = psi.fastest_pass(10**6)[0](all_configurations(psi.n_sites)).detach()
    np.testing.assert_allclose(amplitudes(tree), expected, atol=1e-12)
    vector = State(psi, Lattice(case[0]), None).to_numpy()
    np.testing.assert_allclose(vector, expected / np.linalg.norm(expected), atol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_samples_pass_a_chi_squared_test_at_one_in_a_thousand(case):
    psi, vector = projected_and_expected(*case, n_layers=1, width=4)
    if case != CASES[0]:  # The network's own samples have their own test.
        psi.base.base = Table(dense(psi.core))
    assert follows(draw(psi, (0,), range(30_000)), abs(vector) ** 2)


def test_a_sample_does_not_depend_on_chunks_or_on_which_rows_are_drawn(monkeypatch):
    psi, _ = projected_and_expected(*CASES[3], n_layers=1, width=4)
    whole = draw(psi, (1,), range(1500))
    psi = psi.in_micro_batches(25)
    monkeypatch.setattr(rejection, "_LEAST_CANDIDATES", 5)
    assert torch.equal(draw(psi, (1,), range(1000, 1060)), whole[1000:1060])


def test_a_sector_that_the_state_lacks_is_refused_instead_of_sampled_for_ever():
    psi, _ = projected_and_expected(
        (2, 3), {"group": "point"}, [-1, 1], backbone="none", bond_dim=1
    )
    psi.core.set_mps([np.full((1, 2, 1), 0.5**0.5)] * 6)
    with pytest.raises(InputError, match="too little to project on"):
        draw(psi, (0,), range(3))


@pytest.mark.parametrize("other_projects", [False, True])
def test_the_fidelity_does_not_depend_on_the_norms(other_projects):
    psi, _ = projected_and_expected(*CASES[0], n_layers=1, width=4)
    psi = Wavefunction(psi.base)  # Its samples are weighted, and the other's are not.
    other = random_state(
        (2, 3), backbone="none", symmetry=Symmetry("rotation", project=other_projects)
    )
    a, b = (vector / np.linalg.norm(vector) for vector in (dense(psi), dense(other)))
    for pair in ((psi, other), (other, psi)):
        found = fidelity(*pair, MonteCarlo((0,)), 10_000)
        assert found.error < 0.01
        assert abs(found.mean - abs(np.vdot(a, b)) ** 2) < 4 * found.error


def test_a_projection_of_a_projection_is_that_on_both_and_is_sampled_as_such():
    ring, rng = Lattice(6, "periodic"), np.random.default_rng(0)
    vector, x = rng.normal(size=(64, 2)) @ [1, 1j], all_configurations(6)
    generators = [([1, 2, 3, 4, 5, 0], False), (list(range(6)), True)]
    eigenvalues = [np.exp(2j * np.pi / 3), -1]
    inner = Projected(Table(vector), generators[:1], eigenvalues[:1])
    psi = Wavefunction(Projected(inner, generators[1:], eigenvalues[1:]))
    expected = projection(vector, generators, eigenvalues)
    np.testing.assert_allclose(dense(psi), expected, atol=1e-12)
    parent = torch.arange(64).flip(0)
    for logs in (psi.logs(x), *psi.base.logs_near(x, parent, x)):
        np.testing.assert_allclose(amplitudes(logs.psi), expected, atol=1e-12)
        envelope = projection(abs(vector) ** 2, generators, [1, 1])
        np.testing.assert_allclose(logs.envelope.exp(), envelope)
    assert psi.n_images == 12 and follows(draw(psi, (0,), range(5000)), abs(expected) ** 2)
    found = MonteCarlo((0,)).expect(psi, operator := J1J2(ring, 0.3).operator, 20_000)
    exact = mean(unit_vector(psi), kron_matrix(6, operator.terms))
    assert abs(found.mean - exact) < 4 * found.error < 0.3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flip_sign_doubles_the_group(sign):
    vector, mirror = np.random.default_rng(0).normal(size=16), [3, 2, 1, 0]
    odd = (vector - moved(vector, mirror)) / 2
    found = dense(Projected(Table(vector), [(mirror, False)], [-1], sign))
    np.testing.assert_allclose(found, (odd + sign * odd[::-1]) / 2, atol=1e-12)
