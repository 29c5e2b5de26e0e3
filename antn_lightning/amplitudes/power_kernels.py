"""Compiled CPU kernels for H psi, H^2 psi and H^3 psi of a pair product, from one matrix W.

H^k psi is a sum over the configurations that lie up to k exchanges away. The elements of H^k have
closed forms, which `_singles` and `_doubles` give, and each ratio is a minor of W. Nearly all the
time goes to the sets of two and three bonds. `_Table` lays W out by bond, so that those sums read
whole rows and take the CPU's vector instructions. `minors.py` has the arrays and the twin.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from antn_lightning.amplitudes.pair_kernels import (
    Array,
    compiled,
    inlined,
    inner,
    minor,
    places,
    square,
)
from antn_lightning.physics.exchange import Exchange

_LANES = 8  # Rows are padded to this many numbers, so that a vector loop leaves no remainder.
# Dividing by a pivot leaves an error of 1e-16 over its square, in units of its block's entries.
_SMALL_PIVOT = 1e-3
_SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


class Model(NamedTuple):
    """An `Exchange`, with each site's neighbours, hop @ hop, |hop| @ |hop| and |hop|'s row sums."""

    constant: float
    fields: Array
    zz: Array
    hop: Array
    starts: Array
    neighbours: Array
    paths: Array
    unsigned_paths: Array
    sizes: Array

    @classmethod
    def of(cls, model: Exchange) -> "Model":
        graph, hop = csr_array((model.hop != 0) | (model.zz != 0)), csr_array(model.hop)
        paths = (hop @ hop).toarray(), (abs(hop) @ abs(hop)).toarray()
        return cls(*model, graph.indptr, graph.indices, *paths, abs(hop).sum(1))


class _Sample(NamedTuple):
    """One row of `Minors`, with the field on each spin and the diagonal element."""

    w: Array
    z: Array
    slots: Array
    pull: Array
    is_paired: bool
    bind: Array
    local: Array
    diagonal: float


class _Table(NamedTuple):
    """What belongs to each bond of unlike spins, which is the last axis.

    Attributes:
        sites: Its up site and its down one.
        blocks: Its own four entries of W, and their determinant.
        weights: Its element of H, times its change of the Jastrow factor.
        columns, rows: Its two columns of W, and its two rows.
        crossed: For each site, the factor by which a flip up and down changes that weight.
    """

    sites: Array
    blocks: Array
    weights: Array
    columns: Array
    rows: Array
    crossed: Array


@compiled
def powers(
    w: Array,
    z: Array,
    slots: Array,
    pull: Array,
    out: Array,
    is_paired: bool,
    bind: Array,
    model: Model,
) -> None:
    """Fill each row of `out` as `Minors.powers` says."""
    count = out.shape[1] - 2
    for n in range(len(w)):
        local, diagonal = model.fields.copy(), model.constant
        for u in range(len(local)):
            for d in _near(model, u):
                local[u] += model.zz[u, d] * z[n, d]
            diagonal += z[n, u] * (local[u] + model.fields[u]) / 2
        x = _Sample(w[n], z[n], slots[n], pull[n], is_paired, bind, local, diagonal)
        bonds, found = _unlike(x, model), np.zeros(5, w.dtype)
        _singles(x, model, bonds, count, found)
        if count == 2:
            found[3] += 2 * _pairs(x, _table(x, model, bonds))
        elif count == 3:
            table = _table(x, model, bonds)
            _doubles(x, model, table, found)
            found[4] += 6 * _triples(x, table)
        for k in range(count + 2):
            out[n, k] = found[k] * (k != 1 or count > 2)


@inlined
def _padded(count: int) -> int:
    return -(-count // _LANES) * _LANES


@inlined
def _near(model: Model, site: int) -> Array:
    return model.neighbours[model.starts[site] : model.starts[site + 1]]


@inner
def _unlike(x: _Sample, model: Model) -> Array:
    """Return the up and the down site of each bond that can exchange, (bonds, 2)."""
    bonds, count = np.empty((len(model.neighbours) // 2, 2), np.int64), 0
    for u in range(len(x.z)):
        for d in _near(model, u):
            if x.z[u] > x.z[d] and model.hop[u, d] != 0:
                bonds[count, 0], bonds[count, 1] = u, d
                count += 1
    return bonds[:count]


@inlined
def _jastrow(x: _Sample, u: int, d: int) -> float:
    return x.pull[u] / (x.pull[d] * x.bind[u, d])


@inlined
def _rise(x: _Sample, model: Model, u: int, d: int) -> float:
    """Return how the diagonal element changes in an exchange."""
    return 2 * (x.local[d] - x.local[u]) - 4 * model.zz[u, d]


@inner
def _singles(x: _Sample, model: Model, bonds: Array, count: int, found: Array) -> None:
    """Add the terms of x itself, and of the configurations one exchange away."""
    hop, e, n = model.hop, x.diagonal, len(x.z)
    sizes, squares = np.zeros(n), np.zeros(n)  # of a site's elements that can act
    for u, d in bonds:
        h = hop[u, d]
        ratio = _jastrow(x, u, d) * minor(x.w, x.is_paired, x.slots, u, d)
        found[0] += abs(h) * (square(ratio) - 1)
        found[2] += h * ratio
        found[4] += h * h * (3 * e + _rise(x, model, u, d)) + h * model.paths[u, d]
        for site in (u, d):
            sizes[site] += abs(h)
            squares[site] += h * h
    found[2] += e
    if count == 1:
        return
    size, returns = sizes.sum() / 2, squares.sum() / 2
    found[1] += size**2 + returns
    found[3] += e**2 + returns
    found[4] += e**3
    for u in range(n):
        if x.z[u] < 0:
            continue
        longer = _longer_paths(x, model, u) if count > 2 else sizes[:0]
        for d in range(n):
            h, paths = hop[u, d], model.unsigned_paths[u, d]
            if x.z[d] > 0 or h == 0 and paths == 0 and (count == 2 or longer[d] == 0):
                continue
            ratio = _jastrow(x, u, d) * minor(x.w, x.is_paired, x.slots, u, d)
            after = e + _rise(x, model, u, d)
            second = h * (e + after) + model.paths[u, d]
            found[3] += second * ratio
            if count > 2:
                there_and_back = 3 * returns - 4 * (squares[u] + squares[d] - h * h)
                third = h * (e * e + e * after + after * after + there_and_back)
                found[4] += (third + model.paths[u, d] * (2 * e + after) + longer[d]) * ratio
                more = model.sizes[u] + model.sizes[d] - 2 * (sizes[u] + sizes[d] - abs(h))
                found[1] += (paths - abs(h) * (2 * size + more)) * square(ratio)


@inner
def _longer_paths(x: _Sample, model: Model, u: int) -> Array:
    """Return the part of H^3 that depends on the spins between up spin u and each down one.

    A path of two bonds passes through another diagonal element. One of three has two orders if its
    middle spins are unlike.
    """
    hop, found, reached = model.hop, np.zeros(len(x.z)), np.zeros(len(x.z))
    for m in _near(model, u):
        for k in _near(model, m):
            both = hop[u, m] * hop[m, k]
            found[k] += both * (_rise(x, model, u, m) if x.z[m] < 0 else _rise(x, model, m, k))
            reached[k] += both * (1 + (x.z[m] != x.z[k]))
    for k in range(len(x.z)):
        if reached[k]:
            for d in _near(model, k):
                found[d] += reached[k] * hop[k, d]
    return found


@inner
def _table(x: _Sample, model: Model, bonds: Array) -> _Table:
    """The bonds ascend by their minors, so that the last of any three is the best pivot."""
    w, width = x.w, _padded(len(bonds))
    pivots = np.zeros(len(bonds))
    for a in range(len(bonds)):
        pivots[a] = abs(minor(w, x.is_paired, x.slots, bonds[a, 0], bonds[a, 1]))
    sites, at = np.zeros((2, width), np.uint64), np.zeros((4, width), np.uint64)
    blocks, weights = np.zeros((5, width), w.dtype), np.zeros(width)
    for a in range(len(bonds)):
        u, d, b = bonds[a, 0], bonds[a, 1], 0
        for k in range(len(bonds)):  # A sort would take seconds to compile.
            b += (pivots[k] < pivots[a]) | (pivots[k] == pivots[a]) & (k < a)
        r, s, c, e = places(x.is_paired, x.slots, u, d)
        sites[0, b], sites[1, b], at[0, b], at[1, b], at[2, b], at[3, b] = u, d, r, s, c, e
        blocks[0, b], blocks[1, b], blocks[2, b], blocks[3, b] = w[r, c], w[r, e], w[s, c], w[s, e]
        blocks[4, b] = minor(w, x.is_paired, x.slots, u, d)
        weights[b] = model.hop[u, d] * _jastrow(x, u, d)
    crossed = _gathered(x.bind, sites)
    for site in range(len(crossed)):
        for b in range(width):
            up, down = crossed[site, 0, b], crossed[site, 1, b]
            crossed[site, 0, b], crossed[site, 1, b] = up / down, down / up
    columns, rows = _gathered(w, at[2:]), _gathered(w.T, at[:2])
    return _Table(sites[:, : len(bonds)], blocks, weights, columns, rows, crossed)


@inner
def _gathered(matrix: Array, columns: Array) -> Array:
    """Return matrix[:, columns], for (2, bonds) columns."""
    found = np.empty((len(matrix), *columns.shape), matrix.dtype)
    for row in range(len(matrix)):
        for k in range(2):
            for b in range(columns.shape[1]):
                found[row, k, b] = matrix[row, columns[k, b]]
    return found


@inlined
def _block(array: Array, first: int, second: int, b: int) -> tuple[Any, ...]:
    return array[first, 0, b], array[first, 1, b], array[second, 0, b], array[second, 1, b]


@inlined
def _own(blocks: Array, b: int) -> tuple[Any, ...]:
    return blocks[0, b], blocks[1, b], blocks[2, b], blocks[3, b], blocks[4, b]


@inlined
def _determinant(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return that of the blocks [[A, B], [C^T, D]], where A and D come with their own.

    It is det A det D + det B det C - tr(adj A B adj D C^T). That needs no division, and is zero for
    two exchanges that share a site.
    """
    trace = (
        (a[3] * b[0] - a[1] * b[2]) * (d[3] * c[0] - d[1] * c[1])
        + (a[3] * b[1] - a[1] * b[3]) * (d[0] * c[1] - d[2] * c[0])
        + (a[0] * b[2] - a[2] * b[0]) * (d[3] * c[2] - d[1] * c[3])
        + (a[0] * b[3] - a[2] * b[1]) * (d[0] * c[3] - d[2] * c[2])
    )
    return a[4] * d[4] + (b[0] * b[3] - b[1] * b[2]) * (c[0] * c[3] - c[1] * c[2]) - trace


@inner
def _pairs(x: _Sample, table: _Table) -> Any:
    """Return the sum over sets of two bonds."""
    (sites, blocks, weights, columns, rows, crossed), total = table, x.w.dtype.type(0)
    for a in range(sites.shape[1]):
        u, d = np.int64(sites[0, a]), np.int64(sites[1, a])
        r, s, c, e = places(x.is_paired, x.slots, u, d)
        own, part = _own(blocks, a), x.w.dtype.type(0)
        for b in range(_padded(a)):
            weight = weights[b] * crossed[u, 0, b] * crossed[d, 1, b] * (b < a)
            both = _block(columns, r, s, b), _block(rows, c, e, b)
            part += weight * _determinant(own, *both, _own(blocks, b))
        total += weights[a] * part
    return total


@inner
def _doubles(x: _Sample, model: Model, table: _Table, found: Array) -> None:
    """Add the terms of two exchanges, up to H^3: one on a bond, and one of any other two spins.

    Those are a bond too, or the ends of a path of two bonds. The path takes any of three turns
    with the bond, but only one if it passes through a site of the bond.
    """
    w, (sites, blocks, weights, columns, rows, crossed) = x.w, table
    padded, sizes = np.zeros((2, len(weights)), np.uint64), np.zeros(len(weights))
    for b in range(sites.shape[1]):
        padded[0, b], padded[1, b] = sites[0, b], sites[1, b]
        sizes[b] = 1 / abs(model.hop[sites[0, b], sites[1, b]])
    hop, zz = _gathered(model.hop, padded), _gathered(model.zz, padded)
    for u in range(len(x.z)):
        for d in range(len(x.z)):
            h = model.hop[u, d]
            if x.z[u] <= x.z[d] or h == 0 and model.unsigned_paths[u, d] == 0:
                continue
            r, s, c, e = places(x.is_paired, x.slots, u, d)
            own = w[r, c], w[r, e], w[s, c], w[s, e], minor(w, x.is_paired, x.slots, u, d)
            second = third = w.dtype.type(0)
            squares, factor = 0.0, _jastrow(x, u, d)
            for b in range(len(weights)):
                both = _block(columns, r, s, b), _block(rows, c, e, b)
                weight = weights[b] * crossed[u, 0, b] * crossed[d, 1, b]
                term = weight * _determinant(own, *both, _own(blocks, b))
                coupled = zz[u, 0, b] + zz[d, 1, b] - zz[u, 1, b] - zz[d, 0, b]
                through = hop[u, 0, b] * hop[d, 0, b] + hop[u, 1, b] * hop[d, 1, b]
                second += term
                third += (4 * h * coupled - 2 * through) * term
                squares += sizes[b] * square(term)
            apart = 3 * (model.paths[u, d] + h * (x.diagonal + _rise(x, model, u, d)))
            found[1] += abs(h) * factor**2 * squares
            found[3] += h * factor * second
            found[4] += factor * (apart * second + third)


@inner
def _triples(x: _Sample, table: _Table) -> Any:
    """Return the sum over sets of three bonds. The last is the pivot of a Schur complement."""
    total = x.w.dtype.type(0)
    for last in range(2, table.sites.shape[1]):
        p, q, r, s, pivot = _own(table.blocks, last)
        if abs(pivot) > _SMALL_PIVOT * max(1, abs(p), abs(q), abs(r), abs(s)):
            total += table.weights[last] * _after(x, table, last, (p, q, r, s))
            continue
        # A minor is linear in each entry. So moving two both ways leaves its mean as it is.
        shift = 1 + 2 * abs(p) + 2 * abs(s)
        for k in range(4):
            moved = p + shift * _SIGNS[k, 0], q, r, s + shift * _SIGNS[k, 1]
            total += table.weights[last] * _after(x, table, last, moved) / 4
    return total


@inlined
def _less(a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    """Return A - B^T C."""
    return (
        a[0] - b[0] * c[0] - b[2] * c[2],
        a[1] - b[0] * c[1] - b[2] * c[3],
        a[2] - b[1] * c[0] - b[3] * c[2],
        a[3] - b[1] * c[1] - b[3] * c[3],
    )


@inner
def _after(x: _Sample, table: _Table, last: int, pivot: Any) -> Any:
    """Return the sum over pairs of the bonds before this one, whose own block is `pivot`."""
    sites, blocks, weights, columns, rows, crossed = table
    u, d = np.int64(sites[0, last]), np.int64(sites[1, last])
    r, s, c, e = places(x.is_paired, x.slots, u, d)
    determinant, width = pivot[0] * pivot[3] - pivot[1] * pivot[2], _padded(last)
    over, zero = -1 / determinant, determinant * 0
    inverse = over * pivot[3], -over * pivot[2], -over * pivot[1], over * pivot[0]  # less its ^T
    solved, reduced = np.zeros((2, 2, width), x.w.dtype), np.zeros((5, width), x.w.dtype)
    left = np.zeros(width)
    for b in range(last):
        v = _less((zero, zero, zero, zero), inverse, _block(columns, r, s, b))
        own = _less(_own(blocks, b), _block(rows, c, e, b), v)
        solved[0, 0, b], solved[0, 1, b], solved[1, 0, b], solved[1, 1, b] = v
        reduced[0, b], reduced[1, b], reduced[2, b], reduced[3, b] = own
        reduced[4, b] = own[0] * own[3] - own[1] * own[2]
        is_apart = sites[0, b] != sites[0, last] and sites[1, b] != sites[1, last]
        left[b] = weights[b] * crossed[u, 0, b] * crossed[d, 1, b] * is_apart
    total = zero
    for a in range(1, last):
        if left[a] == 0:
            continue
        i, j = np.int64(sites[0, a]), np.int64(sites[1, a])
        f, g, k, m = places(x.is_paired, x.slots, i, j)
        own, down, across = _own(reduced, a), _block(rows, c, e, a), _block(solved, 0, 1, a)
        part = zero
        for b in range(_padded(a)):
            upper = _less(_block(columns, f, g, b), down, _block(solved, 0, 1, b))
            lower = _less(_block(rows, k, m, b), across, _block(rows, c, e, b))
            weight = left[b] * crossed[i, 0, b] * crossed[j, 1, b] * (b < a)
            part += weight * _determinant(own, upper, lower, _own(reduced, b))
        total += left[a] * part
    return determinant * total
