"""Finite groups of site permutations and the global spin flip, and their characters."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.limits import MAX_GROUP_ORDER, MAX_SITES, require_count
from antn_lightning.physics.indices import rearranged
from antn_lightning.physics.lattice import checked_permutation

_TYPED = 1e-3  # how far from a root of unity an eigenvalue may be, so that 0.866 serves

Generator = tuple[list[int], bool]  # a site permutation, and whether all spins flip too
Element = tuple[np.ndarray, bool]
ElementKey = tuple[bytes, bool]


class Group:
    """The closure of (permutation, flip) generators, which act as (g x)[i] = x[perm[i]], with every
    m reversed if flip.

    permutations is (G, n_sites) and flips is (G,), with the identity first.
    """

    def __init__(self, n_sites: int, generators: Sequence[tuple[Sequence[int], bool]]) -> None:
        require_count("n_sites", n_sites, 1, MAX_SITES)
        self.n_sites = n_sites
        self._generators = [
            (checked_permutation(f"symmetry generator {k}", permutation, n_sites), bool(flip))
            for k, (permutation, flip) in enumerate(generators)
        ]
        elements, self._words, self._relations = _closure(n_sites, self._generators)
        self.permutations = np.array([permutation for permutation, _ in elements])
        self.flips = np.array([flip for _, flip in elements])
        self._orders = [len(_closure(n_sites, [g])[0]) for g in self._generators]

    def __len__(self) -> int:
        return len(self.flips)

    def image(self, element: int, indices: np.ndarray, dims: Sequence[int] = ()) -> np.ndarray:
        """Return the dense index of g x for each dense index of x. `dims` are by default 2."""
        dims = dims or (2,) * self.n_sites
        return rearranged(indices, self.permutations[element], dims, self.flips[element])

    def character(self, eigenvalues: Sequence[complex]) -> np.ndarray:
        """Return chi, (G,) complex, with psi(g x) = chi(g) psi(x), from its generator values."""
        if len(eigenvalues) != len(self._orders):
            raise InputError(
                f"{len(eigenvalues)} eigenvalues were given for {len(self._orders)} symmetry "
                "generators. Give one for each."
            )
        fractions = np.zeros(len(self._orders))  # the phase of each eigenvalue, over 2 pi
        for k, (value, order) in enumerate(zip(eigenvalues, self._orders, strict=True)):
            if cmath.isfinite(value):
                fractions[k] = round(cmath.phase(value) / math.tau * order) / order
            if not abs(value - _phases(fractions)[k]) <= _TYPED:
                raise InputError(
                    f"the eigenvalue {value} is impossible for symmetry generator {k}, which has "
                    f"order {order}. Use exp(2 pi i m / {order}) with a whole number m."
                )
        if not _satisfies(fractions, self._relations):
            raise InputError(
                f"the eigenvalues {list(eigenvalues)} are not a one-dimensional character: no "
                "state has them all at once. Change them, or leave out the generators that do not "
                "commute with the others."
            )
        return _phases(self._words @ fractions)

    def characters(self) -> list[list[complex]]:
        """Return the generator eigenvalues of every one-dimensional character, trivial first."""
        found: list[list[float]] = [[]]
        for k, order in enumerate(self._orders):  # Extend the characters of each subgroup in turn.
            relations = _closure(self.n_sites, self._generators[: k + 1])[2]
            extended = ([*fractions, m / order] for fractions in found for m in range(order))
            found = [
                fractions for fractions in extended if _satisfies(np.array(fractions), relations)
            ]
        return [_phases(np.array(fractions)).tolist() for fractions in found]


def first_elements(
    n_sites: int, generators: Sequence[tuple[Any, bool]], count: int
) -> list[Element]:
    """Return up to `count` elements of a group of any size, the shortest words first."""
    elements = [(np.arange(n_sites), False)]
    for _ in _walk(elements, generators):
        if len(elements) >= count:
            break
    return elements[:count]


def element_key(element: Element) -> ElementKey:
    return element[0].tobytes(), bool(element[1])


def _closure(
    n_sites: int, generators: list[Element]
) -> tuple[list[Element], np.ndarray, np.ndarray]:
    """Return the elements, the count of each generator in a word for each, and the relations.

    A relation is the difference between the counts of two words for one element.
    """
    elements, words = [(np.arange(n_sites), False)], [np.zeros(len(generators), int)]
    relations = {tuple(words[0])}
    for position, k, index in _walk(elements, generators):
        word = words[position].copy()
        word[k] += 1
        if index < len(words):
            relations.add(tuple(word - words[index]))
            continue
        if index == MAX_GROUP_ORDER:
            raise InputError(
                f"the symmetry generators make a group of more than {MAX_GROUP_ORDER:,} "
                "elements, each of which costs a network evaluation. Use fewer generators."
            )
        words.append(word)
    return elements, np.array(words), np.array(list(relations))


def _walk(
    elements: list[Element], generators: Sequence[tuple[Any, bool]]
) -> Iterator[tuple[int, int, int]]:
    """Grow [identity] into the group. Yield the places of two factors and their product."""
    seen = {element_key(elements[0]): 0}
    steps = [(np.asarray(permutation), flip) for permutation, flip in generators]
    for position, (permutation, flip) in enumerate(elements):
        for k, (step, step_flip) in enumerate(steps):
            product = permutation[step], flip ^ step_flip
            index = seen.setdefault(element_key(product), len(elements))
            if index == len(elements):
                elements.append(product)
            yield position, k, index


def _satisfies(fractions: np.ndarray, relations: np.ndarray) -> bool:
    total = relations @ fractions
    return bool(np.abs(total - total.round()).max() < 1e-9)


def _phases(fractions: np.ndarray) -> np.ndarray:
    """Return exp(2 pi i fractions), exactly so at 1, i, -1 and -i."""
    phases = np.exp(1j * math.tau * (fractions % 1))
    return np.where(np.abs(phases - phases.round()) < 1e-12, phases.round(), phases) + 0j
