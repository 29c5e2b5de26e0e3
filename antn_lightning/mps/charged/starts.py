"""Where DMRG starts: the lowest product state, projected on a sector.

Sweeps cannot turn over an ordered domain, so from a random state they may end in a magnet that
opposes a weak field, or with a domain wall. Annealed product states settle that for far less.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from antn_lightning.formats.matrices import Z
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved

_REPLICAS, _STAGES = 32, 60  # Anneals at once, each with its own noise, and their temperatures.
_BLUR = 0.03  # Added to each amplitude, so that the projection on any sector is not zero.
_EXCITED_BLUR = 0.2  # An excited level may have any symmetry, so the start must have none.
_WINDOW = 3  # Charges kept on each side of a bond's mean.


def product_state(
    operator: Operator, rng: np.random.Generator, is_lowest: bool = True
) -> np.ndarray:
    """Return the lowest of `product_states`, or else any of the orders in which they freeze."""
    states = product_states(operator, rng)
    return states[0 if is_lowest else rng.integers(len(states))]


def product_states(operator: Operator, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the (sites, 2) amplitudes of low product states, ascending, real if the operator is.

    The couplings of a site should sum to 1 at most. Mean-field spins are cooled under noise. A
    larger spin is in the coherent state of its spinor, and only terms linear in each spin count.
    """
    n = operator.n_sites
    # Row 3 i + a is component a (x, y, z) of spin i. The last row is 1, and pads short terms.
    terms_of = zip(operator.terms, operator.factors, strict=True)
    linear = [(c.real, factors) for (c, _), factors in terms_of if all(k <= Z for _, k in factors)]
    rows = [[3 * site + k - 1 for site, k in factors] for _, factors in linear]
    factors = np.full((len(rows), max(map(len, rows), default=0)), 3 * n)
    for padded, row in zip(factors, rows, strict=True):
        padded[: len(row)] = row
    coefficients = np.array([c for c, _ in linear])
    allowed = np.array([[1], [not operator.is_real], [1]])
    groups = []
    for sites in _uncoupled_groups(operator):
        terms, places = np.nonzero(np.isin(factors // 3, sites))
        own = factors[terms, places]
        entries = 3 * np.searchsorted(sites, own // 3) + own % 3, np.arange(len(own))
        weights = sparse.csr_array((coefficients[terms], entries), (3 * len(sites), len(own)))
        is_other = np.arange(factors.shape[1]) != places[:, None]
        shape = len(own), max(factors.shape[1] - 1, 0)
        groups.append((sites, weights, factors[terms][is_other].reshape(shape).T))

    spins = np.zeros((n + 1, 3, _REPLICAS))
    flat, loudness = spins.reshape(-1, _REPLICAS), np.linspace(0.01, 1, _REPLICAS) ** 2
    spins[-1] = 1
    for temperature in [*np.geomspace(1, 0.01, _STAGES), *[1e-9] * 5]:
        for sites, weights, others in groups:
            noise = rng.normal(size=(len(sites), 3, _REPLICAS)) * temperature * loudness
            field = allowed * (noise - (weights @ flat[others].prod(axis=0)).reshape(noise.shape))
            strength = np.linalg.norm(field, axis=1, keepdims=True)
            spins[sites] = field / strength * np.tanh(strength / temperature)
    energies = coefficients @ flat[factors].prod(axis=1)
    may_flip = operator.commutes_with(range(n), flip=True)
    ascending = np.argsort(energies, kind="stable")
    return [_spinors(spins[:-1, :, k], may_flip, operator.is_real) for k in ascending]


def _spinors(spins: np.ndarray, may_flip: bool, is_real: bool) -> np.ndarray:
    x, y, z = spins.T
    if z.sum() < 0 and may_flip:
        y, z = -y, -z
    angle = np.arctan2(np.hypot(x, y), z) / 2
    phase = np.copysign(1, x) if is_real else np.exp(1j * np.arctan2(y, x))
    return np.stack([np.cos(angle), np.sin(angle) * phase], axis=1)


def random_spinors(n_sites: int, rng: np.random.Generator) -> np.ndarray:
    """Return a real product state that has some weight in every sector of any local quantity."""
    angles = rng.uniform(0, math.tau, n_sites)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _uncoupled_groups(operator: Operator) -> list[np.ndarray]:
    """Split the sites into few groups within which no term couples two. Each moves as one."""
    neighbours, colours = [set[int]() for _ in range(operator.n_sites)], list[int]()
    for sites in set(operator.supports):
        for site in sites:
            neighbours[site].update(sites)
    for site, others in enumerate(neighbours):
        taken = {colours[other] for other in others if other < site}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    return [np.flatnonzero(np.equal(colours, colour)) for colour in range(max(colours) + 1)]


def mean_charge(spinors: np.ndarray, site_dims: Sequence[int]) -> float:
    return float(np.abs(spinors[:, 1]) ** 2 @ (np.array(site_dims) - 1))


def _coherent(spinor: np.ndarray, dim: int) -> list[complex]:
    up, down = spinor
    return [math.comb(dim - 1, s) ** 0.5 * up ** (dim - 1 - s) * down**s for s in range(dim)]


def projected(
    spinors: np.ndarray,
    site_dims: Sequence[int],
    order: np.ndarray,
    conserved: Conserved,
    charge: int,
    rng: np.random.Generator,
    is_excited: bool = False,
) -> ChargedMPS:
    """Return roughly the part of a product state that lies in a sector."""
    dims, blur = [site_dims[site] for site in order], _EXCITED_BLUR if is_excited else _BLUR
    tops = np.array(dims) - 1
    down = tops * np.clip(np.abs(spinors[order, 1]) ** 2, _BLUR**2, 1 - _BLUR**2)
    if charge < down.sum():
        down *= charge / down.sum()
    else:
        down = tops - (tops - down) * (tops.sum() - charge) / (tops.sum() - down.sum())
    means = np.cumsum(down).round().astype(int).tolist()
    windows = [
        range(conserved.value) or range(mean - _WINDOW, mean + _WINDOW + 1) for mean in means
    ]
    windows = [range(1), *windows[:-1], range(charge, charge + 1)]
    blocks = (
        {
            (q, s): amplitude + blur * rng.normal(size=(1, 1))
            for q in windows[k]
            for s, amplitude in enumerate(_coherent(spinors[site], dims[k]))
            if conserved.charge(q + s) in windows[k + 1]
        }
        for k, site in enumerate(order)
    )
    return ChargedMPS.from_blocks(blocks, conserved, order, dims)
