"""The lattice network, against plain passes and enumeration."""

import numpy as np
import pytest
import torch
from helpers import amplitudes, guided_state, moved, unit_vector

from antn_lightning import Lattice
from antn_lightning.physics.stencil import Stencil
from antn_lightning.training.budget.design import wave_for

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
    design = {"is_complex": is_complex, "phases": rng.random(n).tolist(), "wave": wave}
    psi = guided_state(lattice, depth, modulus=modulus, **design).in_micro_batches(2)
    guide, parent = psi.sampler.guide, rng.integers(4, size=60)
    x = guide.sample(torch.from_numpy(rng.random((5, n))), guide.kernel())[0]
    for most in (1, 4, 7):
        y = x[parent].clone()
        for row in y:
            row[rng.choice(n, rng.integers(most + 1), replace=False)] ^= 1
        found = psi.core.log_psi_near(x, torch.from_numpy(parent), y)
        for log_psi, rows in zip(found, (x, y), strict=True):
            plain = amplitudes(psi(rows).detach())  # with gradients, the pair sum takes its own way
            np.testing.assert_allclose(amplitudes(log_psi), plain, rtol=1e-8)


@pytest.mark.parametrize("eigenvalues", [[1, 1], [-1, 1], [1j, np.exp(2j * np.pi / 3)]])
def test_a_wave_gives_the_momentum_that_is_asked_for(eigenvalues):
    lattice = Lattice((4, 3), "periodic")
    vector = unit_vector(guided_state(lattice, wave=wave_for(lattice, eigenvalues)))
    for move, value in zip(lattice.symmetries("translation"), eigenvalues, strict=True):
        np.testing.assert_allclose(moved(vector, move), value * vector, atol=1e-6)
