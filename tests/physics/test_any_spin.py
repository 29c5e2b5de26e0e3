"""Spins above 1/2 and exchange matrices, against dense algebra and published energies."""

import itertools
import logging

import numpy as np
import pytest
import scipy.linalg
import torch
import yaml
from dense_spins import dot, spin_matrices, spin_vectors

import antn_lightning as antn
from antn_lightning.cli.request import BUNDLED
from antn_lightning.formats.matrices import basis_of
from antn_lightning.mps.mpo import build_mpo
from antn_lightning.operators import Sm, Sp, Sx, Sy, Sz, n
from antn_lightning.physics import bonds
from antn_lightning.physics.automorphisms import automorphisms
from antn_lightning.physics.configurations import from_index, to_index
from antn_lightning.physics.connections import connections
from antn_lightning.physics.exact import lowest_levels, sparse_matrix
from antn_lightning.physics.groups import Group
from antn_lightning.physics.space import Space

SPINS = [[0.5] * 4, [1] * 4, [1.5] * 3, [0.5, 1, 2], [3.5, 3.5]]


def dense(model):
    return sparse_matrix(model.operator).toarray()


def exchange(entries, shape=4, boundary="periodic", geometry="square", **settings):
    lattice = antn.Lattice(shape, boundary, geometry)
    return antn.Hamiltonian(lattice, "exchange", exchange=entries, **{"units": "spin"} | settings)


def random_magnet(spins):
    """Return an open chain with every kind of coupling, and its matrix."""
    rng, s = np.random.default_rng(1), spin_vectors(spins)
    (j, anisotropy), (d, field), (k, v, mu) = (
        rng.normal(size=size) for size in ((2, 3, 3), (2, 3), 3)
    )
    entry = {"sites": [0, 0], "cell": [1], "J": j, "D": d, "biquadratic": k, "V": v}
    on_site = dict(zip(("hx", "hy", "hz"), field, strict=True)) | {"detuning": mu}
    model = exchange([entry], len(spins), "open", spin=spins, anisotropy=anisotropy, **on_site)
    number = [spin * np.eye(s.shape[2]) - s[i, 2] for i, spin in enumerate(spins)]
    h = sum(
        dot(s, i, i, (anisotropy + anisotropy.T) / 2)
        - np.tensordot(field, s[i], 1)
        - mu * number[i]
        for i in range(len(spins))
    )
    for a, b in itertools.pairwise(range(len(spins))):
        cross = [s[a, x - 2] @ s[b, x - 1] - s[a, x - 1] @ s[b, x - 2] for x in range(3)]
        h = h + dot(s, a, b, j) + np.tensordot(d, cross, 1) + v * number[a] @ number[b]
        h = h + k * dot(s, a, b) @ dot(s, a, b)
    return model, h


def bundled(name, **changes):
    values = yaml.safe_load((BUNDLED / f"{name}.yaml").read_text())["model"]["hamiltonian"]
    values["lattice"] |= changes.pop("lattice", {})
    return antn.Hamiltonian.from_dict(values | changes)


def ground_energy(model, total_sz=None):
    space = Space(model.n_sites, total_sz, dims=model.dims)
    return lowest_levels(model.operator, space)[0].energy


@pytest.mark.parametrize("dim", [2, 3, 4, 8, 21])
def test_the_basis_is_hermitian_orthogonal_and_of_unit_size(dim):
    matrices = basis_of(dim).matrices
    products = matrices.reshape(dim**2, -1).conj() @ matrices.reshape(dim**2, -1).T
    np.testing.assert_allclose(products, np.diag(products.diagonal()), atol=1e-10)
    np.testing.assert_allclose(np.abs(np.linalg.eigvalsh(matrices)).max(1), 1)
    np.testing.assert_allclose(matrices[1:4] * (dim - 1) / 2, spin_matrices((dim - 1) / 2))


@pytest.mark.parametrize("spins", SPINS, ids=str)
def test_a_magnet_with_random_matrices_is_that_of_dense_algebra(spins):
    model, h = random_magnet(spins)
    np.testing.assert_allclose(dense(model), h, atol=1e-10)
    assert model.operator.trace_mean == pytest.approx(h.trace().real / len(h))
    x = from_index(torch.arange(len(h)), model.dims)
    diagonal, row, y, elements, _ = connections(model.operator, x)
    found = np.diag(diagonal.numpy())
    found[row, to_index(y, model.dims)] = elements.numpy()
    np.testing.assert_allclose(found, h, atol=1e-10)
    whole = np.ones((1, 1, 1))
    for tensor in build_mpo(model.operator, np.arange(len(spins))):
        whole = np.einsum("ija,abst->isjtb", whole, tensor)
        whole = whole.reshape(-1, whole.shape[0] * tensor.shape[2], tensor.shape[1])
    np.testing.assert_allclose(whole[..., 0], h, atol=1e-10)


@pytest.mark.parametrize("spins", SPINS[:4], ids=str)
def test_operators_add_multiply_and_scale_as_their_matrices_do(spins):
    s = spin_vectors(spins)
    up, one = s[:, 0] + 1j * s[:, 1], np.eye(s.shape[2])
    hop = np.float64(0.3) * Sp(0) * Sm(1) ** 2 * (1j + Sz(1))
    thing = hop + hop.dagger() + sum(Sx(i) @ Sy(2) for i in (0, 1)) / 4 - (2 - n(1)) * Sz(2)
    of_hop = 0.3 * up[0] @ up[1].T @ up[1].T @ (1j * one + s[1, 2])
    h = of_hop + of_hop.conj().T + (s[0, 0] + s[1, 0]) @ s[2, 1] / 4
    h -= ((2 - spins[1]) * one + s[1, 2]) @ s[2, 2]
    lattice = antn.Lattice(len(spins))
    np.testing.assert_allclose(dense(antn.as_hamiltonian(thing, lattice, spins)), h, atol=1e-12)
    for units in ("pauli", "spin"):
        model = antn.Hamiltonian(lattice, "pauli", terms=thing, spin=spins, units=units)
        np.testing.assert_allclose(dense(model), h, atol=1e-12)


@pytest.mark.parametrize("spin", [0.5, "3/2"])
def test_pauli_units_are_those_of_twice_the_spin(spin):
    settings = {"kind": "xxz", "spin": spin, "delta": 0.3}
    in_s = antn.Hamiltonian(antn.Lattice(3), j1=4, hx=2, terms=["2 Y1"], units="spin", **settings)
    in_sigma = antn.Hamiltonian(antn.Lattice(3), hx=1, terms=["Y1"], units="pauli", **settings)
    np.testing.assert_allclose(dense(in_s), dense(in_sigma), atol=1e-12)
    assert antn.Hamiltonian(spin=spin).unit_name == ("pauli" if spin == 0.5 else "spin")


def test_symmetries_of_larger_spins_are_found():
    aklt = exchange([{"shell": 1, "J": 1, "biquadratic": 1 / 3}], 6, spin=1)
    assert aklt.operator.conserves_total_spin and aklt.operator.is_real
    assert ground_energy(aklt, 0) == pytest.approx(-6 * 2 / 3)
    assert len(Group(6, automorphisms(aklt.operator, True))) == 24
    x = from_index(torch.from_numpy(Space(6, 0, dims=aklt.dims).indices()), aklt.dims)
    assert (connections(aklt.operator, x)[2].sum(1) == 6).all()
    planar = exchange([{"shell": 1, "J": 1}], spin=1, anisotropy=[0.2, -0.2, 1]).operator
    assert not planar.conserves_sz and planar.conserves_parity(range(4))
    assert planar.commutes_with([1, 2, 3, 0], flip=True)
    mixed = antn.Hamiltonian(antn.Lattice(4, "periodic"), spin=[0.5, 1, 0.5, 1]).operator
    assert mixed.commutes_with([2, 3, 0, 1]) and not mixed.commutes_with([1, 2, 3, 0])


def test_the_levels_of_a_momentum_of_spin_1_are_those_of_dense_algebra():
    model, s = antn.Hamiltonian(antn.Lattice(4, "periodic"), spin=1), spin_vectors([1] * 4)
    h = sum(dot(s, i, (i + 1) % 4) for i in range(4))
    shift = np.eye(81).reshape(3, 3, 3, 3, 81).transpose(1, 2, 3, 0, 4).reshape(81, 81)
    basis = scipy.linalg.null_space(np.vstack([shift + np.eye(81), s[:, 2].sum(0)]))
    found = lowest_levels(
        model.operator, Space(4, 0, dims=model.dims), 3, [(([1, 2, 3, 0], False), -1)]
    )
    expected = np.linalg.eigvalsh(basis.conj().T @ h @ basis)[:3]
    assert [level.energy for level in found] == pytest.approx(expected)


@pytest.mark.parametrize("constraint", [{"total_sz": 0.5}, {"checks": [([0, 1], 1), ([1, 3], 0)]}])
def test_a_space_of_mixed_spins_holds_the_configurations_that_obey_it(constraint):
    space = Space(4, order=[2, 0, 3, 1], dims=[2, 3, 4, 2], **constraint)
    x = np.array(list(itertools.product(*map(range, space.dims))))
    obeys = x.sum(1) == 3
    if "checks" in constraint:
        obeys = (x[:, [0, 1]].sum(1) % 2 == 1) & (x[:, [1, 3]].sum(1) % 2 == 0)
    assert space.indices().tolist() == np.flatnonzero(obeys).tolist()
    in_order = torch.from_numpy(x[:, space.order])
    along = space.allowed_along(in_order).gather(1, in_order.T[:, None]).all(0)[0]
    assert along.tolist() == obeys.tolist() and space.allows(space.random_configurations(9)).all()


def test_shells_are_the_bonds_of_j1_and_j2_and_go_further():
    lattice = {"shape": (3, 4), "geometry": "triangular"}
    listed = exchange([{"shell": 1, "J": 1}, {"shell": 2, "J": 0.2}], units=None, **lattice)
    usual = antn.J1J2(antn.Lattice(boundary="periodic", **lattice), j2=0.2)
    assert listed.operator.fingerprint == usual.operator.fingerprint
    fourth = exchange([{"shell": 4, "J": 1}], (6, 6)).bonds()
    assert len(fourth) == 4 * 36 and {round(b.vector @ b.vector) for b in fourth} == {5}


def test_the_bundled_kitaev_magnet_has_the_energy_of_free_fermions_at_its_kitaev_point():
    model = bundled("kitaev")
    assert all(
        len({bond[:2] for bond in model.bonds() if site in bond[:2]}) == 3 for site in range(18)
    )
    assert [np.linalg.norm(bond.vector) for bond in model.bonds()] == pytest.approx([1] * 27)
    entries = [e | {"J": (np.diag(e["J"]) + 0.1).round(9)} for e in model.exchange]
    kitaev = bundled("kitaev", exchange=entries, lattice={"shape": [2, 2]})
    # Lieb's theorem holds only on large tori, so take the lowest of all flux patterns.
    assert ground_energy(kitaev) == pytest.approx(min(majorana_energies(kitaev)))


def majorana_energies(model):
    """Kitaev's free fermions: -1/4 of the singular values of the signed couplings, summed."""
    for signs in itertools.product((1, -1), repeat=len(model.bonds())):
        matrix = np.zeros((model.n_sites // 2,) * 2)
        for sign, bond in zip(signs, model.bonds(), strict=True):
            matrix[bond.i // 2, bond.j // 2] += sign
        yield -np.linalg.svd(matrix, compute_uv=False).sum() / 4


def test_the_bundled_shastry_sutherland_model_has_the_published_energy_of_16_sites():
    entries = bundled("shastry_sutherland").exchange
    entries[0]["J"] = 0.7
    model = bundled("shastry_sutherland", exchange=entries, lattice={"shape": [2, 2]})
    # From the Quantum Many-Body Leaderboard, doi:10.5281/zenodo.22753734.
    assert ground_energy(model, 0) / 16 == pytest.approx(-0.3968907, abs=1e-7)


def test_the_bundled_rydberg_array_is_that_of_dense_algebra():
    s, places = spin_vectors([0.5] * 6), np.array(list(np.ndindex(2, 3)))
    excited = np.eye(64) / 2 - s[:, 2]
    h = s[:, 0].sum(0) - 2 * excited.sum(0)
    for i, j in itertools.combinations(range(6), 2):
        h = h + (1.2 / np.linalg.norm(places[i] - places[j])) ** 6 * excited[i] @ excited[j]
    np.testing.assert_allclose(dense(bundled("rydberg", lattice={"shape": [2, 3]})), h, atol=1e-11)


def test_the_bundled_haldane_chain_has_the_published_energy_of_ten_sites():
    # Golinelli, Jolicoeur and Lacaze, Phys. Rev. B 50, 3037 (1994).
    model = bundled("haldane", lattice={"shape": 10})
    assert ground_energy(model, 0) == pytest.approx(-14.094130, abs=1e-6)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([{"shell": 1, "J": 1}, {"sites": [0, 0], "cell": [0, 1], "J": 1}], "entry 2: entry 1 has"),
        ([{"sites": [0, 0], "cell": c, "J": 1} for c in ([1, 1], [-1, -1])], "or to its reverse"),
        ([{"shell": 1, "D": [0, 0, 1]}], "which site comes first"),
        ([{"shell": 1, "J": [1, 2]}], r"J = \[1, 2\] is not allowed"),
        ([{"shell": 1, "J": "1,5"}], "J = 1,5 is not allowed"),
        ([{"shell": 1, "j": 1}], "'j' is not known"),
        ([{"shell": 1}], "no coupling"),
        ([{"shell": 0, "J": 1}], "shell = 0"),
        ([{"J": 1}], "in one way"),
        ([{"shell": 1, "cutoff": 2, "J": 1}], "in one way"),
        ([{"sites": [0, 1], "J": 1}], "the sites 0 to 0"),
        ([{"sites": [0, 0], "J": 1}], "to itself"),
        ([{"sites": [0, 0], "cell": [0.5, 1], "J": 1}], "whole number of steps"),
        ({"shell": 1, "J": 1}, "must list couplings"),
        (None, "must list couplings"),
    ],
)
def test_a_bad_entry_is_named(entries, message):
    with pytest.raises(antn.InputError, match=message):
        exchange(entries, (4, 4))


def test_numbers_may_stand_in_quotes():
    def terms(j, anisotropy):
        settings = {"exchange": [{"shell": 1, "J": j}], "anisotropy": anisotropy, "spin": 1}
        return antn.Hamiltonian(antn.Lattice(3), "exchange", **settings).operator.terms

    assert terms([1, "0.5", "1e-2"], "0.3") == terms([1, 0.5, 0.01], 0.3)


def test_a_bond_may_get_each_coupling_from_another_entry_and_a_fold_is_said(caplog):
    twist = {"sites": [0, 0], "cell": [1], "D": [0, 0, 0.2]}
    bonds._warn_of_folds.cache_clear()
    with caplog.at_level(logging.WARNING, "antn_lightning"):
        apart = exchange([{"shell": 1, "J": 1}, twist])
        assert apart.operator.fingerprint == exchange([twist | {"J": 1}]).operator.fingerprint
        assert not caplog.text
        assert ground_energy(exchange([twist | {"J": 1, "D": None}], 2)) == pytest.approx(-1.5)
    assert "add up" in caplog.text


@pytest.mark.parametrize("spin", [0, 0.3, "1/3", "one", [], [1, None], 11, True, "1/0", [1] * 3])
def test_a_bad_spin_is_refused(spin):
    with pytest.raises(antn.InputError, match="spin"):
        antn.Hamiltonian(antn.Lattice(4), spin=spin)


def test_a_tenpy_model_and_state_of_spin_1_keep_their_energy():
    from tenpy.algorithms.exact_diag import ExactDiag
    from tenpy.models.spins import SpinChain

    chain = SpinChain({"L": 4, "S": 1, "Jz": 0.4, "D": 0.3, "hx": 0.2, "conserve": None})
    solver, model = ExactDiag(chain), antn.as_hamiltonian(chain)
    solver.build_full_H_from_mpo()
    solver.full_diagonalization()
    np.testing.assert_allclose(np.linalg.eigvalsh(dense(model)), np.sort(solver.E), atol=1e-10)
    energy, vector = solver.groundstate()
    state = antn.from_tenpy(solver.full_to_mps(vector))
    assert state.expect(model, 100, seed=0).mean == pytest.approx(energy)
