"""Which few subgroups of a large symmetry group are worth measuring a projection on.

Measuring takes a local energy for each element, and an overlap S = |<psi|g psi>| only an amplitude.
If psi has independent local errors, their number under g is about -log S, and each costs about the
same energy. A projection then gains in proportion to the sum of -S log S over that of S. Where psi
breaks a symmetry, a low overlap is no sign of errors, and the elements that keep its pattern gain.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.estimators.large_bond import Generator
from antn_lightning.estimators.local_values import permuted_ratios
from antn_lightning.estimators.sampling import Stream, generator
from antn_lightning.physics.groups import Element, ElementKey, element_key, first_elements

# A doubling of the group doubles the cost of a sample, and must add this much to the gain.
WORTH_A_DOUBLING = 0.12
_MOST_ELEMENTS, _ELEMENTS_AT_ONCE, _SAMPLES = 2048, 16, 64

_Subgroup = frozenset[ElementKey]  # without the identity


class Shortlist:
    """The overlaps of psi with its images, for as many elements as there is time for.

    `x` holds samples of psi, and `generators` give the whole group.
    """

    def __init__(
        self,
        psi: Wavefunction,
        x: Tensor,
        generators: Sequence[Generator],
        has_time: Callable[[], bool],
    ) -> None:
        self._n_sites = psi.n_sites
        elements = first_elements(psi.n_sites, generators, _MOST_ELEMENTS)[1:]
        order = generator(Stream.SECTOR).permutation(len(elements))
        self._elements: list[Element] = []
        self._overlaps: dict[ElementKey, float] = {}
        for start in range(0, len(order), _ELEMENTS_AT_ONCE):
            part = [elements[k] for k in order[start : start + _ELEMENTS_AT_ONCE]]
            self._overlaps |= zip(map(element_key, part), _overlaps(psi, x, part), strict=True)
            self._elements += part
            if not has_time():
                break

    def __call__(self, chosen: Sequence[Generator], most_elements: float) -> list[Generator]:
        """Return up to three generators, each of which would enlarge the chosen group."""
        most = int(most_elements)
        own = len(first_elements(self._n_sites, chosen, most + 1))
        options: dict[_Subgroup, Generator] = {}
        for permutation, flip in self._elements:
            group = first_elements(self._n_sites, [*chosen, (permutation, flip)], most + 1)
            if own < len(group) <= most:
                keys = frozenset(map(element_key, group[1:]))
                options.setdefault(keys, (permutation.tolist(), flip))
        found = [*self._best(options, entr)[:-3:-1], *self._best(options, _near_one)[-1:]]
        return [options[keys] for keys in dict.fromkeys(found)]

    def _best(
        self, groups: Iterable[_Subgroup], promise: Callable[[np.ndarray], np.ndarray]
    ) -> list[_Subgroup]:
        """Return the most promising group of each size, if it is worth more than any smaller."""
        by_size = defaultdict(list)
        for keys in groups:
            known = np.sort([self._overlaps[key] for key in keys if key in self._overlaps])
            gain = np.mean(promise(known)) / (1 / len(keys) + known.mean())
            by_size[len(keys)].append(
                (gain / (1 + WORTH_A_DOUBLING * math.log2(len(keys) + 1)), keys)
            )
        found, least = [], -math.inf
        for size in sorted(by_size):
            worth, keys = max(by_size[size], key=lambda pair: pair[0])
            if worth > least:
                found.append(keys)
                least = worth
        return found


def _near_one(overlaps: np.ndarray) -> np.ndarray:
    return overlaps**4 * (1 - overlaps)


@torch.no_grad()
def _overlaps(psi: Wavefunction, x: Tensor, elements: Sequence[Element]) -> list[float]:
    """A configuration and its image share their two ratios of amplitudes, which bounds them."""
    tables = (torch.from_numpy(np.array(c)).to(x.device) for c in zip(*elements, strict=True))
    ratios = permuted_ratios(psi, x[:_SAMPLES], *tables)
    return (2 * ratios / (1 + ratios.abs().square())).nan_to_num(0).mean(0).abs().tolist()
