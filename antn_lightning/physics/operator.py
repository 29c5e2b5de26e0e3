"""Sums of Pauli strings, from which local values, sparse matrices and MPOs all derive.

Inside, a string is a pair of bit masks (flips, signs) that stands for the real matrix
Z^signs X^flips, with bit i for site i. A site in both masks holds ZX = iY.
"""

import cmath
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.text import plain
from antn_lightning.limits import MAX_SITES, require_count
from antn_lightning.physics.lattice import checked_permutation

Term = tuple[complex, str]
_Masks = tuple[int, int]
_Sum = dict[_Masks, complex]

_TOLERANCE = 1e-12
_MAX_EXPANSION = 2**12
_FACTOR = re.compile(r"(S[+-]|[XYZI])_?([0-9]{1,9})")
# Each factor as (flip, sign, coefficient) parts.
_PARTS: dict[str, list[tuple[int, int, complex]]] = {
    "I": [(0, 0, 1)],
    "X": [(1, 0, 1)],
    "Y": [(1, 1, -1j)],
    "Z": [(0, 1, 1)],
    "S+": [(1, 0, 0.5), (1, 1, 0.5)],
    "S-": [(1, 0, 0.5), (1, 1, -0.5)],
}


class Operator:
    """A sum of Pauli strings on n_sites spins, given as (coefficient, "X0 Y3") pairs.

    "" is the identity. S+0 = (X0 + iY0) / 2 and S-0 raise and lower a spin. The matrix is

        <x|O|x ^ flips[f]> = sum over t with group[t] == f of coefficients[t] (-1)^(signs[t] . x)
    """

    __array_ufunc__ = None  # A NumPy scalar times an operator then calls __rmul__.

    def __init__(self, n_sites: int, terms: Iterable[Term]) -> None:
        require_count("n_sites", n_sites, 1, MAX_SITES)
        self.n_sites = int(n_sites)
        self._sum = _merged(part for term in terms for part in _expanded(term, n_sites).items())

    @classmethod
    def parse(
        cls, lines: Iterable[str], n_sites: int, source: str = "terms", hermitian: bool = False
    ) -> "Operator":
        """Read one term a line, such as `0.5 X0 X1` or `-1j S+0 S-1`; # starts a comment.

        With `hermitian`, a sum that is not Hermitian is refused with the first line at fault.
        """
        parsed = []
        for number, line in enumerate(lines.split("\n") if isinstance(lines, str) else lines, 1):
            if text := plain(str(line)).partition("#")[0].strip():
                where = f"{source}, line {number} ({text[:60]!r})"
                try:
                    parsed.append((where, _expanded(_split_term(text), n_sites)))
                except InputError as error:
                    raise InputError(f"{where}: {error}") from None
        operator = cls(n_sites, [])._with(part for _, parts in parsed for part in parts.items())
        if hermitian and (faults := operator._not_hermitian()):
            where = next(
                where
                for where, parts in parsed
                if any(_pauli_coefficient(m, parts[m]).imag for m in faults & parts.keys())
            )
            raise InputError(
                f"{where}: the sum is not Hermitian. Make the coefficient of each Pauli string "
                "real, or add the conjugate of this term."
            )
        return operator

    @cached_property
    def terms(self) -> list[Term]:
        """The merged terms in a canonical order, with sites ascending in each string."""
        return [(_pauli_coefficient(masks, c), _name(masks)) for masks, c in self._sum.items()]

    @cached_property
    def flips(self) -> np.ndarray:
        """The distinct flip patterns, (F, n_sites) bool. The diagonal, if present, is first."""
        return self._unpacked(list(dict.fromkeys(flips for flips, _ in self._sum)))

    @cached_property
    def group(self) -> np.ndarray:
        """The row of `flips` that each term belongs to, (T,), ascending."""
        rows: dict[int, int] = {}
        return np.array([rows.setdefault(flips, len(rows)) for flips, _ in self._sum], np.int64)

    @cached_property
    def signs(self) -> np.ndarray:
        """The sites at which a down spin negates each term, (T, n_sites) bool."""
        return self._unpacked([signs for _, signs in self._sum])

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The matrix element of each term in the all-up row, (T,) complex128."""
        return np.array(list(self._sum.values()), np.complex128)

    @property
    def is_hermitian(self) -> bool:
        return not self._not_hermitian()

    @property
    def is_real(self) -> bool:
        """Whether every matrix element is real."""
        return self._negligible(c.imag for c in self._sum.values())

    @cached_property
    def conserves_sz(self) -> bool:
        """Whether the operator commutes with the total Sz."""
        commutator = _merged(
            ((flips, signs ^ 1 << site), c)
            for (flips, signs), c in self._sum.items()
            for site in _sites(flips)
        )
        return self._negligible(commutator.values())

    @property
    def trace_mean(self) -> float:
        """The real part of the identity's coefficient: the mean of the spectrum."""
        return self._sum.get((0, 0), 0j).real

    @cached_property
    def site_strength(self) -> float:
        """The largest sum of the sizes of the terms on one site: the model's own unit of energy."""
        return float((np.abs(self.coefficients) @ (self.flips[self.group] | self.signs)).max())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the terms to 12 digits, whatever order they were written in."""
        rows = [f"{c.real + 0.0:.11e} {c.imag + 0.0:.11e} {name}" for c, name in self.terms]
        return hashlib.sha256("\n".join([str(self.n_sites), *rows]).encode()).hexdigest()

    def commutes_with(self, permutation: Sequence[int] | np.ndarray, flip: bool = False) -> bool:
        """Tell whether a site permutation, with the global spin flip if asked, is a symmetry."""
        image = checked_permutation("permutation", permutation, self.n_sites).tolist()

        def moved(mask: int) -> int:
            return sum(1 << image[site] for site in _sites(mask))

        return self._negligible(
            self._sum.get((moved(flips), moved(signs)), 0) - c * (-1) ** (flip * signs.bit_count())
            for (flips, signs), c in self._sum.items()
        )

    def conserves_parity(self, sites: Iterable[int]) -> bool:
        """Tell whether the operator commutes with the product of Z over the sites."""
        mask = 0
        for site in sites:
            require_count("a parity site", site, 0, self.n_sites - 1)
            mask ^= 1 << int(site)
        return self._negligible(c for (f, _), c in self._sum.items() if (f & mask).bit_count() % 2)

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        self._require_same_size(other)
        return self._with([*self._sum.items(), *other._sum.items()])

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -1 * other

    def __mul__(self, scalar: complex) -> "Operator":
        return self._with((masks, c * _finite(scalar)) for masks, c in self._sum.items())

    __rmul__ = __mul__

    def __matmul__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        self._require_same_size(other)
        return self._with(_product(self._sum, other._sum))

    def __repr__(self) -> str:
        return f"Operator({len(self._sum)} terms on {self.n_sites} sites)"

    def _with(self, parts: Iterable[tuple[_Masks, complex]]) -> "Operator":
        operator = Operator(self.n_sites, [])
        operator._sum = _merged(parts)
        return operator

    def _require_same_size(self, other: "Operator") -> None:
        if other.n_sites != self.n_sites:
            raise InputError(
                f"operators on {self.n_sites} and {other.n_sites} sites cannot be combined. "
                "Build both with the same n_sites."
            )

    @cached_property
    def _noise(self) -> float:
        return _TOLERANCE * max((abs(c) for m, c in self._sum.items() if m != (0, 0)), default=0)

    def _negligible(self, values: Iterable[complex]) -> bool:
        return all(abs(value) <= self._noise for value in values)

    def _not_hermitian(self) -> set[_Masks]:
        return {m for m, c in self._sum.items() if abs(_pauli_coefficient(m, c).imag) > self._noise}

    def _unpacked(self, masks: list[int]) -> np.ndarray:
        array = np.zeros((len(masks), self.n_sites), bool)
        for row, mask in zip(array, masks, strict=True):
            row[list(_sites(mask))] = True
        return array


def heisenberg_bond(i: int, j: int) -> list[Term]:
    """Return the terms of sigma_i . sigma_j."""
    return [(1.0, f"{pauli}{i} {pauli}{j}") for pauli in "XYZ"]


def _split_term(text: str) -> Term:
    """Split a line into its coefficient, 1 if there is none, and its string."""
    start = re.search(r"[XYZ]|S[+-]|I_?[0-9]|$", text, re.IGNORECASE)
    head, string = text[: start.start()], text[start.start() :]  # type: ignore[union-attr]
    number = re.sub(r"\s*([-+()])\s*", r"\1", head.strip().removesuffix("*").strip())
    if string and number in ("", "+", "-"):
        number += "1"
    try:
        return complex(re.sub(r"i(?=\)?$)", "j", number)), string
    except ValueError:
        raise InputError(
            f"{head.strip()[:40]!r} is not a coefficient. Write a number such as 0.5, -1j or "
            "(0.5+0.5j), with a decimal point, then factors such as X0 Z1. Start a comment with #."
        ) from None


def _expanded(term: Term, n_sites: int) -> _Sum:
    """Multiply out the factors of one term."""
    result: _Sum = {(0, 0): _finite(term[0])}
    for word in term[1].replace("*", " ").split():
        if not (match := _FACTOR.fullmatch(word.upper())):
            raise InputError(
                f"{word[:40]!r} is not a Pauli factor. Write X, Y, Z, S+ or S- and then the site, "
                "as in X0 Z1, with spaces between factors and one term on a line."
            )
        if (site := int(match[2])) >= n_sites:
            raise InputError(
                f"site {site} is out of range: there are {n_sites} sites. Number them from 0 to "
                f"{n_sites - 1}, or enlarge the lattice."
            )
        factor = {(f << site, s << site): c for f, s, c in _PARTS[match[1]]}
        result = _merged(_product(result, factor))
        if len(result) > _MAX_EXPANSION:
            raise InputError(
                f"the term expands to over {_MAX_EXPANSION:,} Pauli strings. Use fewer S+ and S-."
            )
    return result


def _finite(coefficient: complex) -> complex:
    if not cmath.isfinite(coefficient):
        raise InputError(f"the coefficient {coefficient} is not allowed. Use a finite number.")
    return complex(coefficient)


def _product(left: _Sum, right: _Sum) -> Iterator[tuple[_Masks, complex]]:
    for (f, s), a in left.items():
        for (g, t), b in right.items():
            yield (f ^ g, s ^ t), -a * b if (f & t).bit_count() % 2 else a * b


def _merged(parts: Iterable[tuple[_Masks, complex]]) -> _Sum:
    """Add like terms, and drop those that cancel to within rounding."""
    total: _Sum = {}
    size: dict[_Masks, float] = {}
    for masks, c in parts:
        total[masks] = total.get(masks, 0j) + c
        size[masks] = max(size.get(masks, 0.0), abs(c))
    return {m: _finite(total[m]) for m in sorted(total) if abs(total[m]) > 1e-14 * size[m]}


def _sites(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def _pauli_coefficient(masks: _Masks, c: complex) -> complex:
    return c * (1, 1j, -1, -1j)[(masks[0] & masks[1]).bit_count() % 4] + 0j


def _name(masks: _Masks) -> str:
    f, s = masks
    return " ".join(f"{'IXZY'[(f >> i & 1) + 2 * (s >> i & 1)]}{i}" for i in _sites(f | s))
