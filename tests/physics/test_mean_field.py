"""The starts that a model's own graph generates, against the states of the literature."""

import itertools

import numpy as np
import pytest

import antn_lightning as antn
from antn_lightning.physics.exchange import as_exchange
from antn_lightning.physics.fluxes import flux_basis
from antn_lightning.physics.mean_field import mean_fields, translations_of


def starts(shape, geometry="square", boundary="periodic", **couplings):
    model = antn.J1J2(antn.Lattice(shape, boundary, geometry), **couplings)
    return model, mean_fields(model, model.n_sites // 2)


@pytest.mark.parametrize(
    "lattice, singlet, order",
    [
        ({"shape": (6, 6)}, "π flux through loops of 4", "(1/2, 1/2)"),
        ({"shape": (4, 6), "boundary": "open"}, "π flux through loops of 4", ""),
        ({"shape": (6, 6), "geometry": "triangular"}, "0 and π flux through loops of 3", "/3)"),
        ({"shape": (4, 4), "geometry": "honeycomb"}, "0 flux through loops of 6", "(0, 0)"),
        ({"shape": (4, 4), "geometry": "kagome"}, "π flux through loops of 6", ""),
    ],
    ids=lambda value: value.get("geometry", "square") if isinstance(value, dict) else "",
)
def test_the_first_singlet_and_the_first_order_are_the_textbook_ones(lattice, singlet, order):
    fields = starts(**lattice)[1]
    assert str(fields[0]).endswith(f"{singlet}; no order")
    assert str(next(f for f in fields if f.order is not None)).endswith(order)


def test_a_large_j2_hops_on_the_diagonals_too_and_orders_in_stripes():
    fields = starts((6, 6), j2=0.8)[1]
    assert (fields[0].hopping != 0).sum() == 8 * 36
    assert {f.momentum[-8:] for f in fields if f.momentum} == {"(1/2, 0)", "(0, 1/2)"}


def test_the_patterns_of_a_torus_are_its_flux_and_two_boundary_signs():
    lattice = antn.Lattice((4, 4), "periodic")
    bonds, index = np.array(lattice.bonds()).T, np.arange(16).reshape(4, 4)
    basis = flux_basis(16, bonds, list(map(np.array, lattice.symmetries("translation"))))
    squares = [
        np.roll(index, (-i, -j), (0, 1))[[0, 0, 1, 1], [0, 1, 1, 0]] for i, j in np.ndindex(4, 4)
    ]
    found = set()
    for choice in itertools.product((0, 1), repeat=len(basis)):
        signs = np.ones((16, 16))
        signs[tuple(bonds)] = signs[tuple(bonds[::-1])] = 1 - 2 * (choice @ basis.astype(int) % 2)
        *fluxes, row, column = (
            signs[s, np.roll(s, 1)].prod() for s in (*squares, index[0], index[:, 0])
        )
        assert len(set(fluxes)) == 1
        found.add((fluxes[0], row, column))
    assert len(found) == 2 ** len(basis) == 8


def test_a_gauge_restores_each_start_after_each_translation():
    model, fields = starts((6, 6), "triangular")
    for field in fields:
        h, (moves, phases) = field.matrix(), field.gauges(translations_of(model))
        assert len(moves) in ((9, 18) if field.has_dimers else (36,))
        for move, g in zip(moves[::5], phases[::5], strict=True):
            np.testing.assert_allclose(h[np.ix_(move, move)], np.outer(g, g.conj()) * h, atol=1e-6)


def test_the_valence_bonds_cover_each_site_once_and_include_the_columnar_state():
    strong = [abs(f.hopping) == 1 for f in starts((6, 6), j2=0.5)[1] if f.has_dimers]
    assert all((covering.sum(1) == 1).all() for covering in strong)
    partners = [
        covering.argmax(1).reshape(6, 6) - np.arange(36).reshape(6, 6) for covering in strong
    ]
    assert any(
        (abs(p) % 6 == 0).all() and (p == p[:, :1]).all() or (p == p[:1]).all() for p in partners
    )


def test_a_staggered_field_halves_the_translations():
    terms = [f"{0.1 * (-1) ** i} Z{i}" for i in range(8)]
    model = antn.Hamiltonian(antn.Lattice(8, "periodic"), "xxz", terms=terms)
    assert sorted(translations_of(model)[:, 0]) == [0, 2, 4, 6]


@pytest.mark.parametrize(
    "terms", [["Z0 Z1"], ["X0 X1"], ["X0 Y1", "-1 Y0 X1"], ["X0 X1 Z2", "Y0 Y1 Z2"]]
)
def test_only_real_exchanges_of_two_spins_have_the_fast_form(terms):
    assert as_exchange(antn.PauliSum(antn.Lattice(3), terms).operator) is None
