"""Compiled CPU kernels for a pair product. `minors.py` defines their arrays, and has their twins.

Each works through a range of samples without the interpreter's lock, so threads share a batch.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray
_PANEL = 4  # columns, which `_eliminate` writes out
_NODE = 1e-30  # stands for a pivot of 0
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}  # which lets sums take vector instructions


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    options |= {"no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no folder to cache it in.
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a part that only other kernels call, which is quicker."""
    return compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    return compiled(function, no_cpython_wrapper=True, forceinline=True)


@inlined
def square(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def places(is_paired: bool, slots: Array, u: int, d: int) -> tuple[int, int, int, int]:
    """Return the two rows and the two columns of exchanging up spin u with down spin d."""
    if is_paired:
        return slots[d], slots[d] + 1, slots[u], slots[u] + 1
    return u, d, u, d


@inlined
def minor(w: Array, is_paired: bool, slots: Array, u: int, d: int) -> Any:
    r, s, c, e = places(is_paired, slots, u, d)
    return w[r, c] * w[s, e] - w[r, e] * w[s, c]


@inner
def _exchange(
    w: Array, z: Array, slots: Array, pull: Array, is_paired: bool, bind: Array, u: int, d: int
) -> None:
    """Make the arrays those of the configuration with up spin u and down spin d exchanged."""
    r, s, c, e = places(is_paired, slots, u, d)
    over = 1 / minor(w, is_paired, slots, u, d)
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


@compiled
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
                ratio = minor(w[n], is_paired, slots[n], u, d) * pull[n, u] / pull[n, d]
                if square(ratio) > uniform[n, move] * bind[u, d] ** 2:
                    _exchange(w[n], z[n], slots[n], pull[n], is_paired, bind, u, d)


@compiled
def solve(
    is_occupied: Array, w: Array, sign: Array, size: Array, reference: Array, rows: Array
) -> None:
    """Find each sample's W from that of a reference, and the ratio of their determinants.

    `rows` lists the reference's empty rows and then its occupied ones. About half of those differ,
    and Gauss-Jordan elimination swaps them with under half the work of a fresh solve.
    """
    n_empty, n_occupied = reference.shape
    table, panel = np.empty_like(reference), np.empty((_PANEL, n_empty), reference.dtype)
    tops, chosen = np.empty((_PANEL, n_occupied), reference.dtype), np.empty((2, _PANEL), np.int64)
    slots, sources = np.empty(len(rows), np.int64), np.empty(n_occupied, np.uint64)
    for n in range(len(w)):
        wanted, labels, column = is_occupied[n], rows.copy(), 0
        empty, occupied = labels[:n_empty], labels[n_empty:]
        for i in range(n_empty):
            for j in range(n_occupied):
                table[i, j] = reference[i, j]
        sign[n], size[n] = 1, 0
        while column < n_occupied:
            count = 0
            while count < _PANEL and column < n_occupied:
                if not wanted[occupied[column]]:
                    chosen[1, count] = column
                    count += 1
                column += 1
            pivots = _eliminate(table, panel, tops, chosen, count, wanted, empty, occupied)
            sign[n] *= pivots / abs(pivots)
            size[n] += np.log(abs(pivots))
        counts = np.zeros(2, np.int64)
        for row in range(len(rows)):
            slots[row] = counts[int(wanted[row])]
            counts[int(wanted[row])] += 1
        for j in range(n_occupied):
            sources[slots[occupied[j]]] = j
        for i in range(n_empty):
            out = w[n, slots[empty[i]]]
            for j in range(n_occupied):
                out[j] = table[i, sources[j]]
        for j in range(n_occupied):  # Sorting the occupied rows gives the sign of their order.
            while slots[occupied[j]] != j:
                k = slots[occupied[j]]
                occupied[j], occupied[k], sign[n] = occupied[k], occupied[j], -sign[n]


@inner
def _eliminate(
    table: Array,
    panel: Array,
    tops: Array,
    chosen: Array,
    count: int,
    wanted: Array,
    empty: Array,
    occupied: Array,
) -> Any:
    """Swap the first of the columns chosen[1] for rows, and return the product of the pivots."""
    product = table.dtype.type(1)
    for k in range(_PANEL):
        for i in range(len(empty)):
            panel[k, i] = table[i, chosen[1, k]] if k < count else 0
        for j in range(len(occupied)):
            tops[k, j] = 0
    for k in range(count):
        r, largest = 0, -1.0
        for i in range(len(empty)):
            if wanted[empty[i]] and not square(panel[k, i]) <= largest:
                r, largest = i, square(panel[k, i])
        pivot = panel[k, r] if largest > 0 else _NODE
        product *= pivot
        panel[k, r] = 1
        for i in range(len(empty)):
            panel[k, i] *= 1 / pivot
        for other in range(count):
            if other != k:
                factor, panel[other, r] = panel[other, r], 0
                for i in range(len(empty)):
                    panel[other, i] -= factor * panel[k, i]
        for j in range(len(occupied)):
            tops[k, j], table[r, j] = table[r, j], 0
        empty[r], occupied[chosen[1, k]] = occupied[chosen[1, k]], empty[r]
    for i in range(len(empty)):
        a, b, c, d = panel[0, i], panel[1, i], panel[2, i], panel[3, i]
        for j in range(len(occupied)):
            table[i, j] -= a * tops[0, j] + b * tops[1, j] + c * tops[2, j] + d * tops[3, j]
        for k in range(count):
            table[i, chosen[1, k]] = panel[k, i]
    return product


@compiled
def by_entries(
    w: Array, slots: Array, out: Array, rows: Array, columns: Array, phases: Array
) -> None:
    """Add up what `Minors.by_entries` says. The slot of an empty row is less than 0."""
    for n in range(len(w)):
        for t in range(len(rows)):
            for k in range(rows.shape[1]):
                a, b = slots[n, rows[t, k]], slots[n, columns[t, k]]
                entry = w[n, np.uint64(max(-1 - b, 0)), np.uint64(max(a, 0))]
                out[n, k] += (a >= 0) * phases[t, k] * (entry * (b < 0) + (a == b))
