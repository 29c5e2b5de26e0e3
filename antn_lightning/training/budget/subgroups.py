"""Which few subgroups of a large symmetry group are worth measuring a projection on.

Measuring takes a local energy for each element, and an overlap S = |<psi|g psi>| only an amplitude.
If psi has independent local errors, about -log S of them differ under g, each at much the same
cost. A projection then gains in proportion to the sum of -S log S over that of S. Where psi breaks
a symmetry, a low overlap is no sign of errors, and it is the elements with a high one that gain.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from antn_lightning.estimators.local_values import permuted_ratios
from antn_lightning.physics.groups import (
    Element,
    ElementKey,
    Generator,
    element_key,
    first_elements,
)
from antn_lightning.wavefunction import Wavefunction

# A doubling of the group doubles the cost of a sample, and must multiply the gain by this.
_WORTH_A_DOUBLING = 1.12
_MOST_ELEMENTS, _ELEMENTS_AT_ONCE = 2048, 64
_MOST_SAMPLES, _SAMPLES_AT_ONCE = 128, 16
_FEW_ELEMENTS = 16  # that the shortlist's groups may hold in all before it stops growing
_LEAP = 2  # Past that size, one more generator may multiply a group by at most this.
_KEEPS_STATE = 0.95  # The overlap above which the spin flip only multiplies that of an element.

Overlaps = dict[ElementKey, float]
_Subgroup = frozenset[ElementKey]
_Promise = Callable[[np.ndarray], np.ndarray]


def worth(gain: float, n_elements: int) -> float:
    """Return a gain, discounted for what the group's samples cost."""
    return gain / _WORTH_A_DOUBLING ** math.log2(n_elements)


def overlaps_under(
    psi: Wavefunction, x: Tensor, generators: Sequence[Generator], has_time: Callable[[], bool]
) -> Overlaps:
    """Return S for the group's elements, from as many of psi's samples x as there is time for."""
    elements = first_elements(psi.n_sites, generators, _MOST_ELEMENTS)
    x, flip = x[:_MOST_SAMPLES], (np.arange(psi.n_sites), True)
    has_flip = element_key(flip) in map(element_key, elements)
    of_flip = abs(_terms(psi, x, [flip]).mean()) if has_flip else 0.0

    def stand_in(permutation: np.ndarray, flips: bool) -> ElementKey:
        """An element has the overlap of its inverse."""
        flips = flips and of_flip < _KEEPS_STATE
        return min(element_key((p, flips)) for p in (permutation, permutation.argsort()))

    wanted = list(dict.fromkeys(stand_in(*element) for element in elements))
    terms: dict[ElementKey, list[complex]] = {}
    starts = range(0, len(wanted), _ELEMENTS_AT_ONCE)
    for rows, start in ((rows, k) for rows in x.split(_SAMPLES_AT_ONCE) for k in starts):
        keys = wanted[start : start + _ELEMENTS_AT_ONCE]
        for key, column in zip(keys, _terms(psi, rows, map(_element, keys)).T, strict=True):
            terms.setdefault(key, []).extend(column)
        if not has_time():
            break
    return {
        element_key(element): abs(np.mean(terms[key])) * (1 if key[1] == element[1] else of_flip)
        for element in elements
        if (key := stand_in(*element)) in terms
    }


def shortlist(
    overlaps: Overlaps,
    given: list[Generator],
    n_sites: int,
    most_elements: int,
    has_time: Callable[[], bool],
) -> list[list[Generator]]:
    """Return the generators of a few groups that extend the given ones.

    The best group of each size is extended in turn, and a large one only while it leads. Returned
    are the best by either rule; a larger one, in case the gain goes on where the overlaps say that
    it ends; and others, if cheap.
    """
    groups: dict[_Subgroup, list[Generator]] = {}
    extended: set[_Subgroup] = set()
    bases = [given]
    while bases:
        for base in bases:
            size = len(first_elements(n_sites, base, most_elements))
            most = min(most_elements, max(_LEAP * size, _FEW_ELEMENTS))
            groups = _extensions(base, map(_element, overlaps), n_sites, most) | groups
        by_errors, by_pattern = (_best_of_sizes(groups, overlaps, p) for p in (entr, _near_one))
        fresh = [g for g in dict.fromkeys(by_errors + by_pattern) if g not in extended]
        leaders = by_errors[:1] + by_pattern[:1]
        fresh = [group for group in fresh if len(group) < _FEW_ELEMENTS or group in leaders]
        bases = [groups[group] for group in fresh if 2 * len(group) <= most_elements and has_time()]
        extended.update(fresh)
    larger = [group for group in by_errors if len(group) > len(by_errors[0])]
    best = by_errors[:1] + by_pattern[:1] + (larger or by_errors[1:])[:1]
    for group in by_errors:
        if len(group.union(*best)) <= _FEW_ELEMENTS:
            best.append(group)
    return [groups[group] for group in dict.fromkeys(best)]


def _extensions(
    base: list[Generator], elements: Iterable[Element], n_sites: int, most: int
) -> dict[_Subgroup, list[Generator]]:
    """Return the larger groups that one more generator makes."""
    own, found = len(first_elements(n_sites, base, most)), dict[_Subgroup, list[Generator]]()
    arrays = [(np.array(permutation), flip) for permutation, flip in base]
    for permutation, flip in elements:
        group = first_elements(n_sites, [*arrays, (permutation, flip)], most + 1)
        if own < len(group) <= most:
            keys = frozenset(map(element_key, group))
            found.setdefault(keys, [*base, (permutation.tolist(), flip)])
    return found


def _best_of_sizes(
    groups: Iterable[_Subgroup], overlaps: Overlaps, promise: _Promise
) -> list[_Subgroup]:
    """Return the most promising group of each size, the best first."""

    def value(group: _Subgroup) -> float:
        known = np.sort([overlaps[key] for key in group if key in overlaps])
        return worth(promise(known).sum() / known.sum(), len(group))

    best: dict[int, _Subgroup] = {}
    for group in sorted(groups, key=value, reverse=True):
        best.setdefault(len(group), group)
    return list(best.values())


def _near_one(overlaps: np.ndarray) -> np.ndarray:
    return overlaps**4 * (1 - overlaps)


def _element(key: ElementKey) -> Element:
    return np.frombuffer(key[0], np.int64), key[1]


@torch.no_grad()
def _terms(psi: Wavefunction, x: Tensor, elements: Iterable[Element]) -> np.ndarray:
    """Return (samples, elements) terms of the overlaps.

    A configuration and its image share their two ratios of amplitudes, which bounds a term by 1.
    """
    tables = (torch.from_numpy(np.array(c)).to(x.device) for c in zip(*elements, strict=True))
    ratios = permuted_ratios(psi, x, *tables)
    return (2 * ratios / (1 + ratios.abs().square())).nan_to_num(0).cpu().numpy()
