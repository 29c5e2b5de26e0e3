"""Choosing the symmetry group and its sector by what the projection is measured to gain.

With r = (H - E) psi and E the exact energy of psi, <psi|r> is 0. So the gain of a projector P is
(<psi|r> - <P psi|P r>) / <psi|P psi>, in which the two terms share most of their noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.symmetry import Symmetry
from antn_lightning.ansatz.wavefunction import Logs
from antn_lightning.errors import InputError
from antn_lightning.estimators.large_bond import Generator, LargeBondState
from antn_lightning.estimators.sectors import Sector
from antn_lightning.estimators.statistics import ratio_of_means
from antn_lightning.estimators.stepped import surroundings
from antn_lightning.physics.groups import Group, element_key
from antn_lightning.physics.lattice import Lattice
from antn_lightning.training.auto.subgroups import worth

_LEAST_GAIN = 1e-6  # of the energy
_LEAST_WEIGHT = 0.25  # of the heaviest sector's


class Projection(NamedTuple):
    """`kept` is the weight of the state in the sector, and `gain` is less two standard errors."""

    generators: list[Generator]
    eigenvalues: list[complex]
    n_elements: int = 1
    kept: float = 1.0
    gain: float = 0.0


class Images:
    """psi and r at the images of some samples of psi, worked out once for each group element."""

    def __init__(self, plain: LargeBondState, energy: float, x: Tensor) -> None:
        self.plain, self.x, self.energy = plain, x, (energy - plain.constant) / plain.unit
        self._own = surroundings(self._near, plain.scaled, x)
        self._found = {element_key((np.arange(plain.n_sites), False)): self._own}

    def projections(self, generators: list[Generator]) -> list[Projection]:
        """Return the projection on each sector of the group of these generators."""
        group, found = Group(self.plain.n_sites, generators), []
        pairs = [
            self._at(*element) for element in zip(group.permutations, group.flips, strict=True)
        ]
        psi, residual = (torch.stack(column) for column in zip(*pairs, strict=True))
        density = psi.abs().square().mean(0)
        before = (psi.conj() * residual).real.mean(0)
        for eigenvalues in group.characters():
            chi = torch.from_numpy(group.character(eigenvalues).conj() / len(group)).to(psi)
            weights = (chi @ psi).abs().square() / density
            gains = (before - ((chi @ psi).conj() * (chi @ residual)).real) / density
            gain, error = ratio_of_means(gains, weights)
            kept = float(weights.mean())
            found.append(Projection(generators, eigenvalues, len(group), kept, gain - 2 * error))
        return found

    def _near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Logs, Logs, Tensor]:
        """Scale by the largest amplitude nearby: an image may have none, and yet an H psi."""
        (of_x, density), of_y, overlaps = self.plain.near(x, parent, y)
        return (of_x, density.scatter_reduce(0, parent, of_y[1], "amax")), of_y, overlaps

    def _at(self, permutation: np.ndarray, flip: bool) -> tuple[Tensor, Tensor]:
        key = element_key((permutation, flip))
        if key not in self._found:
            image = self.x[:, permutation.tolist()] ^ int(flip)
            self._found[key] = surroundings(self._near, self.plain.scaled, image)
        around = self._found[key]
        size = ((around.log_density - self._own.log_density) / 2).exp()
        return size * around.psi, size * (around.applied - self.energy * around.psi)


def asked_for(images: Images, symmetry: Symmetry, lattice: Lattice) -> Projection:
    """Return the best sector of the group that the user has set, which may be trivial."""
    if not (generators := symmetry.generators(lattice)):
        return Projection([], [])
    allowed = _matching(images, generators, symmetry.wanted(lattice))
    if max((p.kept for p in allowed), default=0) < 0.05 / max(len(allowed), 1):
        raise InputError(
            "the DMRG state has almost no weight in this symmetry sector. Set symmetry.character "
            "and symmetry.spin_flip to auto, or symmetry.group to auto."
        )
    return _by_gain(allowed)[0]


def best_of(
    images: Images,
    given: Projection,
    groups: Sequence[list[Generator]],
    has_time: Callable[[], bool],
) -> Projection:
    """Return the projection that is worth most, on a group's first generators or on the given ones.

    Each group starts with those, which keep their eigenvalues.
    """
    options, least = [given], given.gain + _LEAST_GAIN * abs(images.energy)
    sizes = ((g, k) for g in groups for k in range(len(given.generators) + 1, len(g) + 1))
    prefixes = [generators[:k] for generators, k in sizes]
    for k, generators in enumerate(prefixes):
        if generators not in prefixes[:k] and has_time():
            wanted = [*given.eigenvalues, *[None] * (len(generators) - len(given.generators))]
            options += [
                option
                for option in ranked(images, generators, wanted)[:1]
                if option.gain > least and option.kept > _LEAST_WEIGHT / option.n_elements
            ]
    return max(options, key=lambda option: worth(option.gain, option.n_elements))


def ranked(
    images: Images, generators: list[Generator], wanted: Sequence[complex | None]
) -> list[Projection]:
    """Return the wanted sectors that hold a real share of the state, the best first."""
    return _by_gain(_matching(images, generators, wanted))


def _matching(
    images: Images, generators: list[Generator], wanted: Sequence[complex | None]
) -> list[Projection]:
    return [p for p in images.projections(generators) if Sector(p.eigenvalues, 1).matches(wanted)]


def _by_gain(sectors: Sequence[Projection]) -> list[Projection]:
    least = _LEAST_WEIGHT * max((sector.kept for sector in sectors), default=0)
    return sorted((s for s in sectors if s.kept >= least), key=lambda s: -s.gain)
