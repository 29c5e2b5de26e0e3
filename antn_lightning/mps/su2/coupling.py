"""Clebsch-Gordan coefficients, and the reduced matrix elements that follow from them.

A vector operator between multiplets is its reduced element times `_vector`. In that normalisation,
the element from j' back to j is `sign(j', j)` times the transpose, and the scalar product of two
operators across a bond has the factor `-sign(j', j)`.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np


def fusions(first: int, second: int) -> range:
    """Return the spins that two spins add up to."""
    return range(abs(first - second), first + second + 1, 2)


def bond_spins(spins: Sequence[int], total: int) -> list[set[int]]:
    """Return the spins that each bond can have, from `total` on the first to 0 on the last."""

    def reached(start: int, chain: Sequence[int]) -> list[set[int]]:
        bonds = [{start}]
        for spin in chain:
            bonds.append({j for before in bonds[-1] for j in fusions(before, spin)})
        return bonds

    return [
        a & b for a, b in zip(reached(total, spins), reached(0, spins[::-1])[::-1], strict=True)
    ]


@cache
def clebsch_gordan(j1: int, j2: int, j: int) -> np.ndarray:
    """Return <j1 m1, j2 m2 | j m> as (j1 + 1, j2 + 1, j + 1), with the largest m first."""
    table, lost, comb = np.zeros((j1 + 1, j2 + 1, j + 1)), (j1 + j2 - j) // 2, math.comb
    for a, b in np.ndindex(j1 + 1, j2 + 1):
        if 0 <= (c := a + b - lost) <= j:
            terms = range(max(0, lost - b), min(lost, a) + 1)
            total = sum(
                (-1) ** k * comb(lost, k) * comb(j1 - lost, a - k) * comb(j2 - lost, j2 - b - k)
                for k in terms
                if k <= j2 - b
            )
            top = comb(j1, lost) * comb(j2, lost) * total**2
            bottom = comb(j + lost + 1, lost) * comb(j1, a) * comb(j2, b) * comb(j, c)
            table[a, b, c] = math.copysign(math.sqrt(top / bottom), total)
    return table


@cache
def amplitude_factor(left: int, m: int, spin: int, value: int, right: int) -> float:
    """Return a block's factor in an amplitude, given the left bond's Sz and the site's S - m.

    With it, blocks that are right-canonical give tensors that are.
    """
    after = m + spin - 2 * value
    if abs(m) > left or abs(after) > right:
        return 0.0
    coefficient = clebsch_gordan(left, spin, right)[(left - m) // 2, value, (right - after) // 2]
    return float(coefficient * math.sqrt((left + 1) / (right + 1)))


def sign(bra: int, ket: int) -> int:
    return -1 if (bra - ket) % 4 else 1


@cache
def of_block(left_bra: int, left: int, spin: int, bra: int, ket: int) -> float:
    """Return the factor on a block's vector operator, once a site's spin has been added to it."""
    return _reduced(
        left_bra, left, spin, bra, ket, "aqc,bd", _vector(left_bra, left), np.eye(spin + 1)
    )


@cache
def of_site(left: int, spin: int, bra: int, ket: int) -> float:
    """Return the reduced element of that site's spin."""
    return _reduced(left, left, spin, bra, ket, "ac,bqd", np.eye(left + 1), _spin(spin))


@cache
def of_product(left_bra: int, left: int, spin: int, total: int) -> float:
    """Return the factor on a block's vector operator, in its scalar product with that spin."""
    bra, ket = (clebsch_gordan(j, spin, total)[..., 0] for j in (left_bra, left))
    opposite = _spin(spin)[:, ::-1] * np.array([[-1], [1], [-1]])
    return float(
        np.einsum("ab,aqc,bqd,cd", bra, _vector(left_bra, left), opposite, ket, optimize=True)
    )


def _vector(bra: int, ket: int) -> np.ndarray:
    """Return the (m', component, m) elements of the unit vector operator."""
    return clebsch_gordan(ket, 2, bra).transpose(2, 1, 0) * ((ket + 1) / (bra + 1)) ** 0.25


def _spin(spin: int) -> np.ndarray:
    return _vector(spin, spin) * math.sqrt(spin * (spin + 2)) / 2


def _reduced(
    left_bra: int, left: int, spin: int, bra: int, ket: int, indices: str, *factors: np.ndarray
) -> float:
    """Return the reduced element of a product of operators on a block and on a site."""
    unit = _vector(bra, ket)
    ends = clebsch_gordan(left_bra, spin, bra), clebsch_gordan(left, spin, ket)
    whole = np.einsum(f"abm,cdn,{indices}->mqn", *ends, *factors, optimize=True)
    return float(np.vdot(unit, whole) / np.vdot(unit, unit))
