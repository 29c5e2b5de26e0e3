"""Hamiltonians that lead DMRG to another state, and are then turned into the true one.

A sweep keeps every local quantity that the Hamiltonian conserves, such as the spin of a rung or
the flux through a plaquette, and it does not cross a first-order transition. A list holds the
operators to sweep under, in turn. The couplings of a site should sum to 1 at most.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from antn_lightning.formats.matrices import Z
from antn_lightning.physics.lattice import Order
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved

_BETWEEN_CLUSTERS = 0.1  # What is left of the couplings between clusters.
_PRODUCT_SHARE = 0.1  # of a pair's classical energy, which ranks the pairs that gain nothing else
_DISORDER = 0.3  # enough to let a somewhat weaker pair join first
# From a strength that melts most orders, to one that only tips the balance between near equals.
_STRENGTHS = 0.3, 0.1, 0.03, 0.01
_BIAS = 0.3  # Random fields along z favour some states, so they are weaker than the flips.

_Pairs = dict[tuple[int, ...], tuple[float, float]]


def clustered(
    operator: Operator, size: int, rng: np.random.Generator | None = None
) -> list[Operator]:
    """Return the operator nearly cut into clusters of up to `size` sites: with 2, into dimers.

    Fields weaken with the couplings, or they would polarise every cluster. An rng varies both that
    and the choice of clusters.
    """
    clusters, supports = _clusters(operator.n_sites, _pairs(operator), size, rng), operator.supports
    is_inside = [not sites or clusters[sites[0]] >= set(sites) for sites in supports]
    factors, is_field = np.where(is_inside, 1, _BETWEEN_CLUSTERS), [len(s) < 2 for s in supports]
    sizes = np.where(is_field, 0, np.abs(operator.coefficients))
    left = factors @ sizes / sizes.sum() if sizes.any() else 1.0
    factors[is_field] = left if rng is None else rng.uniform(left, 1)
    terms = ((f * c, string) for f, (c, string) in zip(factors, operator.terms, strict=True))
    return [operator.like(terms)]


def dimer_energy(operator: Operator) -> float:
    """Return that of a product of the dimers of `clustered`, in which no spin has a moment.

    It is known for bilinear couplings of equal spins, and is taken as 0 for others.
    """
    dim = max(operator.dims)
    if min(operator.dims) < dim or any(k > Z for factors in operator.factors for _, k in factors):
        return 0.0
    clusters = _clusters(operator.n_sites, pairs := _pairs(operator), 2, None)
    total = sum(sum(energies) for (i, j), energies in pairs.items() if j in clusters[i])
    return -total * ((dim + 1) / (dim - 1) / 3)


def annealed(
    operator: Operator, order: Order, conserved: Conserved, rng: np.random.Generator
) -> list[Operator]:
    """Return the operator plus fading random terms on these sites, which keep only the charge."""

    def random() -> float:
        return float(rng.choice([-1, 1]) * rng.uniform(0.5, 1))

    terms = [(_BIAS * random(), f"Z{i}") for i in order]
    if conserved is Conserved.NONE:
        terms += [(random(), f"X{i}") for i in order]
    for i, j in pairwise(order):
        hopping = random() / 2
        other = hopping if conserved is Conserved.U1 else random() / 2
        terms += [(hopping, f"X{i} X{j}"), (other, f"Y{i} Y{j}")]
    noise = operator.like(terms)
    return [operator + strength * noise for strength in _STRENGTHS]


def _pairs(operator: Operator) -> _Pairs:
    """Return how far below 0 each coupled pair lies as a product, and what entangling it adds."""
    couplings: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros((3, 3)))
    for (c, _), factors in zip(operator.terms, operator.factors, strict=True):
        if len(factors) == 2:
            (i, a), (j, b) = factors
            matrix = couplings[i, j]
            if max(a, b) <= Z:
                matrix[a - 1, b - 1] = c.real
    matrices = np.reshape([couplings[pair] for pair in sorted(couplings)], (-1, 3, 3))
    first, second, third = np.linalg.svd(matrices, compute_uv=False).T
    gains = second + third * np.sign(np.linalg.det(matrices))
    return dict(zip(sorted(couplings), zip(first, gains, strict=True), strict=True))


def _clusters(
    n_sites: int, pairs: _Pairs, size: int, rng: np.random.Generator | None
) -> list[set[int]]:
    """Return the cluster of each site. The pairs that gain most from entanglement join first."""
    gains = np.array([gain + _PRODUCT_SHARE * product for product, gain in pairs.values()])
    if rng is not None:
        gains *= np.exp(_DISORDER * rng.normal(size=len(pairs)))
    clusters, listed = [{site} for site in range(n_sites)], list(pairs)
    for k in np.argsort(-gains.round(9), kind="stable"):
        if len(joined := set.union(*(clusters[site] for site in listed[k]))) <= size:
            for site in joined:
                clusters[site] = joined
    return clusters
