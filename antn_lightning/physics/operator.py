"""Sums of strings of spin operators, from which local values, sparse matrices and MPOs derive."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.matrices import X, Z, basis_of, factor_name
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import Terms, read_terms
from antn_lightning.formats.text import require_few_rows
from antn_lightning.limits import MAX_SITES, require_count
from antn_lightning.physics import strings
from antn_lightning.physics.lattice import checked_permutation
from antn_lightning.physics.strings import IDENTITY, Key, Sum, hermitian_coefficient, merged

_TOLERANCE = 1e-12


class Elements(NamedTuple):
    """An operator as parts that each take a configuration to one other.

    <x|O|x + flips[f]> is the sum, over the parts t with group[t] == f, of

        values[t] (-1)^(signs[t] . x) prod over k of tables[t, k, x[sites[t, k]]].

    A spin 1/2 adds modulo 2, and has its share in `signs`. A larger one has its in `tables`.

    Attributes:
        flips: The distinct patterns, (F, n_sites) int8. The diagonal, if present, is first.
        group: (T,), ascending.
    """

    flips: np.ndarray
    group: np.ndarray
    values: np.ndarray
    signs: np.ndarray
    sites: np.ndarray
    tables: np.ndarray


class Operator:
    """A sum of strings on n_sites spins, given as (coefficient, "X0 Y3") pairs.

    "" is the identity. X, Y and Z are those of `basis_of`, and so the Pauli matrices of a spin 1/2.
    Sx, Sy, Sz, S+ and S- are the spin's, and n is S - Sz. `dims` are 2S + 1, and by default 2.
    """

    __array_ufunc__ = None  # A NumPy scalar times an operator then calls __rmul__.

    def __init__(
        self, n_sites: int, terms: Iterable[Term], dims: Sequence[int] | None = None
    ) -> None:
        require_count("n_sites", n_sites, 1, MAX_SITES)
        self.n_sites = int(n_sites)
        self.dims = tuple(dims or (2,) * self.n_sites)
        self._sum = merged(p for term in terms for p in strings.expanded(term, self.dims).items())

    @classmethod
    def parse(cls, lines: Iterable[str], n_sites: int, source: str = "terms") -> "Operator":
        """Read terms such as `0.5 X0 X1` or `-1j S+0 S-1`; # starts a comment."""
        text = lines if isinstance(lines, str) else "\n".join(map(str, lines))
        return cls.from_terms(read_terms(text, source), (2,) * n_sites)

    @classmethod
    def from_terms(
        cls, read: Terms, dims: Sequence[int], per_spin: float = 2, hermitian: bool = False
    ) -> "Operator":
        """Add up what a user has written, where X, Y and Z are `per_spin` times S.

        `hermitian` refuses any other sum, at the first line at fault.
        """
        ladders = (string.count("+") + string.count("-") for _, string in read.terms)
        require_few_rows(sum(2 ** min(k, 12) for k in ladders) // 4, f"{read.source}, expanded,")

        def expansions() -> Iterator[Sum]:
            for k, term in enumerate(read.terms):
                try:
                    yield strings.expanded(term, dims, per_spin)
                except InputError as error:
                    raise InputError(f"{read.place(k)}: {error}") from None

        operator = cls(len(dims), [], dims)._with(
            p for parts in expansions() for p in parts.items()
        )
        if hermitian and (faults := operator._not_hermitian()):
            k = next(
                k
                for k, parts in enumerate(expansions())
                if any(m in faults and hermitian_coefficient(m, c).imag for m, c in parts.items())
            )
            raise InputError(
                f"{read.place(k)}: the sum is not Hermitian. Make the coefficient of each Pauli "
                "string real, or add the conjugate of this term."
            )
        return operator

    def like(self, terms: Iterable[Term]) -> "Operator":
        """Return another operator on the same spins."""
        return Operator(self.n_sites, terms, self.dims)

    @cached_property
    def terms(self) -> list[Term]:
        """The merged terms in a canonical order, with sites ascending in each string."""
        names = (" ".join([factor_name(*f) for f in factors]) for factors in self.factors)
        pairs = zip(self._sum.items(), names, strict=True)
        return [(hermitian_coefficient(key, c), name) for (key, c), name in pairs]

    @cached_property
    def factors(self) -> list[list[tuple[int, int]]]:
        """The sites of each term, ascending, each with its operator's index in `basis_of`."""
        return list(map(strings.factors, self._sum))

    @cached_property
    def supports(self) -> list[tuple[int, ...]]:
        """The sites that each term acts on, ascending."""
        return [tuple([site for site, _ in factors]) for factors in self.factors]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """That of each term, if its string is written as a real matrix, (T,) complex128."""
        return np.array(list(self._sum.values()), np.complex128)

    @cached_property
    def elements(self) -> Elements:
        parts = self._sum
        if max(self.dims) > 2:
            parts = merged(part for item in parts.items() for part in _one_way(*item))
        longest = max((len(others) for *_, others in parts), default=0)
        sites = np.zeros((len(parts), longest), np.int64)
        tables, patterns = np.ones((len(parts), longest, max(self.dims))), []
        for t, (flipped, _, others) in enumerate(parts):
            moves = [(site, 1) for site in flipped]
            for k, (site, dim, index) in enumerate(others):
                step = basis_of(dim).steps[abs(index)] * (1 if index > 0 else -1)
                diagonal = strings.real_matrix(dim, abs(index)).diagonal(step)
                sites[t, k], tables[t, k] = site, 0
                tables[t, k, max(-step, 0) :][: len(diagonal)] = diagonal
                moves += [(site, step)] * bool(step)
            patterns.append(tuple(moves))
        rows = {moves: k for k, moves in enumerate(sorted(set(patterns)))}
        group = np.array([rows[moves] for moves in patterns], np.int64)
        flips = self._unpacked([[site for site, _ in moves] for moves in rows], np.int8)
        if longest:
            for pattern, k in rows.items():
                flips[k, [site for site, _ in pattern]] = [step for _, step in pattern]
        signs = self._unpacked([signs for _, signs, _ in parts], bool)
        columns = group, np.array(list(parts.values()), np.complex128), signs, sites, tables
        order = np.argsort(group, kind="stable") if longest else slice(None)
        return Elements(flips, *(column[order] for column in columns))

    @property
    def flips(self) -> np.ndarray:
        return self.elements.flips

    @property
    def most_down(self) -> int:
        """The charge of the state with all spins down: twice the largest total Sz."""
        return sum(self.dims) - self.n_sites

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
        return self._commutes_with_total(Z)

    @cached_property
    def conserves_total_spin(self) -> bool:
        """Whether the operator is SU(2) symmetric: it commutes with the total Sz and Sx."""
        return self.conserves_sz and self._commutes_with_total(X)

    @property
    def trace_mean(self) -> float:
        """The real part of the identity's coefficient: the mean of the spectrum."""
        return self._sum.get(IDENTITY, 0j).real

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
        size = self.dims if max(self.dims) > 2 else self.n_sites
        return hashlib.sha256("\n".join([str(size), *rows]).encode()).hexdigest()

    def commutes_with(self, permutation: Sequence[int] | np.ndarray, flip: bool = False) -> bool:
        """Tell whether a site permutation, with the global spin flip if asked, is a symmetry."""
        image = checked_permutation("permutation", permutation, self.n_sites).tolist()

        def moved(key: Key) -> Key:
            flips, signs = (strings.mask(image[site] for site in mask) for mask in key[:2])
            return flips, signs, tuple(sorted(((image[i], *f) for i, *f in key[2]), reverse=True))  # type: ignore[misc]

        def sign(key: Key) -> int:
            others = sum(basis_of(dim).flip_signs[k] < 0 for _, dim, k in key[2])
            return (-1) ** (flip * (len(key[1]) + others))

        return tuple(self.dims[site] for site in image) == self.dims and self._negligible(
            self._sum.get(moved(key), 0) - c * sign(key) for key, c in self._sum.items()
        )

    def conserves_parity(self, sites: Iterable[int]) -> bool:
        """Tell whether the operator keeps the parity of the sum of S - m over the sites."""
        mask: set[int] = set()
        for site in sites:
            require_count("a parity site", site, 0, self.n_sites - 1)
            mask ^= {int(site)}

        def change(key: Key) -> int:
            others = sum(basis_of(dim).steps[k] for site, dim, k in key[2] if site in mask)
            return strings.shared(key[0], mask) + others

        return self._negligible(c for key, c in self._sum.items() if change(key) % 2)

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        self._require_same_size(other)
        return self._with([*self._sum.items(), *other._sum.items()])

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -1 * other

    def __mul__(self, scalar: complex) -> "Operator":
        return self._with((key, c * strings.finite(scalar)) for key, c in self._sum.items())

    __rmul__ = __mul__

    def __matmul__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        self._require_same_size(other)
        return self._with(strings.product(self._sum, other._sum))

    def __repr__(self) -> str:
        return f"Operator({len(self._sum)} terms on {self.n_sites} sites)"

    def _with(self, parts: Iterable[tuple[Key, complex]]) -> "Operator":
        operator = self.like([])
        operator._sum = merged(parts)
        return operator

    def _commutes_with_total(self, axis: int) -> bool:
        def commutators() -> Iterator[tuple[Key, complex]]:
            for key, c in self._sum.items():
                flips, signs, others = key
                for site in flips if axis == Z else ():  # A spin 1/2 anticommutes there.
                    yield (flips, strings.xor(signs, (site,)), others), c
                for site in signs if axis == X else ():
                    yield (strings.xor(flips, (site,)), signs, others), -c
                for site, dim, _ in others:
                    spin = dict([strings.on_site(site, dim, axis, (dim - 1) / 2)])
                    yield from strings.product(spin, {key: c})
                    yield from strings.product({key: -c}, spin)

        return self._negligible(merged(commutators()).values())

    def _require_same_size(self, other: "Operator") -> None:
        if other.dims != self.dims:
            raise InputError(
                f"operators on {self.n_sites} and {other.n_sites} sites cannot be combined. "
                "Build both with the same n_sites and spins."
            )

    def _negligible(self, values: Iterable[complex]) -> bool:
        return all(abs(value) <= self.tolerance for value in values)

    def _not_hermitian(self) -> set[Key]:
        sizes = ((key, abs(hermitian_coefficient(key, c).imag)) for key, c in self._sum.items())
        return {key for key, size in sizes if size > self.tolerance}

    def _unpacked(self, masks: Sequence[Sequence[int]], dtype: type) -> np.ndarray:
        array: np.ndarray = np.zeros((len(masks), self.n_sites), dtype)
        rows = np.repeat(np.arange(len(masks)), np.fromiter(map(len, masks), int))
        array[rows, np.fromiter(chain.from_iterable(masks), int)] = True
        return array


def _one_way(key: Key, c: complex) -> Iterator[tuple[Key, complex]]:
    """Split each larger spin's operator in two: the index of its real partner for the part above
    the diagonal, and the negative for that below. Parts that leave a sector then cancel exactly."""
    options = []
    for site, dim, index in key[2]:
        basis = basis_of(dim)
        own, step = min(index, basis.partners[index]), basis.steps[index]
        options.append(
            [((site, dim, own), 1), ((site, dim, -own), np.sign(step))][: 1 + bool(step)]
        )
    for choice in product(*options):
        others = tuple(factor for factor, _ in choice)
        yield (*key[:2], others), -c if sum(sign < 0 for _, sign in choice) % 2 else c
