import numpy as np
import pytest
import torch
from helpers import (
    all_configurations,
    dense,
    index_of,
    kron_matrix,
    moved,
    quiet_trainer,
    random_state,
)

import antn_lightning as antn
from antn_lightning import J1J2, VMC, Ansatz, InputError, Lattice, PauliSum, Symmetry
from antn_lightning.ansatz.settings import symmetric
from antn_lightning.samplers.streams import draw
from antn_lightning.training.starts import ground_state

SMALL = {"n_layers": 2, "width": 8, "bond_dim": 4}


@pytest.mark.parametrize(
    ("shape", "total_sz"), [((2, 3), 0), ((2, 3), -3), ((3, 3), 0.5), (7, -1.5)]
)
def test_the_u1_mask_keeps_exactly_its_sector(shape, total_sz):
    vector = dense(random_state(shape, total_sz=total_sz, order="snake"))
    n = Lattice(shape).n_sites
    np.testing.assert_array_equal(vector != 0, n / 2 - all_configurations(n).sum(1) == total_sz)
    assert np.linalg.norm(vector) == pytest.approx(1)


@pytest.mark.parametrize("odd", [False, True])
@pytest.mark.parametrize("total_sz", [None, 0])
def test_the_spin_flip_holds_in_both_sectors(odd, total_sz):
    symmetry = Symmetry(spin_flip="even")
    psi = random_state((2, 3), symmetry=symmetry, total_sz=total_sz, sublattice=np.arange(6) < 3)
    psi.core.set_flip_sign(-1 if odd else 1)
    vector = dense(psi)
    np.testing.assert_allclose(vector[::-1], -vector if odd else vector, atol=1e-12)
    assert np.linalg.norm(vector) == pytest.approx(1)


@pytest.mark.parametrize(
    ("shape", "generators", "eigenvalues"),
    [
        ((3, 3), "point", [1, 1]),
        ((3, 3), "point", [-1, 1]),
        (6, [[1, 2, 3, 4, 5, 0]], [np.exp(2j * np.pi / 3)]),
        (6, [[1, 0, 2, 4, 3, 5], [1, 2, 0, 4, 5, 3]], [-1, 1]),
    ],
)
def test_a_group_state_has_its_character_wherever_that_is_possible(shape, generators, eigenvalues):
    lattice, symmetry = Lattice(shape), Symmetry(generators)
    psi, group = random_state(shape, symmetry=symmetry), symmetry.build_group(lattice, False)
    character = group.character(eigenvalues)
    psi = symmetric(psi.core, symmetry.generators(lattice), eigenvalues, project=False)
    vector, index = dense(psi), np.arange(2**lattice.n_sites)
    assert np.linalg.norm(vector) == pytest.approx(1)
    # A configuration that g leaves alone cannot pick up a factor under g.
    stuck = [
        (moved(index, g) == index) & (abs(c - 1) > 1e-9)
        for g, c in zip(group.permutations, character, strict=True)
    ]
    free = ~np.any(stuck, 0)
    for permutation, eigenvalue in zip(symmetry.permutations(lattice), eigenvalues, strict=True):
        image = moved(vector, permutation)
        np.testing.assert_allclose(abs(image), abs(vector), atol=1e-12)
        np.testing.assert_allclose(image[free], eigenvalue * vector[free], atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "j2"), [((2, 3), 0.0), ((2, 2), 0.2), ((2, 2), 1.5), ((2, 4), 1.0)]
)
@pytest.mark.parametrize("exactly", [True, False])
def test_the_default_sector_is_that_of_the_ground_state(shape, j2, exactly, monkeypatch):
    h, symmetry = J1J2(Lattice(shape), j2), Symmetry("point", spin_flip="auto")
    if not exactly:
        monkeypatch.setattr(ground_state, "MAX_EXACT_STATES", 0)
    ground = np.linalg.eigh(kron_matrix(h.n_sites, h.operator.terms))[1][:, 0]
    images = [moved(ground, p) for p in symmetry.permutations(h.lattice)] + [ground[::-1]]
    found = VMC(h, Ansatz(**SMALL, symmetry=symmetry)).start_finder().sector(None)
    np.testing.assert_allclose(found, [np.vdot(ground, image) for image in images], atol=1e-8)


def test_a_wrong_sector_is_announced(caplog):
    VMC(J1J2(Lattice((2, 2))), Ansatz(**SMALL, symmetry=Symmetry("point", "B2"))).prepare()
    assert "is not that of the ground state" in caplog.text


@pytest.mark.parametrize(
    ("hamiltonian", "settings", "message"),
    [
        (antn.TransverseIsing(Lattice(4)), {"total_sz": 0}, "conserves Sz"),
        (antn.TransverseIsing(Lattice(4)), {"even_parity": [[0, 1]]}, "parity of sites"),
        (antn.TransverseIsing(Lattice(4)), {"marshall": True}, "Marshall"),
        (antn.XXZ(Lattice(4), hz=1), {"symmetry": Symmetry(spin_flip="even")}, "all spins flip"),
        (J1J2(Lattice(4)), {"symmetry": Symmetry([[1, 2, 3, 0]])}, "site permutation"),
        (J1J2(Lattice(3)), {"symmetry": Symmetry(spin_flip="even")}, "another sector"),
        (J1J2(Lattice((3, 3))), {"total_sz": 0}, "impossible on 9 sites"),
        (J1J2(Lattice(4)), {"total_sz": 0, "even_parity": [[0, 1, 2, 3]]}, "cannot be combined"),
        (J1J2(Lattice(2)), {"even_parity": [[0, 1]], "odd_parity": [[0, 1]]}, "contradicts"),
    ],
)
def test_a_symmetry_that_does_not_hold_is_refused(hamiltonian, settings, message):
    with pytest.raises(InputError, match=message):
        VMC(hamiltonian, Ansatz(**SMALL | settings))


@pytest.mark.parametrize(
    ("hamiltonian", "total_sz"),
    [
        (J1J2(Lattice(5), -1), 0.5),
        (antn.XXZ(Lattice(4), delta=0.3), 0),
        (antn.XXZ(Lattice(4), delta=-2), None),
        (antn.XXZ(Lattice(4), hz=3), None),
        (antn.TransverseIsing(Lattice(4)), None),
    ],
)
def test_the_automatic_mask_never_excludes_the_ground_state(hamiltonian, total_sz):
    assert VMC(hamiltonian, Ansatz(**SMALL)).space.total_sz == total_sz


def toric_code():
    """Return the stars and plaquettes of the 2x2 torus. Edge (r, c, d) is qubit 4 r + 2 c + d."""

    def edge(r, c, d):
        return 4 * (r % 2) + 2 * (c % 2) + d

    cells = [(r, c) for r in range(2) for c in range(2)]
    stars = [[edge(r, c, 0), edge(r, c - 1, 0), edge(r, c, 1), edge(r - 1, c, 1)] for r, c in cells]
    faces = [[edge(r, c, 0), edge(r + 1, c, 0), edge(r, c, 1), edge(r, c + 1, 1)] for r, c in cells]
    return stars, faces


@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_parity_checks_keep_exactly_the_states_that_obey_the_gauss_law(order):
    stars, _ = toric_code()
    vector = dense(random_state((2, 4), order=order, odd_parity=stars[:2], even_parity=stars[2:]))
    parities = np.array([all_configurations(8)[:, star].sum(1) % 2 for star in stars]).T
    np.testing.assert_array_equal(vector != 0, (parities == [1, 1, 0, 0]).all(1))
    assert np.linalg.norm(vector) == pytest.approx(1)


def test_training_under_the_gauss_law_finds_the_toric_code_ground_state():
    stars, faces = toric_code()
    terms = [
        f"-1 {' '.join(f'{p}{i}' for i in sites)}"
        for p, group in (("Z", stars), ("X", faces))
        for sites in group
    ]
    ansatz = Ansatz(**SMALL | {"n_layers": 1}, even_parity=stars, start="random")
    module, data = (
        VMC(
            PauliSum(Lattice((2, 4)), terms),
            ansatz,
            antn.Optimizer(lr=0.03),
            antn.Observables(False),
        ),
        antn.SampleDataModule(1000, 2000),
    )
    trainer = quiet_trainer(max_steps=45, barebones=True)
    trainer.fit(module, datamodule=data)
    trainer.test(module, datamodule=data, verbose=False)
    assert module.result["energy"] == pytest.approx(-8, rel=0.01)


class Blockade(antn.Mask):
    """No two neighbours of a chain are both down."""

    def allowed(self, prefix, sites):
        may_be_down = prefix[:, -1:].sum(1) == 0
        return torch.stack([torch.ones_like(may_be_down), may_be_down], 1)


class DeadEnd(antn.Mask):
    def allowed(self, prefix, sites):
        return (prefix.sum(1, keepdim=True) < 2).expand(-1, 2)


def test_a_users_mask_keeps_the_norm_and_has_the_fibonacci_number_of_states():
    psi = random_state(8, mask=Blockade())
    vector = dense(psi)
    assert np.count_nonzero(vector) == 55 and np.linalg.norm(vector) == pytest.approx(1)
    assert (vector[index_of(draw(psi, (0,), range(1000)))] != 0).all()


def test_a_users_mask_is_refused_if_it_has_a_dead_end_or_the_hamiltonian_leaves_it():
    with pytest.raises(InputError, match="cannot continue"):
        draw(random_state(8, mask=DeadEnd()), (0,), range(100))
    with pytest.raises(InputError, match="leads out of"):
        VMC(antn.TransverseIsing(Lattice(6)), Ansatz(**SMALL), mask=Blockade())
