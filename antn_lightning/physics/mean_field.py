"""Mean-field Hamiltonians of fermions, generated from a spin model's own bonds and symmetries.

Fermions hop along the strongest bonds, with each pattern of fluxes that the translations allow.
A singlet has nothing more. An ordered state adds a field in the plane, along a classical ground
state. Row 2i + a of a matrix is orbital a of site i, as `amplitudes/pair_product.py` has them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.sparse import csgraph, csr_array

from antn_lightning.physics.automorphisms import automorphisms
from antn_lightning.physics.exchange import Exchange, as_exchange
from antn_lightning.physics.fluxes import flux_basis, flux_text
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice, tiling_of
from antn_lightning.physics.stencil import Stencil

_STRONG = 0.6  # of the largest coupling: a weaker bond gets its hopping from training
_FIELD = 0.4  # of the largest hopping. Optimised states of ordered magnets have 0.3 to 0.55.
_LEAST_GAP = 1e-6  # With less, the Fermi sea is not unique.
_DIAGONALISING = 2e9  # Patterns are tried up to this many sites cubed, which takes about a second.
_FEWEST_PATTERNS, _MOST_PATTERNS = 16, 4096
_SINGLETS, _ORDERS, _FLUXES_FOR_AN_ORDER = 12, 2, 4


@dataclass(frozen=True)
class MeanField:
    """One start.

    Attributes:
        hopping: (N, N). The up fermions' Hamiltonian is minus this.
        signs: (N, N), by which the down fermions' differs: -1 on a ferromagnetic bond.
        order: The direction of the field at each site, a complex number. None for a singlet.
        momentum: That of the order, in words.
    """

    hopping: np.ndarray
    signs: np.ndarray
    n_down: int
    order: np.ndarray | None = None
    momentum: str = ""

    def __str__(self) -> str:
        order = "no order" if self.order is None else f"order in the plane{self.momentum}"
        return f"{flux_text(self.hopping)}; {order}"

    @property
    def n_fermions(self) -> int:
        return (
            len(self.hopping) if self.order is not None else 2 * (len(self.hopping) - self.n_down)
        )

    def matrix(self) -> np.ndarray:
        """Return the Hamiltonian, (2 N, 2 N). Each spin's Fermi energy is at 0."""
        n, counts = len(self.hopping), (len(self.hopping) - self.n_down, self.n_down)
        up, down = (
            h - np.linalg.eigvalsh(h)[count - 1 : count + 1].mean() * np.eye(n)
            for h, count in zip((-self.hopping, -self.hopping * self.signs), counts, strict=True)
        )
        if self.order is None:
            return np.kron(up, np.diag([1, 0])) - np.kron(down, np.diag([0, 1]))
        field = np.kron(np.diag(-_FIELD * self.order), [[0, 0], [1, 0]])
        return (
            np.kron(up, np.diag([1, 0])) + np.kron(down, np.diag([0, 1])) + field + field.T.conj()
        )

    def orbitals(self) -> np.ndarray:
        return np.linalg.eigh(self.matrix())[1][:, : self.n_fermions]

    def gauges(self, translations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of (T, N) translations that keep it, as permutations p of the rows, and
        for each the phases g with h[p[a], p[b]] = g[a] h[a, b] g[b]*."""
        h = self.matrix()
        moves = (2 * translations[..., None] + [0, 1]).reshape(len(translations), -1)
        phases, graph = np.ones(moves.shape, h.dtype), csr_array(np.abs(h))
        for root in np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]:
            reached, parents = csgraph.breadth_first_order(graph, root)
            for b, a in zip(reached[1:], parents[reached[1:]], strict=True):
                phases[:, b] = (h[moves[:, a], moves[:, b]] / h[a, b]).conj() * phases[:, a]
        a, b = h.nonzero()
        misses = h[moves[:, a], moves[:, b]] - phases[:, a] * h[a, b] * phases[:, b].conj()
        is_kept = np.abs(misses).max(1) < _LEAST_GAP
        return moves[is_kept], phases[is_kept]


def mean_fields(hamiltonian: Hamiltonian, n_down: int) -> list[MeanField]:
    """Return the singlets with the lowest mean-field energies, and then the ordered states."""
    model, lattice = as_exchange(hamiltonian.operator), hamiltonian.lattice
    assert model is not None
    hoppings = list(_hoppings(hamiltonian, model, n_down))
    signs, closed = np.sign(model.hop), [hopping for hopping, is_closed in hoppings if is_closed]
    found = [MeanField(t, signs, n_down) for t in (closed or [hoppings[0][0]])[:_SINGLETS]]
    for order, momentum in _orders(model, lattice, translations_of(hamiltonian)):
        lowest = [hopping for hopping, _ in hoppings[:_FLUXES_FOR_AN_ORDER]]
        found += [MeanField(t, signs, n_down, order, momentum) for t in lowest]
    return found


def translations_of(hamiltonian: Hamiltonian) -> np.ndarray:
    """Return the lattice's translations that keep the model's exchanges, (T, N)."""
    model, lattice = as_exchange(hamiltonian.operator), hamiltonian.lattice
    assert model is not None
    if lattice.geometry == "graph":
        return np.arange(lattice.n_sites)[None]
    (i, j), moves = model.bonds, Stencil(lattice).translations
    arrays = (model.hop, model.zz)
    misses = [np.abs(a[moves[:, i], moves[:, j]] - a[i, j]).max(1) for a in arrays]
    misses.append(np.abs(model.fields[moves] - model.fields).max(1))
    return moves[np.max(misses, 0) <= hamiltonian.operator.tolerance]


def _hoppings(
    hamiltonian: Hamiltonian, model: Exchange, n_down: int
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each with a spectrum of its own, lowest first, and whether its shells are closed."""
    n, sizes = hamiltonian.n_sites, np.abs(model.hop) / np.abs(model.hop).max()
    bonds = np.array(np.triu(sizes >= _STRONG).nonzero())
    basis = flux_basis(n, bonds, _maps(hamiltonian))
    most = int(np.clip(_DIAGONALISING / n**3, _FEWEST_PATTERNS, _MOST_PATTERNS))
    if 2 ** len(basis) <= most:
        choices = np.array(list(itertools.product((0, 1), repeat=len(basis))), int)
    else:
        choices = np.random.default_rng(0).integers(2, size=(most, len(basis)))

    def hopping(pattern: np.ndarray) -> np.ndarray:
        upper = np.zeros((n, n))
        upper[tuple(bonds)] = sizes[tuple(bonds)] * (1 - 2 * pattern)
        return upper + upper.T

    found: dict[float, tuple[np.ndarray, bool]] = {}
    for pattern in choices @ basis % 2:
        levels = np.linalg.eigvalsh(-hopping(pattern))
        energy = round(levels[:n_down].sum() + levels[: n - n_down].sum(), 8)
        gap = min(levels[k] - levels[k - 1] for k in (n_down, n - n_down))
        found.setdefault(energy, (pattern, gap > _LEAST_GAP))
    for energy in sorted(found)[: 4 * _SINGLETS]:
        yield hopping(found[energy][0]), found[energy][1]


def _maps(hamiltonian: Hamiltonian) -> list[np.ndarray]:
    """Return the steps by one cell, also along open axes. A graph has its symmetries instead."""
    lattice = hamiltonian.lattice
    if lattice.geometry == "graph":
        return [np.array(p) for p, _ in automorphisms(hamiltonian.operator, may_flip=False)]
    tiling, basis = tiling_of(lattice), np.arange(lattice.sites_per_cell)
    steps = np.eye(len(tiling.sizes), dtype=int)
    return [tiling.site(tiling.cells[:, None] + step, basis).ravel() for step in steps]


def _orders(
    model: Exchange, lattice: Lattice, translations: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the waves of the coupling matrix that are lowest as unit spins (Luttinger and Tisza).

    A little of some translations picks momenta among equals. Of these, a real wave comes first.
    """
    n, rng = len(model.hop), np.random.default_rng(0)
    mixed = np.zeros((n, n), complex)
    for move in translations:
        mixed[np.arange(n), move] += rng.normal() + 1j * rng.normal()
    hop = model.hop / np.abs(model.hop).max()
    waves = np.linalg.eigh(hop + 1e-4 / len(translations) * (mixed + mixed.T.conj()))[1].T
    waves = waves[np.abs(waves).min(1) > 1e-3 * np.abs(waves).max(1)]
    spins = np.exp(1j * np.angle(waves / waves[:, :1]))
    is_real = np.abs(spins.imag).max(1) < 1e-4
    energies = ((spins.conj() @ hop) * spins).real.mean(1).round(4)
    best = np.lexsort((~is_real, energies))[:_ORDERS]
    # Another wave of the same energy is most often the same order, turned or mirrored.
    for k in (k for k in best if k == best[0] or is_real[k] and energies[k] == energies[best[0]]):
        order = np.sign(spins[k].real) if is_real[k] else spins[k]
        steps = lattice.symmetries("translation") if len(translations) > 1 else []
        turns = [np.angle(order[p[0]]) / (2 * np.pi) % 1 for p in steps]
        words = ", ".join(str(Fraction(turn).limit_denominator(n) % 1) for turn in turns)
        yield order, f" at q = 2π ({words})" * bool(words)
