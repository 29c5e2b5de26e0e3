"""The symmetries of an operator, found from its terms alone.

They are the automorphisms of a coloured graph. Each site has a vertex for X, Y and Z, and each term
is joined to those of its factors. Two more vertices stand for the signs of the terms that the spin
flip negates, so an automorphism that exchanges them includes the flip.
"""

import numpy as np

from antn_lightning.physics.operator import Operator

_SAME = 1e-12  # Coefficients this close, in units of the largest, get one colour.


def automorphisms(operator: Operator, may_flip: bool) -> list[tuple[list[int], bool]]:
    """Return generators of every (permutation, flip) that commutes with a Hermitian operator."""
    import igraph  # Only a budget needs it, and it takes a quarter of a second.

    n, terms = operator.n_sites, [(c.real, name.split()) for c, name in operator.terms if name]
    signs = 4 * n, 4 * n + 1
    edges = [(site, site + n * k) for site in range(n) for k in (1, 2, 3)]
    values = []
    for vertex, (value, factors) in enumerate(terms, 4 * n + 2):
        edges += [(vertex, int(f[1:]) + n * (1 + "XYZ".index(f[0]))) for f in factors]
        if is_odd := sum(f[0] != "X" for f in factors) % 2:
            edges.append((vertex, signs[value < 0]))
        values.append(abs(value) if is_odd else value)
    colours = [*np.arange(4).repeat(n), 4, 4 if may_flip else 5, *(6 + _ranks(np.array(values)))]
    found = igraph.Graph(len(colours), edges).automorphism_group(color=list(map(int, colours)))
    return [(image[:n], image[signs[0]] != signs[0]) for image in found]


def _ranks(values: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=distinct[:1]) > _SAME * np.abs(values).max(initial=0)
    return is_new.cumsum()[place]
