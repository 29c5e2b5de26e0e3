"""Signs on the bonds of a graph that its translations keep, up to a gauge transformation.

They form a vector space over GF(2). Its coordinates are the fluxes, 0 or pi, through the kinds of
loop, and the sign of the boundary along each closed axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csgraph


def flux_basis(n_sites: int, bonds: np.ndarray, maps: Sequence[np.ndarray]) -> np.ndarray:
    """Return a basis of the patterns, (patterns, bonds) bool, which are True on a negative bond.

    `bonds` is (2, bonds) with i < j. A map gives each site's image, or -1 beyond an open edge.
    The unknowns are the bonds outside a spanning tree, and a gauge for each map and site.
    """
    count, place = bonds.shape[1], {(i, j): k for k, (i, j) in enumerate(bonds.T.tolist())}
    graph = coo_array((np.ones(count), tuple(bonds)), (n_sites, n_sites))
    tree = zip(*csgraph.minimum_spanning_tree(graph).nonzero(), strict=True)
    equations = [1 << place[min(pair), max(pair)] for pair in tree]
    for number, image in enumerate(map(np.ndarray.tolist, maps)):
        gauge = count + number * n_sites
        for (i, j), k in place.items():
            if (moved := place.get((min(image[i], image[j]), max(image[i], image[j])))) is not None:
                equations.append(1 << k ^ 1 << moved ^ 1 << gauge + i ^ 1 << gauge + j)
    pivots: dict[int, int] = {}  # the equation whose last unknown is each
    for equation in equations:
        while (last := equation.bit_length() - 1) in pivots:
            equation ^= pivots[last]
        pivots |= {last: equation} if equation else {}
    basis = []
    for free in (k for k in range(count) if k not in pivots):
        signs = 1 << free
        for k in (k for k in range(free + 1, count) if k in pivots):
            signs |= (pivots[k] & signs).bit_count() % 2 << k
        basis.append([signs >> k & 1 for k in range(count)])
    return np.array(basis, bool).reshape(-1, count)


def flux_text(hopping: np.ndarray) -> str:
    """Say what flux threads the smallest loops, for the Hamiltonian -hopping."""
    import igraph  # Only a budget needs it, and it takes a quarter of a second.

    i, j = np.triu(hopping).nonzero()
    loops = igraph.Graph(len(hopping), np.column_stack([i, j]).tolist()).minimum_cycle_basis()
    by_length: dict[int, list[bool]] = {}
    for loop in map(list, loops):
        by_length.setdefault(len(loop), []).append(np.sign(hopping[i[loop], j[loop]]).prod() < 0)
    # No more than three loops wind around the lattice.
    words = [
        f"{'π' if all(odd) else '0 and π' if any(odd) else '0'} flux through loops of {length}"
        for length, odd in sorted(by_length.items())
        if len(odd) > 3
    ]
    return ", ".join(words) or "no flux"
