import numpy as np
import pytest

from antn_lightning.errors import InputError
from antn_lightning.physics.groups import Group

SHIFT, MIRROR, FLIP = ([1, 2, 3, 0], False), ([3, 2, 1, 0], False), ([0, 1, 2, 3], True)


@pytest.mark.parametrize(
    "generators, order, n_characters",
    [
        ([], 1, 1),
        ([SHIFT], 4, 4),
        ([SHIFT, SHIFT], 4, 4),
        ([SHIFT, MIRROR], 8, 4),
        ([SHIFT, MIRROR, FLIP], 16, 8),
        ([SHIFT, ([1, 0, 2, 3], False)], 24, 2),
    ],
)
def test_known_groups_have_their_order_and_characters(generators, order, n_characters):
    group = Group(4, generators)
    assert len(group) == order and len(group.characters()) == n_characters
    assert group.permutations[0].tolist() == [0, 1, 2, 3] and not group.flips[0]
    assert group.characters()[0] == [1] * len(generators)


@pytest.mark.parametrize("generators", [[SHIFT, FLIP], [SHIFT, MIRROR, FLIP]])
def test_a_projected_function_has_the_eigenvalues_asked_for(generators):
    group, values = Group(4, generators), np.random.default_rng(0).normal(size=(4, 4, 4, 4))

    def projected(x, chi):
        return chi.conj() @ values[tuple((x[group.permutations] ^ group.flips[:, None]).T)]

    x = np.array([0, 0, 1, 2])  # No symmetry leaves it alone, so its projection is not zero.
    for eigenvalues in group.characters():
        chi = group.character(eigenvalues)
        for (permutation, flip), value in zip(generators, eigenvalues, strict=True):
            assert projected(x[permutation] ^ flip, chi) == pytest.approx(value * projected(x, chi))


def test_a_rounded_eigenvalue_snaps_to_its_root_of_unity():
    chi = Group(3, [([1, 2, 0], False)]).character([-0.5 + 0.866j])
    assert np.abs(chi - np.exp(2j * np.pi * np.arange(3) / 3)).max() < 1e-14


@pytest.mark.parametrize("eigenvalues", [[1j, 1], [0.5, 1], [1], [float("nan"), 1]])
def test_eigenvalues_that_no_state_has_are_refused(eigenvalues):
    with pytest.raises(InputError, match="eigenvalue"):
        Group(4, [SHIFT, MIRROR]).character(eigenvalues)


def test_bad_permutations_and_huge_groups_are_refused():
    with pytest.raises(InputError, match="not a permutation"):
        Group(3, [([0, 0, 1], False)])
    with pytest.raises(InputError, match="more than 4,096"):
        Group(9, [([*range(1, 9), 0], False), ([1, 0, *range(2, 9)], False)])
