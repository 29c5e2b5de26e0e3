"""The symmetries of an operator: site permutations, with or without the global spin flip."""

import numpy as np

from antn_lightning.formats.matrices import basis_of
from antn_lightning.physics.groups import Generator
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator


def symmetries_of(operator: Operator, lattice: Lattice, may_flip: bool = True) -> list[Generator]:
    """Return generators of every (permutation, flip) that commutes with a Hermitian operator.

    First come those of the lattice's point group that commute, and the flip alone if it does.
    """
    named = [(p, False) for p in lattice.symmetries("rotation") + lattice.symmetries("point")]
    named += [(list(range(lattice.n_sites)), True)] * may_flip
    found = [g for g in named if operator.commutes_with(*g)] + automorphisms(operator, may_flip)
    return [generator for k, generator in enumerate(found) if generator not in found[:k]]


def automorphisms(operator: Operator, may_flip: bool) -> list[Generator]:
    """Return generators of the same group from the terms alone, as those of a coloured graph.

    Each site has a vertex for each of its operators, and each term is joined to those of its
    factors. Two more vertices stand for the signs of the terms that the spin flip negates, so an
    automorphism that exchanges them includes the flip.
    """
    import igraph  # Only a budget needs it, and it takes a quarter of a second.

    n, dims, size = operator.n_sites, operator.dims, max(operator.dims) ** 2
    terms = [(c.real, f) for (c, _), f in zip(operator.terms, operator.factors, strict=True) if f]
    signs = size * n, size * n + 1
    edges = [(site, site + n * k) for site in range(n) for k in range(1, size)]
    values = []
    for vertex, (value, factors) in enumerate(terms, size * n + 2):
        edges += [(vertex, site + n * k) for site, k in factors]
        if is_odd := sum(basis_of(dims[site]).flip_signs[k] < 0 for site, k in factors) % 2:
            edges.append((vertex, signs[value < 0]))
        values.append(abs(value) if is_odd else value)
    distinct, place = np.unique(values, return_inverse=True)
    ranks = (np.diff(distinct, prepend=distinct[:1]) > operator.tolerance).cumsum()[place]
    spins, kinds = np.unique(dims, return_inverse=True)
    colours = [*kinds, *(len(spins) - 1 + np.arange(1, size).repeat(n))]
    first = colours[-1] + 1
    colours += [first, first + (not may_flip), *(first + 2 + ranks)]
    found = igraph.Graph(len(colours), edges).automorphism_group(color=list(map(int, colours)))
    return [(image[:n], image[signs[0]] != signs[0]) for image in found]
