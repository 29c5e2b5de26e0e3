"""Mean-field Hamiltonians of fermions, generated from a spin model's own bonds and symmetries.

Fermions hop along the strongest bonds, with each pattern of fluxes that the translations allow.
A spin liquid has nothing more. A valence-bond state hops more strongly on a periodic covering by
dimers, and an ordered state adds a field in the plane, along a classical ground state.
Row 2i + a of a matrix is orbital a of site i, as `amplitudes/pair_product.py` has them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import networkx as nx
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
# Training seldom finds a valence-bond crystal by itself, and its fluxes need not be low without the
# dimers. So many fluxes get a few coverings each.
_FLUXES_FOR_DIMERS, _COVERINGS = 16, 7
_MATCHED_SITES = 1000  # over all coverings, which takes about a second
_BETWEEN_DIMERS = 0.7  # of the hopping: enough to open a gap, while dimers still resonate


@dataclass(frozen=True)
class MeanField:
    """One start.

    Attributes:
        hopping: (N, N). The up fermions' Hamiltonian is minus this.
        signs: (N, N), by which the down fermions' differs: -1 on a ferromagnetic bond.
        order: The direction of the field at each site, a complex number. None for a singlet.
        momentum: That of the order, in words.
        has_dimers: Whether it is a valence-bond state.
    """

    hopping: np.ndarray
    signs: np.ndarray
    n_down: int
    order: np.ndarray | None = None
    momentum: str = ""
    has_dimers: bool = False

    def __str__(self) -> str:
        order = "no order" if self.order is None else f"order in the plane{self.momentum}"
        return f"{self.fluxes}; {'valence bonds' if self.has_dimers else order}"

    @cached_property
    def fluxes(self) -> str:
        return flux_text(self.hopping)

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
    """Return the spin liquids of lowest mean-field energy, ordered states, and valence bonds."""
    model, lattice = as_exchange(hamiltonian.operator), hamiltonian.lattice
    assert model is not None
    hoppings = list(_hoppings(hamiltonian, model, n_down))
    signs, closed = np.sign(model.hop), [hopping for hopping, is_closed in hoppings if is_closed]
    fluxes = [hopping for hopping, _ in hoppings]
    found = [MeanField(t, signs, n_down) for t in (closed or fluxes)[:_SINGLETS]]
    translations = translations_of(hamiltonian)
    for order, momentum in _orders(model, lattice, translations):
        found += [
            MeanField(t, signs, n_down, order, momentum) for t in fluxes[:_FLUXES_FOR_AN_ORDER]
        ]
    coverings = _coverings(np.abs(fluxes[0]) * (signs > 0), repeated(translations, 2))
    dimerised = _with_dimers((closed or fluxes)[:_FLUXES_FOR_DIMERS], coverings, n_down)
    return found + [MeanField(t, signs, n_down, has_dimers=True) for t in dimerised]


def repeated(translations: np.ndarray, times: int) -> np.ndarray:
    """Return the distinct ones of (T, N) translations, each made so many times."""
    found = translations
    for _ in range(times - 1):
        found = np.take_along_axis(translations, found, 1)
    return np.unique(found, axis=0)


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
    most = _most_patterns(n)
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
        energy, is_closed = _fermi_sea(hopping(pattern), n_down)
        found.setdefault(energy, (pattern, is_closed))
    for energy in sorted(found)[: 4 * _SINGLETS]:
        yield hopping(found[energy][0]), found[energy][1]


def _most_patterns(n_sites: int) -> int:
    return int(np.clip(_DIAGONALISING / n_sites**3, _FEWEST_PATTERNS, _MOST_PATTERNS))


def _fermi_sea(hopping: np.ndarray, n_down: int) -> tuple[float, bool]:
    """Return its energy, rounded so that equals match, and whether its shells are closed."""
    levels, counts = np.linalg.eigvalsh(-hopping), (n_down, len(hopping) - n_down)
    gap = min(levels[k] - levels[k - 1] for k in counts)
    return round(sum(levels[:k].sum() for k in counts), 8), gap > _LEAST_GAP


def _coverings(bonds: np.ndarray, translations: np.ndarray) -> list[np.ndarray]:
    """Return random coverings of (N, N) bonds that these translations keep, as (N, N) bool."""
    cell, pairs, found = translations.min(0), np.argwhere(np.triu(bonds)), []
    pairs, rng = pairs[cell[pairs[:, 0]] != cell[pairs[:, 1]]], np.random.default_rng(0)
    for _ in range(min(_COVERINGS, 1 + _MATCHED_SITES // len(set(cell))) if len(pairs) else 0):
        graph, covering = nx.Graph(), np.zeros(bonds.shape, bool)
        for i, j in rng.permutation(pairs):
            graph.add_edge(cell[i], cell[j], weight=bonds[i, j] * rng.uniform(1, 1.5), sites=[i, j])
        for edge in nx.max_weight_matching(graph, maxcardinality=True):
            covering[tuple(translations[:, graph.edges[edge]["sites"]].T)] = True
        found.append(covering | covering.T)
    return found


def _with_dimers(
    fluxes: list[np.ndarray], coverings: list[np.ndarray], n_down: int
) -> list[np.ndarray]:
    """Return hoppings that each have a spectrum of their own. The fluxes take turns."""
    found: dict[float, np.ndarray] = {}
    turns = itertools.product(range(len(coverings)), enumerate(fluxes))
    for turn, (k, hopping) in itertools.islice(turns, _most_patterns(len(fluxes[0]))):
        hopping = hopping * np.where(coverings[(turn + k) % len(coverings)], 1, _BETWEEN_DIMERS)
        found.setdefault(_fermi_sea(hopping, n_down)[0], hopping)
    return list(found.values())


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
