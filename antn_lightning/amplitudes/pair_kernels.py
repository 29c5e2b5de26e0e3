"""Compiled CPU kernels for a pair product. `minors.py` defines their arrays, and has their twins.

Each works through a range of samples without the interpreter's lock, so threads share a batch.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

# A pivot leaves an error of 1e-16 over itself in one further exchange, and over its square in two.
_NODE, _SMALL_PIVOT = 1e-9, 1e-3
_SIGNS = np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
Array = np.ndarray


def _compiled(function: Callable[..., Any]) -> Any:
    # Reassociation would vectorise the sum over pairs with gathers, which is no faster.
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no folder to cache it in.
        return numba.njit(**options)(function)


def in_threads(kernel: Any, n_threads: int, rows: tuple[Array, ...], *shared: Any) -> None:
    """Run a kernel on these arrays, each thread on its own share of their first axis."""
    shares = zip(*(np.array_split(array, n_threads) for array in rows), strict=True)
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(lambda share: kernel(*share, *shared), shares))


@_compiled
def _places(is_paired: bool, slots: Array, u: int, d: int) -> tuple[int, int, int, int]:
    """Return the two rows and the two columns of exchanging up spin u with down spin d."""
    if is_paired:
        return slots[d], slots[d] + 1, slots[u], slots[u] + 1
    return u, d, u, d


@_compiled
def _minor(w: Array, is_paired: bool, slots: Array, u: int, d: int) -> Any:
    r, s, c, e = _places(is_paired, slots, u, d)
    return w[r, c] * w[s, e] - w[r, e] * w[s, c]


@_compiled
def _exchange(
    w: Array, z: Array, slots: Array, pull: Array, is_paired: bool, bind: Array, u: int, d: int
) -> None:
    """Make the arrays those of the configuration with up spin u and down spin d exchanged."""
    r, s, c, e = _places(is_paired, slots, u, d)
    over = 1 / _minor(w, is_paired, slots, u, d)
    a, b, f, g = over * w[s, e], -over * w[r, e], -over * w[s, c], over * w[r, c]  # the inverse
    first, second = np.empty(w.shape[1], w.dtype), np.empty(w.shape[1], w.dtype)
    for k in range(len(first)):
        first[k], second[k] = -a * w[r, k] - b * w[s, k], -f * w[r, k] - g * w[s, k]
    first[c], first[e], second[c], second[e] = a, b, f, g
    for i in range(len(w)):
        row, left, right = w[i], w[i, c], w[i, e]
        row[c] = row[e] = 0
        for k in range(len(row)):
            row[k] += left * first[k] + right * second[k]
    for k in range(len(first)):
        w[r, k], w[s, k] = first[k], second[k]
    for k in range(len(z)):
        pull[k] *= bind[u, k] / bind[d, k]
    z[u], z[d], slots[u], slots[d] = -1, 1, slots[d], slots[u]


@_compiled
def walk(
    w: Array,
    z: Array,
    slots: Array,
    pull: Array,
    sites: Array,
    uniform: Array,
    is_paired: bool,
    bind: Array,
) -> None:
    """Try the exchange of each of a sample's (moves, 2) sites by the Metropolis rule, in place."""
    for n in range(len(w)):
        for move in range(sites.shape[1]):
            i, j = sites[n, move, 0], sites[n, move, 1]
            if z[n, i] != z[n, j]:
                u, d = (i, j) if z[n, i] > 0 else (j, i)
                ratio = _minor(w[n], is_paired, slots[n], u, d) * pull[n, u] / pull[n, d]
                if (ratio * np.conj(ratio)).real > uniform[n, move] * bind[u, d] ** 2:
                    _exchange(w[n], z[n], slots[n], pull[n], is_paired, bind, u, d)


@_compiled
def _two_powers(
    w: Array,
    z: Array,
    slots: Array,
    pull: Array,
    is_paired: bool,
    bind: Array,
    model: tuple[Any, ...],
    wants_second: bool,
    earlier: tuple[int, int],
) -> tuple[Any, ...]:
    """Return the diagonal element, H psi / psi, H^2 psi / psi, the blur's sum, and the moves.

    `earlier` is the exchange that has led here, or two sites past the last. Three exchanges on six
    sites commute, so they count in full where `earlier` is the last of them, and else not at all.
    """
    constant, fields, zz, hop, starts, neighbours = model
    local, diagonal = fields.copy(), constant
    for u in range(len(z)):
        for d in neighbours[starts[u] : starts[u + 1]]:
            local[u] += zz[u, d] * z[d]
        diagonal += z[u] * (local[u] + fields[u]) / 2
    moves, count = np.empty((7, len(neighbours) // 2), np.int64), 0
    for wants_apart in range(int(earlier[0] < len(z)), -1, -1):  # Those apart from it come first.
        for u in range(len(z)):
            for d in neighbours[starts[u] : starts[u + 1] if z[u] > 0 else 0]:
                is_apart = earlier[0] < len(z) and u != earlier[1] and d != earlier[0]
                if z[d] < 0 and hop[u, d] != 0 and is_apart == wants_apart:
                    r, s, c, e = _places(is_paired, slots, u, d)
                    moves[0, count], moves[1, count], moves[2, count] = u, d, r
                    moves[3, count], moves[4, count], moves[5, count] = s, c, e
                    moves[6, count] = 3 * ((u, d) < earlier) if is_apart else 1
                    count += 1
    blocks, factors = np.empty((5, count), w.dtype), np.empty(count)
    first = second = w[0, 0] * 0
    spread = 0.0
    for a in range(count):
        u, d = moves[0, a], moves[1, a]
        r, s, c, e = _places(is_paired, slots, u, d)
        blocks[0, a], blocks[1, a], blocks[2, a], blocks[3, a] = w[r, c], w[r, e], w[s, c], w[s, e]
        blocks[4, a] = _minor(w, is_paired, slots, u, d)
        factors[a] = hop[u, d] * pull[u] / pull[d] / bind[u, d]
        term = factors[a] * blocks[4, a]
        first += term
        spread += (term * np.conj(term)).real / abs(hop[u, d]) - abs(hop[u, d])
        if not wants_second:
            continue
        # A second exchange that shares a site with this one undoes it, or leaves a single one.
        own = (2 * diagonal - 2 * local[u] + 2 * local[d] - 4 * zz[u, d]) * term + hop[u, d] ** 2
        for k in neighbours[starts[d] : starts[d + 1]]:
            if z[k] < 0:
                factor = hop[u, d] * hop[d, k] * pull[u] / pull[k] / bind[u, k]
                own += factor * _minor(w, is_paired, slots, u, k)
        for k in neighbours[starts[u] : starts[u + 1]]:
            if z[k] > 0:
                factor = hop[u, d] * hop[k, u] * pull[k] / pull[d] / bind[k, d]
                own += factor * _minor(w, is_paired, slots, k, d)
        second += own
    if wants_second:
        second += diagonal**2 + 2 * _pairs_of_moves(w, bind, moves, blocks, factors)
    return diagonal, diagonal + first, second, spread, moves[:2, :count]


@_compiled
def _pairs_of_moves(w: Array, bind: Array, moves: Array, blocks: Array, factors: Array) -> Any:
    """Sum over pairs of exchanges, each a 4 x 4 determinant with the blocks A, B, C and D.

    That is det A det D + det B det C - tr(adj A B adj D C), which needs no division, and is zero
    if the two share a site. A column of `moves` holds the up site, the down one, the two rows, the
    two columns, and how often its pairs with the earlier moves count.
    """
    total = w[0, 0] * 0
    left, right = np.empty(len(w), w.dtype), np.empty(len(w), w.dtype)
    towards, away = np.empty(len(bind)), np.empty(len(bind))
    places = moves.astype(np.uint32)  # An unsigned index needs no test for counting from the end.
    for a in range(len(factors)):
        if moves[6, a] == 0:
            continue
        top, bottom, c, e = w[places[2, a]], w[places[3, a]], places[4, a], places[5, a]
        of_up, of_down = bind[places[0, a]], bind[places[1, a]]
        for k in range(len(w)):
            left[k], right[k] = w[k, c], w[k, e]
        for k in range(len(bind)):
            towards[k], away[k] = of_up[k] / of_down[k], of_down[k] / of_up[k]
        a00, a01, a10, a11, of_a = (
            blocks[0, a],
            blocks[1, a],
            blocks[2, a],
            blocks[3, a],
            blocks[4, a],
        )
        own = w[0, 0] * 0
        for b in range(a):
            r, s, c, e = places[2, b], places[3, b], places[4, b], places[5, b]
            b00, b01, b10, b11 = top[c], top[e], bottom[c], bottom[e]
            c00, c01, c10, c11 = left[r], right[r], left[s], right[s]
            d00, d01, d10, d11 = blocks[0, b], blocks[1, b], blocks[2, b], blocks[3, b]
            trace = (
                (a11 * b00 - a01 * b10) * (d11 * c00 - d01 * c10)
                + (a11 * b01 - a01 * b11) * (d00 * c10 - d10 * c00)
                + (a00 * b10 - a10 * b00) * (d11 * c01 - d01 * c11)
                + (a00 * b11 - a10 * b01) * (d00 * c11 - d10 * c01)
            )
            minor = of_a * blocks[4, b] + (b00 * b11 - b01 * b10) * (c00 * c11 - c01 * c10) - trace
            own += factors[b] * towards[places[0, b]] * away[places[1, b]] * minor
        total += moves[6, a] * factors[a] * own
    return total


@_compiled
def powers(
    w: Array,
    z: Array,
    slots: Array,
    pull: Array,
    out: Array,
    is_paired: bool,
    bind: Array,
    model: tuple[Any, ...],
) -> None:
    """Fill each row of `out` as `Minors.powers` says. It is NaN if a neighbour lies on a node."""
    count, hop = out.shape[1] - 2, model[3]
    for n in range(len(w)):
        diagonal, out[n, 2], second, spread, moves = _two_powers(
            w[n], z[n], slots[n], pull[n], is_paired, bind, model, count > 1, (len(hop), len(hop))
        )
        out[n, 0], out[n, 1] = spread, 0
        if count > 1:
            out[n, 3] = second
        if count < 3:
            continue
        out[n, 4] = diagonal * second
        for a in range(moves.shape[1]):
            u, d = moves[0, a], moves[1, a]
            r, s, c, e = _places(is_paired, slots[n], u, d)
            pivot = abs(_minor(w[n], is_paired, slots[n], u, d))
            if not pivot > _NODE:
                out[n, 4] = np.nan
                break
            # Minors are linear in each entry. So moving two entries both ways, after a first pass
            # for the blur, leaves their mean as it is and makes a small pivot large.
            is_small, shift = pivot < _SMALL_PIVOT, 1 + 2 * abs(w[n, r, c]) + 2 * abs(w[n, s, e])
            for k in range(1 + 4 * is_small):
                v, spins, places, pulls = w[n].copy(), z[n].copy(), slots[n].copy(), pull[n].copy()
                v[r, c] += shift * _SIGNS[k, 0]
                v[s, e] += shift * _SIGNS[k, 1]
                ratio = _minor(v, is_paired, places, u, d) * pulls[u] / pulls[d] / bind[u, d]
                _exchange(v, spins, places, pulls, is_paired, bind, u, d)
                _, _, there, its_spread, _ = _two_powers(
                    v, spins, places, pulls, is_paired, bind, model, count > 1, (u, d)
                )
                if k == 0:
                    out[n, 1] += abs(hop[u, d]) * (abs(ratio) ** 2 * its_spread - spread)
                out[n, 4] += hop[u, d] * ratio * there * (0.25 if k else 1.0 - is_small)
