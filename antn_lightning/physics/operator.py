"""Sums of Pauli strings, from which local values, sparse matrices and MPOs all derive.

Inside, a string is a pair of masks (flips, signs) that stands for the real matrix Z^signs X^flips.
A site in both masks holds ZX = iY. A mask is a descending tuple of sites, which sorts as its bits
would as a number. Such numbers hash badly beyond 61 sites, and make long sums quadratic.
"""

import cmath
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import Terms, read_terms
from antn_lightning.formats.text import require_few_rows
from antn_lightning.limits import MAX_SITES, require_count
from antn_lightning.physics.lattice import checked_permutation

_Mask = tuple[int, ...]
_Masks = tuple[_Mask, _Mask]
_Sum = dict[_Masks, complex]

_IDENTITY: _Masks = (), ()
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
    def parse(cls, lines: Iterable[str], n_sites: int, source: str = "terms") -> "Operator":
        """Read terms such as `0.5 X0 X1` or `-1j S+0 S-1`; # starts a comment."""
        text = lines if isinstance(lines, str) else "\n".join(map(str, lines))
        return cls.from_terms(read_terms(text, source), n_sites)

    @classmethod
    def from_terms(cls, read: Terms, n_sites: int, hermitian: bool = False) -> "Operator":
        """Add up what was read. `hermitian` refuses any other sum, at the first line at fault."""
        ladders = (string.count("S") + string.count("s") for _, string in read.terms)
        require_few_rows(sum(2 ** min(k, 12) for k in ladders) // 4, f"{read.source}, expanded,")

        def expansions() -> Iterator[_Sum]:
            for k, term in enumerate(read.terms):
                try:
                    yield _expanded(term, n_sites)
                except InputError as error:
                    raise InputError(f"{read.place(k)}: {error}") from None

        operator = cls(n_sites, [])._with(part for parts in expansions() for part in parts.items())
        if hermitian and (faults := operator._not_hermitian()):
            k = next(
                k
                for k, parts in enumerate(expansions())
                if any(m in faults and _pauli_coefficient(m, c).imag for m, c in parts.items())
            )
            raise InputError(
                f"{read.place(k)}: the sum is not Hermitian. Make the coefficient of each Pauli "
                "string real, or add the conjugate of this term."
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
        rows: dict[_Mask, int] = {}
        return np.array([rows.setdefault(flips, len(rows)) for flips, _ in self._sum], np.int64)

    @cached_property
    def signs(self) -> np.ndarray:
        """The sites at which a down spin negates each term, (T, n_sites) bool."""
        return self._unpacked([signs for _, signs in self._sum])

    @cached_property
    def supports(self) -> list[tuple[int, ...]]:
        """The sites that each term acts on, ascending."""
        return [tuple(sorted({*flips, *signs})) for flips, signs in self._sum]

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
            ((flips, _xor(signs, (site,))), c)
            for (flips, signs), c in self._sum.items()
            for site in flips
        )
        return self._negligible(commutator.values())

    @cached_property
    def conserves_total_spin(self) -> bool:
        """Whether the operator is SU(2) symmetric: it commutes with the total Sz and Sx."""
        cycle = str.maketrans("XYZ", "ZXY")
        rotated = ((c, string.translate(cycle)) for c, string in self.terms)
        return self.conserves_sz and Operator(self.n_sites, rotated).conserves_sz

    @property
    def trace_mean(self) -> float:
        """The real part of the identity's coefficient: the mean of the spectrum."""
        return self._sum.get(_IDENTITY, 0j).real

    @cached_property
    def site_strength(self) -> float:
        """The largest sum of the sizes of the terms on one site: the model's own unit of energy."""
        sites = np.array([site for support in self.supports for site in support], np.int64)
        sizes = np.abs(self.coefficients).repeat([len(support) for support in self.supports])
        return float(np.bincount(sites, sizes).max(initial=0))

    @cached_property
    def tolerance(self) -> float:
        """The difference between two coefficients that is taken for rounding."""
        return _TOLERANCE * max((abs(c) for m, c in self._sum.items() if any(m)), default=0)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the terms to 12 digits, whatever order they were written in."""
        rows = [f"{c.real + 0.0:.11e} {c.imag + 0.0:.11e} {name}" for c, name in self.terms]
        return hashlib.sha256("\n".join([str(self.n_sites), *rows]).encode()).hexdigest()

    def commutes_with(self, permutation: Sequence[int] | np.ndarray, flip: bool = False) -> bool:
        """Tell whether a site permutation, with the global spin flip if asked, is a symmetry."""
        image = checked_permutation("permutation", permutation, self.n_sites).tolist()

        def moved(mask: _Mask) -> _Mask:
            return _mask(image[site] for site in mask)

        return self._negligible(
            self._sum.get((moved(flips), moved(signs)), 0) - c * (-1) ** (flip * len(signs))
            for (flips, signs), c in self._sum.items()
        )

    def conserves_parity(self, sites: Iterable[int]) -> bool:
        """Tell whether the operator commutes with the product of Z over the sites."""
        mask: set[int] = set()
        for site in sites:
            require_count("a parity site", site, 0, self.n_sites - 1)
            mask ^= {int(site)}
        return self._negligible(c for (f, _), c in self._sum.items() if _shared(f, mask) % 2)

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

    def _negligible(self, values: Iterable[complex]) -> bool:
        return all(abs(value) <= self.tolerance for value in values)

    def _not_hermitian(self) -> set[_Masks]:
        return {
            m for m, c in self._sum.items() if abs(_pauli_coefficient(m, c).imag) > self.tolerance
        }

    def _unpacked(self, masks: list[_Mask]) -> np.ndarray:
        array = np.zeros((len(masks), self.n_sites), bool)
        rows = np.repeat(np.arange(len(masks)), np.fromiter(map(len, masks), int))
        array[rows, np.fromiter(chain.from_iterable(masks), int)] = True
        return array


@lru_cache(2**16)
def _factor(word: str) -> tuple[str, int]:
    if not (match := _FACTOR.fullmatch(word.upper())):
        raise InputError(
            f"{word[:40]!r} is not a Pauli factor. Write X, Y, Z, S+ or S- and then the site, "
            "as in X0 Z1, with spaces between factors and one term on a line."
        )
    return match[1], int(match[2])


def _expanded(term: Term, n_sites: int) -> _Sum:
    """Multiply out the factors of one term."""
    flips, signs, coefficient, ladders = set[int](), set[int](), _finite(term[0]), list[_Sum]()
    for name, site in map(_factor, term[1].replace("*", " ").split()):
        if site >= n_sites:
            raise InputError(
                f"site {site} is out of range: there are {n_sites} sites. Number them from 0 to "
                f"{n_sites - 1}, set first_site = 1, or enlarge the lattice."
            )
        if ladders or len(_PARTS[name]) > 1:
            ladders.append({((site,) * f, (site,) * s): c for f, s, c in _PARTS[name]})
            continue
        ((flip, sign, phase),) = _PARTS[name]
        if sign:
            coefficient *= -phase if site in flips else phase
            signs ^= {site}
        if flip:
            flips ^= {site}
    result = {(_mask(flips), _mask(signs)): coefficient}
    for factor in ladders:
        result = _merged(_product(result, factor))
        if len(result) > _MAX_EXPANSION:
            raise InputError(
                f"the term expands to over {_MAX_EXPANSION:,} Pauli strings. Use fewer S+ and S-."
            )
    return result


def _finite(coefficient: complex) -> complex:
    if not cmath.isfinite(2 * coefficient):  # with room for its modulus
        raise InputError(f"the coefficient {coefficient} is not allowed. Use a finite number.")
    return complex(coefficient)


def _product(left: _Sum, right: _Sum) -> Iterator[tuple[_Masks, complex]]:
    for (f, s), a in left.items():
        for (g, t), b in right.items():
            yield (_xor(f, g), _xor(s, t)), -a * b if _shared(f, t) % 2 else a * b


def _merged(parts: Iterable[tuple[_Masks, complex]]) -> _Sum:
    """Add like terms, and drop those that cancel to within rounding."""
    total: _Sum = {}
    size: dict[_Masks, float] = {}
    for masks, c in parts:
        if masks in total:
            size[masks] = max(size.get(masks) or abs(total[masks]), abs(c))
        total[masks] = total.get(masks, 0j) + c
    kept = [m for m, c in total.items() if abs(_finite(c)) > 1e-14 * size.get(m, 0.0)]
    return {m: total[m] for m in sorted(kept)}


def _mask(sites: Iterable[int]) -> _Mask:
    return tuple(sorted(sites, reverse=True))


def _xor(first: _Mask, second: _Mask) -> _Mask:
    return _mask(set(first).symmetric_difference(second))


def _shared(first: _Mask, second: _Mask | set[int]) -> int:
    return len(set(first).intersection(second))


def _pauli_coefficient(masks: _Masks, c: complex) -> complex:
    return c * (1, 1j, -1, -1j)[_shared(*masks) % 4] + 0j


def _name(masks: _Masks) -> str:
    f, s = map(set, masks)
    return " ".join([f"{'IXZY'[(i in f) + 2 * (i in s)]}{i}" for i in sorted(f | s)])
