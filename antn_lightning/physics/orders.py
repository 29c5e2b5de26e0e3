"""The order in which to visit the sites, so that few couplings cross each cut."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from antn_lightning.physics.lattice import Lattice, checked_permutation, site_order
from antn_lightning.physics.operator import Operator

_SWEEPS = 128  # directions in which to cross the graph
_MOVES = 8000  # sites that the search tries to move, over all its starts
_LEVELS = 2**10  # Couplings become whole numbers, so that every machine finds the same order.


def best_order(lattice: Lattice, operator: Operator) -> np.ndarray:
    """Return the narrowest of the candidates."""
    return narrowest_order(operator, candidate_orders(lattice, operator))


def candidate_orders(lattice: Lattice, operator: Operator) -> list[np.ndarray]:
    """Return two snakes, the site index, Cuthill and McKee's order, and that of a search.

    The last is left out unless it narrows the widest cut, which is what limits an MPS.
    """
    cells = np.arange(lattice.n_sites).reshape(lattice.rows, lattice.cols, -1)
    columns = cells.transpose(1, 0, 2).ravel()
    acts = _acts(operator)
    orders = [
        site_order(lattice.grid, "snake"),
        columns[site_order((lattice.cols, lattice.n_sites // lattice.cols), "snake")],
        cells.ravel(),
        reverse_cuthill_mckee((acts.T @ acts).tocsr(), symmetric_mode=True),
    ]
    couplings, plain = _Couplings(operator), narrowest_order(operator, orders)
    # The two cuts beside a site share all its couplings, so nothing is narrower than a chain.
    if couplings.cuts(plain).max() <= (1 + 1e-9) * (couplings.strengths @ couplings.acts).max() / 2:
        return orders
    found = _searched(couplings.between_pairs(), plain)
    is_narrower = couplings.cuts(found).max() < (1 - 1e-9) * couplings.cuts(plain).max()
    return orders + [found] * bool(is_narrower)


def narrowest_order(operator: Operator, orders: Sequence[Sequence[int] | np.ndarray]) -> np.ndarray:
    """Return the first of the orders whose cuts cross the least coupling, in mean square."""
    couplings = _Couplings(operator)
    checked = [checked_permutation("order", order, operator.n_sites) for order in orders]
    widths = np.array([np.sum(couplings.cuts(order) ** 2) for order in checked])
    return checked[np.argmax(widths <= (1 + 1e-9) * widths.min())]


def _acts(operator: Operator) -> sparse.csr_array:
    """Return a 1 for each term and each site that it acts on."""
    sites = np.array([site for support in operator.supports for site in support], np.int32)
    ends = np.cumsum([0, *map(len, operator.supports)])
    shape = len(operator.supports), operator.n_sites
    return sparse.csr_array((np.ones(len(sites), np.int32), sites, ends), shape)


class _Couplings:
    """The terms on two or more sites, with strengths relative to the largest."""

    def __init__(self, operator: Operator) -> None:
        acts = _acts(operator)
        rows = np.flatnonzero(np.diff(acts.indptr) > 1)
        self.acts, self.strengths = acts[rows], np.abs(operator.coefficients[rows])
        self.strengths /= self.strengths.max(initial=0) or 1.0

    def cuts(self, order: np.ndarray) -> np.ndarray:
        """Return the strength that crosses the cut after each step."""
        steps, starts = np.argsort(order)[self.acts.indices], self.acts.indptr[:-1]
        opens, closes = (
            np.bincount(end.reduceat(steps, starts), self.strengths, len(order))
            for end in (np.minimum, np.maximum)
        )
        return np.cumsum(opens - closes)

    def between_pairs(self) -> np.ndarray:
        """Return whole-number weights, (sites, sites). A long string is spread over its pairs."""
        shares = sparse.diags_array(self.strengths / (np.diff(self.acts.indptr) - 1))
        weights = (self.acts.T @ shares @ self.acts).toarray()
        np.fill_diagonal(weights, 0)
        return np.ceil(weights * (_LEVELS / (weights.max() or 1.0)) - 1e-9)


def _searched(weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Sweep across the graph in many directions, and improve the best sweeps site by site.

    A direction is noise smoothed by the inverse Laplacian: a mixture of the slowest modes.
    """
    n, degrees = len(weights), weights.sum(axis=1)
    smoother = linalg.cho_factor(np.diag(degrees + (degrees.mean() + 1) / n**2) - weights)
    heights, orders = np.random.default_rng(0).normal(size=(n, _SWEEPS)), [start]
    for _ in range(4):
        heights = linalg.cho_solve(smoother, heights - heights.mean(axis=0))
        heights /= np.abs(heights).max(axis=0) + 1e-300
    orders += list(np.argsort(heights.round(6).T, kind="stable"))
    rows, columns = np.nonzero(np.triu(weights))

    def cuts(order: np.ndarray) -> np.ndarray:
        steps, strengths = np.argsort(order), weights[rows, columns]
        signed = np.where(steps[rows] < steps[columns], strengths, -strengths)
        return np.cumsum(
            np.bincount(steps[rows], signed, n) - np.bincount(steps[columns], signed, n)
        )

    def cost(order: np.ndarray) -> float:
        return float(np.sum(_steep(cuts(order))))

    found, moves = [], min(_MOVES, 8 * n**2)
    for order in sorted(orders, key=cost):
        while True:
            before, order = order, _improved(weights, order, cuts(order))
            moves -= n
            if moves <= 0 or np.array_equal(before, order):
                break
        found.append(order)
        if moves <= 0:
            break
    return min(found, key=cost)


def _improved(weights: np.ndarray, order: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Move each site in turn to the place where the cuts cost least."""
    cuts = np.append(0, cuts)  # by the number of sites on the left
    for site in order:
        k = int(np.argmax(order == site))
        others = np.concatenate([order[:k], order[k + 1 :]])
        on_left = np.append(0, np.cumsum(weights[site, others]))
        # What a cut among the others gains if the site goes from its right to its left.
        change = on_left[-1] - 2 * on_left
        if_right = np.concatenate([cuts[: k + 1], cuts[k + 2 :] - change[k + 1 :]])
        if_left = if_right + change
        costs = np.cumsum(_steep(if_right)) + np.cumsum(_steep(if_left)[::-1])[::-1]
        if costs[best := int(costs.argmin())] < (1 - 1e-12) * costs[k]:
            order = np.insert(others, best, site)
            cuts = np.concatenate([if_right[: best + 1], if_left[best:]])
    return order


def _steep(cuts: np.ndarray) -> np.ndarray:
    """Return the cost of each cut: its 16th power, since the bond grows exponentially with it."""
    return np.square(np.square(np.square(np.square(cuts))))
