"""Choosing the symmetry group and its sector by what the projection is measured to gain.

With r = (H - E) psi and E the energy of psi, <psi|r> is 0. So a projector P changes the energy by
(<P psi|P r> - <psi|r>) / <psi|P psi>, in which the two terms share most of their noise.
"""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.local_terms import LocalTerms, local_terms
from antn_lightning.estimators.sectors import Sector, ranked
from antn_lightning.estimators.statistics import Estimate, ratio_of_means
from antn_lightning.physics.automorphisms import symmetries_of
from antn_lightning.physics.configurations import flipped
from antn_lightning.physics.groups import ElementKey, Generator, Group, element_key
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import centred
from antn_lightning.training.budget.endings import Ending
from antn_lightning.training.budget.planner import Allowance
from antn_lightning.training.budget.subgroups import overlaps_under, shortlist, worth
from antn_lightning.wavefunction import Wavefunction

LEAST_GAIN = 1e-6  # of the energy: less is rounding
_TIMED_SAMPLES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2, 32, 4096
_EXPECTED_IMAGES = 12  # that the choice of a group looks at
OVERRUN, _OVERLAP_SHARE = 2, 0.2  # of the time allowed: the most to take, and the overlaps' part


class Images:
    """psi and r at the images of some samples of psi, worked out once for each group element.

    `energy` is that of psi, if it is known exactly.

    Attributes:
        estimate: That energy, or the samples' estimate of it.
        sample_seconds: The time of one sample and its local energy.
        is_undecided: Whether more time might have shown that a group gains.
    """

    def __init__(
        self,
        psi: Wavefunction,
        operator: Operator,
        energy: float | None,
        key: tuple[int, ...],
        count: int,
    ) -> None:
        self.psi, self.operator, self.began = psi, operator, time.monotonic()
        self.x, weights = psi.samples(key, range(count))
        self._weights = self.x.new_ones(count).double() if weights is None else weights
        self._found: dict[ElementKey, LocalTerms] = {}
        self.is_undecided = False
        self._own = own = self._terms(np.arange(psi.n_sites), False)
        values = (own.applied / own.psi).real.nan_to_num(0, 0, 0)
        mean, error = ratio_of_means(self._weights * values, self._weights)
        mean, error = (mean + operator.trace_mean, error) if energy is None else (energy, 0.0)
        self.estimate = Estimate(mean, error, math.nan, count)
        self.sample_seconds = (time.monotonic() - self.began) / count

    def sectors(
        self, generators: Sequence[Generator], wanted: Sequence[complex | None]
    ) -> list[Sector]:
        """Return the sectors whose first eigenvalues are the wanted ones.

        The energy of each is the change that projecting on it makes.
        """
        if not generators:
            return [Sector([])]
        group, found = Group(self.psi.n_sites, generators), []
        pairs = map(self._at, group.permutations, group.flips)
        psi, residual = (torch.stack(column) for column in zip(*pairs, strict=True))
        shares = self._weights / self._weights.mean() / psi.abs().square().mean(0)
        before = (psi.conj() * residual).real.mean(0)
        for values in group.characters():
            if not Sector(values[: len(wanted)]).matches(wanted):
                continue
            chi = torch.from_numpy(group.character(values).conj() / len(group)).to(psi)
            weights = (chi @ psi).abs().square() * shares
            after = ((chi @ psi).conj() * (chi @ residual)).real
            change, error = ratio_of_means((after - before) * shares, weights)
            kept = max(float(weights.mean()), 1e-300)
            error = math.hypot(error, self.estimate.error * (1 / kept - 1))  # from that of E
            found.append(Sector(values, kept, change, error, list(generators), len(group)))
        return found

    def _terms(self, permutation: np.ndarray, flip: bool) -> LocalTerms:
        if (key := element_key((permutation, flip))) not in self._found:
            image = flipped(self.x[:, permutation.tolist()], int(flip), self.operator.dims)
            self._found[key] = local_terms(
                self.psi.base, centred(self.operator), image, at_nodes=True
            )
        return self._found[key]

    def _at(self, permutation: np.ndarray, flip: bool) -> tuple[Tensor, Tensor]:
        terms, energy = (
            self._terms(permutation, flip),
            self.estimate.mean - self.operator.trace_mean,
        )
        size = ((terms.log_envelope - self._own.log_envelope) / 2).exp()
        return size * terms.psi, size * (terms.applied - energy * terms.psi)


def timed_images(
    psi: Wavefunction,
    operator: Operator,
    energy: float | None,
    key: tuple[int, ...],
    allowance: Allowance,
    is_needed: bool,
) -> Images:
    """Take as many samples as the time allows. Small batches are slow, so time the one used.

    The first few are all, if the fewest that are of use could take the whole time, and nothing set
    by hand `is_needed` from them. That takes two timings, as the first may have compiled kernels.
    """
    count = _FEWEST_SAMPLES
    for _ in range(2):
        images = Images(psi, operator, energy, key, _TIMED_SAMPLES)
        if is_needed or count * images.sample_seconds <= allowance.seconds:
            break
    else:
        return images
    while True:
        images = Images(psi, operator, energy, key, count)
        affordable = allowance.choosing_seconds / images.sample_seconds / _EXPECTED_IMAGES
        if min(affordable, _MOST_SAMPLES) < 2 * count:
            return images
        count = min(int(affordable), _MOST_SAMPLES)


def remeasured(images: Images, sector: Sector) -> Sector:
    """Return the sector with its weight and its gain on these samples."""
    return images.sectors(sector.generators, sector.eigenvalues)[0]


def extended(
    images: Images, given: Sector, lattice: Lattice, space: Space, allowance: Allowance
) -> Sector:
    """Add the Hamiltonian's own symmetries that gain, as far as the allowance affords them."""
    most = allowance.most_elements(images.sample_seconds)
    if most < 2 * given.n_elements:
        return given
    deadline = images.began + OVERRUN * allowance.choosing_seconds
    may_flip = images.psi.core.space.flip_keeps_charge
    generators = symmetries_of(space.penalised(images.operator), lattice, may_flip)
    soon = deadline - (1 - _OVERLAP_SHARE) * (deadline - time.monotonic())
    overlaps = overlaps_under(images.psi, images.x, generators, _before(soon))
    groups = shortlist(overlaps, list(given.generators), lattice.n_sites, most, _before(deadline))
    return best_of(images, given, groups, _before(deadline))


def best_of(
    images: Images, given: Sector, groups: Sequence[list[Generator]], has_time: Callable[[], bool]
) -> Sector:
    """Return the projection that is worth most, on a group's first generators or the given ones.

    Each group starts with those, which keep their eigenvalues. The first is measured however late.
    """
    size = abs(images.estimate.mean - images.operator.trace_mean)
    options, least = [given], given.gain + LEAST_GAIN * size
    prefixes = [g[:k] for g in groups for k in range(len(given.generators) + 1, len(g) + 1)]
    for k, generators in enumerate(prefixes):
        if generators in prefixes[:k]:
            continue
        if k and not has_time():
            images.is_undecided = True
            break
        for option in ranked(images.sectors(generators, given.eigenvalues))[:1]:
            if option.gain > least:
                options.append(option)
            elif option.gain + option.energy_error > least and 2 * len(images.x) <= _MOST_SAMPLES:
                images.is_undecided = True
    return max(options, key=lambda option: worth(option.gain, option.n_elements))


def ending(n_elements: int, most: int, is_undecided: bool) -> Ending:
    """Tell what kept a group from growing, given the largest that the time affords."""
    return "time" if 2 * n_elements > most or is_undecided else "convergence"


def _before(deadline: float) -> Callable[[], bool]:
    return lambda: time.monotonic() < deadline
