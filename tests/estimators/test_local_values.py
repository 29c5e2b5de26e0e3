import numpy as np
import pytest
import torch
from estimators.enumeration import exactly, ring_matrix
from helpers import PAULI, all_configurations, amplitudes, dense, dot, kron_matrix, random_state

from antn_lightning import J1J2, Lattice, Symmetry
from antn_lightning.amplitudes import base
from antn_lightning.estimators.local_values import local_values, permuted_ratios
from antn_lightning.physics.operator import Operator
from antn_lightning.samplers.streams import draw

TERMS = [
    *dot(0, 3),
    *dot(2, 5, 0.4),
    (0.3, ""),
    (-0.7, "Y4"),
    (0.2 + 0.5j, "X1 Y2 Z5"),
    (1j, "Z0 Z4"),
    (0.6, "X3 Y5"),
    (-0.6, "Y3 X5"),
]
MIRRORS = Symmetry("point", spin_flip="even")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"backbone": "transformer", "construction": "blockwise"},
        {"total_sz": 0, "order": "snake", "sublattice": Lattice((2, 3)).sublattice()},
        {"even_parity": [[0, 1, 4]]},
        {"total_sz": 0, "symmetry": MIRRORS},
    ],
)
def test_local_values_of_a_complex_operator_equal_the_matrix_product(settings):
    psi = random_state((2, 3), **settings)
    vector = dense(psi)
    allowed = vector != 0
    found = local_values(psi, Operator(6, TERMS), all_configurations(6)[allowed])
    expected = (kron_matrix(6, TERMS) @ vector)[allowed] / vector[allowed]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_chunks_and_repeated_rows_change_nothing(monkeypatch):
    psi, operator = random_state((2, 3)), Operator(6, TERMS)
    vector, rows = dense(psi), [63, 5, 5, 0, 17, 63, 40]
    expected = (kron_matrix(6, TERMS) @ vector / vector)[rows]
    monkeypatch.setattr(base, "_SPINS_AT_ONCE", 1)
    found = local_values(psi, operator, all_configurations(6)[rows])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("terms", [[], [(2, "")], [(1, "Z0 Z1")], [(1, "X0")]])
def test_an_operator_may_lack_a_diagonal_or_all_else(terms):
    psi = random_state(3)
    vector, x = dense(psi), all_configurations(3)
    found = local_values(psi, Operator(3, terms), x)
    np.testing.assert_allclose(found, kron_matrix(3, terms) @ vector / vector, rtol=1e-9)
    assert local_values(psi, Operator(3, terms), x[:0]).shape == (0,)


@torch.no_grad()
def by_plain_passes(psi, terms, x):
    """Apply one Pauli matrix at a time, and evaluate each configuration from scratch."""
    images, elements = [], []
    for coefficient, string in terms:
        y, element = x.numpy().copy(), np.full(len(x), complex(coefficient))
        for word in string.split():
            site = int(word[1:])
            y[:, site] ^= word[0] != "Z"
            element *= np.array(PAULI[word[0]])[x[:, site].numpy(), y[:, site]]
        images.append(torch.from_numpy(y))
        elements.append(element)
    values = amplitudes(psi(torch.cat([x, *images]))).numpy().reshape(-1, len(x))
    return (np.array(elements) * values[1:]).sum(0) / values[0]


@pytest.mark.parametrize("symmetry", [Symmetry(), MIRRORS])
@pytest.mark.parametrize("backbone", ["pixelcnn", "transformer"])
def test_large_lattices_agree_with_plain_passes(backbone, symmetry):
    lattice = Lattice((5, 6))
    assert lattice.n_sites > base.SMALL_SITES
    settings = {"backbone": backbone, "symmetry": symmetry, "order": "snake", "total_sz": 0}
    psi = random_state(lattice, sublattice=lattice.sublattice(), **settings)
    terms = TERMS + dot(0, 29) + dot(28, 29) + dot(11, 17) + dot(6, 7)
    x = draw(psi, (0,), range(4))
    expected = by_plain_passes(psi, terms, x)
    np.testing.assert_allclose(local_values(psi, Operator(30, terms), x), expected, rtol=1e-8)
    diagonal = local_values(psi, Operator(30, [(1, "Z7")]), x)
    np.testing.assert_array_equal(diagonal, 1 - 2 * x[:, 7])
    swap = torch.arange(30)
    swap[[11, 17]] = swap[[17, 11]]
    expected = by_plain_passes(psi, [(0.5, ""), *dot(11, 17, 0.5)], x)
    np.testing.assert_allclose(permuted_ratios(psi, x, swap[None])[:, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("level", [0, -1])
def test_an_exact_eigenstate_has_a_constant_local_energy(level):
    energies, vectors = np.linalg.eigh(ring_matrix(6))
    psi = exactly(vectors[:, level])
    found = local_values(psi, J1J2(Lattice(6, "periodic")).operator, draw(psi, (0,), range(500)))
    np.testing.assert_allclose(found, energies[level], rtol=1e-10)
