import numpy as np
import pytest
import scipy.stats
import torch
from helpers import all_configurations, amplitudes, dense, index_of, random_state

from antn_lightning import InputError, Lattice, Symmetry
from antn_lightning.ansatz import rejection
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import fidelity
from antn_lightning.estimators.sampling import draw
from antn_lightning.state import State

CASES = [
    ((2, 3), {"group": "point"}, [1, 1]),
    ((2, 3), {"group": "point", "spin_flip": "even"}, [-1, 1]),
    ((2, 3), {"group": "point", "spin_flip": "odd", "average_flip": True}, [1, -1, -1]),
    ((3, 3), {"group": "rotation"}, [1j]),
]


def projected_and_expected(shape, settings, eigenvalues, **options):
    """Return a projected state, and the projector applied to the vector of its bare network."""
    symmetry = Symmetry(**settings, project=True)
    psi = random_state(shape, symmetry=symmetry, **options)
    group = symmetry.build_group(Lattice(shape), symmetry.average_flip)
    character = group.character(eigenvalues)
    psi.set_sector(character, False)
    bare, x = dense(psi.without_group()), all_configurations(psi.n_sites)
    images = [
        bare[index_of(x[:, p] ^ int(f))]
        for p, f in zip(group.permutations, group.flips, strict=True)
    ]
    return psi, character.conj() @ np.array(images) / len(group)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("real", [False, True])
def test_the_amplitudes_are_those_of_the_projector(case, real):
    psi, expected = projected_and_expected(*case, real=real)
    np.testing.assert_allclose(dense(psi), expected, atol=1e-12)
    tree = psi.log_psi_tree(all_configurations(psi.n_sites)).detach()
    np.testing.assert_allclose(amplitudes(tree), expected, atol=1e-12)
    vector = State(psi, Lattice(case[0]), None).to_numpy()
    np.testing.assert_allclose(vector, expected / np.linalg.norm(expected), atol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_samples_pass_a_chi_squared_test_at_one_in_a_thousand(case):
    psi, vector = projected_and_expected(*case)
    expected = 30_000 * abs(vector) ** 2 / np.vdot(vector, vector).real
    counts = np.bincount(index_of(draw(psi, (0,), range(30_000))), minlength=len(vector))
    assert counts[expected < 1e-12].sum() == 0
    common = expected > 5
    scaled = expected[common] * counts[common].sum() / expected[common].sum()
    assert scipy.stats.chisquare(counts[common], scaled).pvalue > 1e-3


def test_a_sample_does_not_depend_on_chunks_or_on_which_rows_are_drawn(monkeypatch):
    psi, _ = projected_and_expected(*CASES[3])
    whole = draw(psi, (1,), range(1500))
    psi = psi.in_micro_batches(25)
    monkeypatch.setattr(rejection, "_LEAST_CANDIDATES", 5)
    assert torch.equal(draw(psi, (1,), range(1000, 1060)), whole[1000:1060])


def test_a_sector_that_the_state_lacks_is_refused_instead_of_sampled_for_ever():
    psi, _ = projected_and_expected(
        (2, 3), {"group": "point"}, [-1, 1], backbone="none", bond_dim=1
    )
    psi.set_mps([np.full((1, 2, 1), 0.5**0.5)] * 6)
    with pytest.raises(InputError, match="too little to project on"):
        draw(psi, (0,), range(3))


@pytest.mark.parametrize("other_projects", [False, True])
def test_the_fidelity_does_not_depend_on_the_norms(other_projects):
    psi, _ = projected_and_expected(*CASES[0])
    other = random_state((2, 3), symmetry=Symmetry("rotation", project=other_projects))
    a, b = (vector / np.linalg.norm(vector) for vector in (dense(psi), dense(other)))
    for pair in ((psi, other), (other, psi)):
        found = fidelity(*pair, MonteCarlo((0,)), 10_000)
        assert found.error < 0.01
        assert abs(found.mean - abs(np.vdot(a, b)) ** 2) < 4 * found.error
