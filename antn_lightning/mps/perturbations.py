"""Hamiltonians that lead DMRG to another state, and are then turned into the true one.

A sweep keeps every local quantity that the Hamiltonian conserves, such as the spin of a rung or
the flux through a plaquette, and it does not cross a first-order transition. Each function returns
the operators to sweep under, in turn. The couplings of a site should sum to 1 at most.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from antn_lightning.physics.lattice import Order
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved

_BETWEEN_CLUSTERS = 0.1  # What is left of the couplings between clusters.
# From a strength that melts most orders, to one that only tips the balance between near equals.
_STRENGTHS = 0.3, 0.1, 0.03, 0.01
_BIAS = 0.3  # Random fields along z favour some states, so they are weaker than the flips.


def clustered(
    operator: Operator, size: int, disorder: float, rng: np.random.Generator
) -> list[Operator]:
    """Return the operator nearly cut into clusters of up to `size` sites: with 2, into dimers.

    The pairs that gain most from being entangled join first. `disorder` scatters those gains.
    """
    couplings: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros((3, 3)))
    for (c, string), sites in zip(operator.terms, operator.supports, strict=True):
        if len(sites) == 2:
            couplings[sites][tuple("XYZ".index(word[0]) for word in string.split())] = c.real
    pairs = sorted(couplings)
    matrices = np.reshape([couplings[pair] for pair in pairs], (-1, 3, 3))
    # A pair's lowest energy is -(a + b + c sign(det)), and that of a product state is -a.
    a, b, c = np.linalg.svd(matrices, compute_uv=False).T
    gains = b + c * np.sign(np.linalg.det(matrices)) + 0.1 * a
    gains *= np.exp(disorder * rng.normal(size=len(pairs)))
    clusters = [{site} for site in range(operator.n_sites)]
    for k in np.argsort(-gains.round(9), kind="stable"):
        if len(joined := set.union(*(clusters[site] for site in pairs[k]))) <= size:
            for site in joined:
                clusters[site] = joined
    terms = (
        (c if not sites or clusters[sites[0]] >= set(sites) else _BETWEEN_CLUSTERS * c, string)
        for (c, string), sites in zip(operator.terms, operator.supports, strict=True)
    )
    return [Operator(operator.n_sites, terms)]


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
    noise = Operator(operator.n_sites, terms)
    return [operator + strength * noise for strength in _STRENGTHS]
