"""The algebra of strings: products of one basis operator on each of some sites.

A string is a real matrix, with the key (flips, signs, others). On the spins 1/2 it is
Z^signs X^flips, so a site in both masks holds ZX = iY. A mask is a descending tuple of sites, which
sorts as its bits would as a number. Such numbers hash badly beyond 61 sites, and make long sums
quadratic. `others` has the site, the dimension and the index in `basis_of` of each larger spin's
operator, which is likewise multiplied by i if it is imaginary.
"""

import cmath
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import product as combinations

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.matrices import X, Y, Z, basis_of, coefficients_of, raising
from antn_lightning.formats.sums import Term

Mask = tuple[int, ...]
Others = tuple[tuple[int, int, int], ...]
Key = tuple[Mask, Mask, Others]
Sum = dict[Key, complex]

IDENTITY: Key = (), (), ()
_MAX_EXPANSION = 2**12
_FACTOR = re.compile(r"(S[-+XYZ]|[XYZIN]|T[0-9]{1,3}(?=_))_?([0-9]{1,9})")


@lru_cache(2**16)
def factor_of(word: str) -> tuple[str, int]:
    """Return the name and the site."""
    if not (match := _FACTOR.fullmatch(word.upper())):
        raise InputError(
            f"{word[:40]!r} is not a Pauli factor. Write X, Y, Z, S+, S-, Sx, Sy, Sz or n and then "
            "the site, as in X0 Z1, with spaces between factors and one term on a line."
        )
    return match[1], int(match[2])


def expanded(term: Term, dims: Sequence[int], per_spin: float | None = None) -> Sum:
    """Multiply out the factors of one term. X, Y and Z are `per_spin` times S, or else S / S."""
    flips, signs, coefficient, rest = set[int](), set[int](), finite(term[0]), list[Sum]()
    for name, site in map(factor_of, term[1].replace("*", " ").split()):
        if site >= len(dims):
            raise InputError(
                f"site {site} is out of range: there are {len(dims)} sites. Number them from 0 to "
                f"{len(dims) - 1}, set first_site = 1, or enlarge the lattice."
            )
        if per_spin and name in "XYZ":
            coefficient *= per_spin * (dims[site] - 1) / 2
        parts = _parts(name, dims[site])
        if rest or len(parts) != 1 or dims[site] > 2:
            rest.append(dict(on_site(site, dims[site], k, c) for k, c in parts.items()))
            continue
        ((index, factor),) = parts.items()
        coefficient *= factor
        if index >= Y:
            coefficient *= -1 if site in flips else 1
            signs ^= {site}
        if X <= index <= Y:
            flips ^= {site}
    result: Sum = {(mask(flips), mask(signs), ()): coefficient}
    for other in rest:
        result = merged(product(result, other))
        if len(result) > _MAX_EXPANSION:
            raise InputError(
                f"the term expands to over {_MAX_EXPANSION:,} Pauli strings. Use fewer S+ and S-."
            )
    return result


def on_site(site: int, dim: int, index: int, c: complex = 1) -> tuple[Key, complex]:
    """Return the string of one real matrix of the basis, with this coefficient."""
    if dim > 2 or not index:
        return ((), (), ((site, dim, index),) * bool(index)), c
    return ((site,) * (index <= Y), (site,) * (index >= Y), ()), c


def product(left: Sum, right: Sum) -> Iterator[tuple[Key, complex]]:
    for (f, s, u), a in left.items():
        for (g, t, v), b in right.items():
            flips, signs, c = xor(f, g), xor(s, t), -a * b if shared(f, t) % 2 else a * b
            if not (u and v):
                yield (flips, signs, u or v), c
            else:
                yield from (((flips, signs, w), c * factor) for w, factor in _of_others(u, v))


def merged(parts: Iterable[tuple[Key, complex]]) -> Sum:
    """Add like terms, and drop those that cancel to within rounding."""
    total: Sum = {}
    size: dict[Key, float] = {}
    for key, c in parts:
        if key in total:
            size[key] = max(size.get(key) or abs(total[key]), abs(c))
        total[key] = total.get(key, 0j) + c
    kept = [m for m, c in total.items() if abs(finite(c)) > 1e-14 * size.get(m, 0.0)]
    return {m: total[m] for m in sorted(kept)}


def finite(coefficient: complex) -> complex:
    if not cmath.isfinite(2 * coefficient):  # with room for its modulus
        raise InputError(f"the coefficient {coefficient} is not allowed. Use a finite number.")
    return complex(coefficient)


def factors(key: Key) -> list[tuple[int, int]]:
    """Return each site that the string acts on, ascending, with its operator's index."""
    f, s = set(key[0]), set(key[1])
    halves = [(i, (0, X, Z, Y)[(i in f) + 2 * (i in s)]) for i in f | s]
    return sorted(halves + [(site, index) for site, _, index in key[2]])


def hermitian_coefficient(key: Key, c: complex) -> complex:
    """Return the coefficient of the Hermitian string, given that of the real one."""
    count = shared(key[0], key[1]) + sum(basis_of(d).steps[k] < 0 for _, d, k in key[2])
    return c * (1, 1j, -1, -1j)[count % 4] + 0j


def mask(sites: Iterable[int]) -> Mask:
    return tuple(sorted(sites, reverse=True))


def xor(first: Mask, second: Mask) -> Mask:
    return mask(set(first).symmetric_difference(second))


def shared(first: Mask, second: Mask | set[int]) -> int:
    return len(set(first).intersection(second))


@cache
def real_matrix(dim: int, index: int) -> np.ndarray:
    basis = basis_of(dim)
    return (basis.matrices[index] * (1j if basis.steps[index] < 0 else 1)).real


def _in_real_matrices(matrix: np.ndarray) -> dict[int, complex]:
    steps, found = basis_of(len(matrix)).steps, coefficients_of(matrix, [len(matrix)])
    return {k: c * (-1j if steps[k] < 0 else 1) for (k,), c in found.items()}


@cache
def _parts(name: str, dim: int) -> dict[int, complex]:
    """Return a named operator in the real matrices. n counts the steps down from the largest m."""
    matrices, spin = basis_of(dim).matrices, (dim - 1) / 2
    named = dict(zip("IXYZ", matrices, strict=False))
    named |= {f"S{axis}": spin * named[axis] for axis in "XYZ"}
    named |= {"S+": raising(dim), "S-": raising(dim).T, "N": np.diag(np.arange(dim))}
    named |= {f"T{k}": matrices[k] for k in range(Z + 1, len(matrices))}
    if name not in named:
        raise InputError(f"a spin {spin:g} has no operator {name}. Set the model's spin.")
    return _in_real_matrices(named[name])


@cache
def _times(dim: int, left: int, right: int) -> dict[int, complex]:
    return _in_real_matrices(real_matrix(dim, left) @ real_matrix(dim, right))


def _of_others(left: Others, right: Others) -> Iterator[tuple[Others, complex]]:
    found: dict[tuple[int, int], dict[int, complex]] = {(i, d): {k: 1} for i, d, k in left}
    for site, dim, index in right:
        found[site, dim] = (
            _times(dim, *found[site, dim], index) if (site, dim) in found else {index: 1}
        )
    sites = sorted(found, reverse=True)
    for choice in combinations(*(found[site].items() for site in sites)):
        others = tuple((*site, k) for site, (k, _) in zip(sites, choice, strict=True) if k)
        yield others, complex(np.prod([c for _, c in choice]))
