"""The compiled CPU kernel of a site-by-site draw. `conditionals.py` has its method and its twin.

It never forms the Schur complement. It keeps each later site's own block, and works out a site's
two rows only in its turn. A matrix is laid out as (row, orbital, site).
"""

from typing import Any

import numpy as np

from antn_lightning.amplitudes.pair_kernels import Array, compiled, inlined, inner, square
from antn_lightning.samplers.conditionals import LARGEST_LOG, TINY


@compiled
def draw(
    uniform: Array,
    z: Array,
    log_weights: Array,
    odds: Array,
    features: Array,
    density: Array,
    bind: Array,
    empty: Array,
    network: Array,
    n_down: int,
) -> None:
    """Fill the arrays of `Draws`. `bind` is exp(2 v)."""
    n = len(bind)
    rows, solved = np.empty_like(density), np.empty_like(density)
    blocks, pull, later = np.empty((3, n), density.dtype), np.empty(n), np.empty((2, 2, n))
    for b in range(len(uniform)):
        for j in range(n):
            blocks[0, j], blocks[1, j] = density[2 * j, 0, j], density[2 * j, 1, j]
            blocks[2, j], pull[j] = density[2 * j + 1, 1, j], 1
        n_ups, n_downs = n - n_down, n_down
        for i in range(n):
            _update_rows(density, rows, solved, i)
            own = blocks[0, i].real, blocks[1, i], blocks[2, i].real
            up, down = _chances(own, empty, pull[i])
            up, down = up * (n_ups > 0), down * (n_downs > 0)
            for spin in range(2):
                _look_ahead(rows, blocks, pull, bind, empty, i, spin, later[spin])
            _features(later, i, up, down, n_ups - n_downs, features[b, i])
            odds[b, i], tilt = np.log((up + TINY) / (down + TINY)), _tilt(network, features[b, i])
            spin = int(
                uniform[b, i] * (up * tilt + down) >= up * tilt and n_downs > 0 or n_ups == 0
            )
            log_weights[b] += np.log((up * tilt + down) / (1 if spin else tilt))
            z[b, i], n_ups, n_downs = 1 - 2 * spin, n_ups - 1 + spin, n_downs - spin
            inverse = _inverse(blocks, empty, i, spin)
            for j in range(np.uint64(i + 1), np.uint64(n)):
                links, products = _links(rows, inverse, i, j)
                blocks[0, j], blocks[1, j], blocks[2, j] = _reduced(blocks, j, links, products)
                solved[2 * i, 0, j], solved[2 * i, 1, j] = products[0], products[1]
                solved[2 * i + 1, 0, j], solved[2 * i + 1, 1, j] = products[2], products[3]
                pull[j] *= 1 / bind[i, j] if spin else bind[i, j]


@inner
def _update_rows(density: Array, rows: Array, solved: Array, i: int) -> None:
    """Work out the two rows of site i, as the earlier outcomes have left them."""
    first, last = np.uint64(i + 1), np.uint64(density.shape[2])
    for orbital in range(2):
        for j in range(first, last):
            rows[2 * i, orbital, j] = density[2 * i, orbital, j]
            rows[2 * i + 1, orbital, j] = density[2 * i + 1, orbital, j]
        for k in range(0, 2 * i, 2):
            a, b = np.conj(rows[k, 0, i]), np.conj(rows[k + 1, 0, i])
            c, d = np.conj(rows[k, 1, i]), np.conj(rows[k + 1, 1, i])
            for j in range(first, last):
                upper, lower = solved[k, orbital, j], solved[k + 1, orbital, j]
                rows[2 * i, orbital, j] -= a * upper + b * lower
                rows[2 * i + 1, orbital, j] -= c * upper + d * lower


@inlined
def _chances(block: Any, empty: Array, pull: float) -> tuple[float, float]:
    """Return those of up and down. A Hermitian block is its entries 00, 01 and 11."""
    up = (block[0] - empty[0, 0]) * (block[2] - empty[0, 1]) - square(block[1])
    down = (block[0] - empty[1, 0]) * (block[2] - empty[1, 1]) - square(block[1])
    return abs(up) * pull, abs(down) / pull


@inlined
def _inverse(blocks: Array, empty: Array, i: int, spin: int) -> tuple[Any, ...]:
    a, d = blocks[0, i].real - empty[spin, 0], blocks[2, i].real - empty[spin, 1]
    determinant = a * d - square(blocks[1, i])
    over = 1 / determinant if determinant else 0.0
    return d * over, -blocks[1, i] * over, a * over


@inlined
def _links(rows: Array, inverse: Any, i: int, j: Any) -> tuple[Any, Any]:
    """Return the block between two sites, and the inverse times that."""
    a, b, c, d = rows[2 * i, 0, j], rows[2 * i, 1, j], rows[2 * i + 1, 0, j], rows[2 * i + 1, 1, j]
    p, q, r, s = inverse[0], inverse[1], np.conj(inverse[1]), inverse[2]
    return (a, b, c, d), (p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d)


@inlined
def _reduced(blocks: Array, j: Any, links: Any, products: Any) -> tuple[Any, ...]:
    a, b, c, d = np.conj(links[0]), np.conj(links[1]), np.conj(links[2]), np.conj(links[3])
    return (
        (blocks[0, j] - a * products[0] - c * products[2]).real,
        blocks[1, j] - a * products[1] - c * products[3],
        (blocks[2, j] - b * products[1] - d * products[3]).real,
    )


@inner
def _look_ahead(
    rows: Array,
    blocks: Array,
    pull: Array,
    bind: Array,
    empty: Array,
    i: int,
    spin: int,
    out: Array,
) -> None:
    """Find each later site's chance of any spin, and its mean spin, if site i had this one."""
    inverse = _inverse(blocks, empty, i, spin)
    for j in range(np.uint64(i + 1), np.uint64(len(pull))):
        block = _reduced(blocks, j, *_links(rows, inverse, i, j))
        up, down = _chances(block, empty, pull[j] * (1 / bind[i, j] if spin else bind[i, j]))
        out[0, j], out[1, j] = up + down + TINY, (up - down) / (up + down + TINY)


@inner
def _features(later: Array, i: int, up: float, down: float, magnetisation: int, out: Array) -> None:
    n, ratio, bounded, settled = later.shape[2], 1.0, 0.0, 0.0
    if_up, if_down = magnetisation - 1.0, magnetisation + 1.0
    for j in range(np.uint64(i + 1), np.uint64(n)):
        a, b = later[0, 0, j], later[1, 0, j]
        ratio *= min(max(a / b, 1e-3), 1e3)
        bounded += 2 * (a - b) / (a + b)
        settled += later[0, 1, j] ** 2 - later[1, 1, j] ** 2
        if_up -= later[0, 1, j]
        if_down -= later[1, 1, j]
    out[0], out[1], out[2] = np.log(ratio + TINY), bounded, settled
    out[3], out[4], out[5] = (
        (if_down**2 - if_up**2) / (n - i + 1),
        (up - down) / (up + down + TINY),
        i / n,
    )
    for k in range(len(out)):
        out[k] = 0 if np.isnan(out[k]) else min(max(out[k], -LARGEST_LOG), LARGEST_LOG)


@inner
def _tilt(network: Array, features: Array) -> float:
    """Return the factor by which the network corrects the odds."""
    total = 0.0
    for unit in range(len(network)):
        value = 0.0
        for k in range(len(features)):
            value += network[unit, k] * features[k]
        total += np.tanh(value) * network[unit, -1] if unit else value
    return np.exp(min(max(total, -LARGEST_LOG), LARGEST_LOG))
