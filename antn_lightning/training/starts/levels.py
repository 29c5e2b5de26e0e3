"""Finding, by DMRG at a small bond, the levels that lie below the one that is wanted.

DMRG can avoid only an MPS in its own site order, and knows no lattice symmetry. So it climbs the
spectrum, and avoids each level that is a saved state or lies in another sector, until one is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.projected import projected
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.estimators.monte_carlo import MonteCarlo, survey_samples
from antn_lightning.estimators.observables import fidelity
from antn_lightning.estimators.statistics import with_error
from antn_lightning.mps.charged.compress import parts_of
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import truncate
from antn_lightning.mps.dmrg import UNTIMED, DMRGResult, dmrg
from antn_lightning.mps.mpo import build_mpo, expectation
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Stream
from antn_lightning.state import State
from antn_lightning.training.starts.ground_state import GroundStateFinder
from antn_lightning.training.starts.start import Summary
from antn_lightning.wavefunction import Wavefunction

PROBE_BOND = 32  # enough to tell levels apart, and cheap enough to climb dozens
_DENSE_SITES = 16  # Up to here a saved state of any kind becomes an MPS through its vector.
_SAME_LEVEL, _NEW = 0.1, 0.5  # overlaps with a saved state: more, and less than this
# The levels to climb before giving up. A larger group has more sectors that lie in the way.
_EXTRA_LEVELS, _LEVELS_PER_ELEMENT, _MOST_LEVELS = 6, 4, 48
_NOISE = 1e-3  # An imaginary part of less weight, under a real Hamiltonian, is left from training.


class Level(NamedTuple):
    """The states to avoid, the level that DMRG found above them, and its sector."""

    avoided: list[ChargedMPS]
    found: DMRGResult
    eigenvalues: list[complex]


@dataclass(frozen=True)
class LevelSearch:
    """`lower` are the saved states. Of the ansatz's symmetry, only what is set by hand counts."""

    hamiltonian: Hamiltonian
    ansatz: Ansatz
    order: Sequence[int]
    lower: Sequence[Wavefunction]

    @cached_property
    def known(self) -> tuple[list[ChargedMPS], list[Wavefunction]]:
        """Return the saved states that can be written as an MPS, and the others."""
        found = [self._as_mps(psi) for psi in self.lower]
        others = [psi for psi, parts in zip(self.lower, found, strict=True) if parts is None]
        return [mps for parts in found for mps in parts or ()], others

    def climb(self, above: Callable[[list[ChargedMPS]], DMRGResult | None]) -> Level | None:
        """Return the wanted level, unless it lies too high or `above` runs out of time."""
        (avoided, others), symmetry = self.known, self.ansatz.symmetry.set_by_hand()
        lattice = self.hamiltonian.lattice
        generators, wanted = symmetry.generators(lattice), symmetry.wanted(lattice)
        group, unclaimed = Group(lattice.n_sites, generators), list(others)
        exact = [phi for phi in self.lower if not any(phi is other for other in others)]
        more = min(_EXTRA_LEVELS + _LEVELS_PER_ELEMENT * len(group), _MOST_LEVELS)
        for _ in range(len(others) + more):
            if (found := above(avoided)) is None:
                break
            plain = Wavefunction(BlockedMPS.from_mps(found.mps))
            log.info(f"DMRG level at bond {found.bond}: {with_error(found.energy)}")
            for sector in sectors.ranked(sectors.sampled_sectors(plain, group), wanted):
                psi = Wavefunction(projected(plain.base, generators, sector.eigenvalues))
                same = [phi for phi in unclaimed if overlap(psi, [phi]) > _SAME_LEVEL]
                unclaimed = [phi for phi in unclaimed if not same or phi is not same[0]]
                if not same and overlap(psi, exact) < _NEW:
                    return Level(avoided, found, list(sector.eigenvalues))
            avoided = [*avoided, found.mps]
        return None

    def _as_mps(self, psi: Wavefunction) -> list[ChargedMPS] | None:
        is_frozen, conserved = not list(psi.parameters()), Conserved.by(self.hamiltonian.operator)
        if is_frozen and (mps := psi.core.as_mps()) and list(mps.order) == list(self.order):
            return [mps]
        if psi.n_sites > _DENSE_SITES:
            return None
        vector = State(psi, self.hamiltonian.lattice, None).to_numpy()
        vector *= np.exp(-0.5j * np.angle(vector @ vector))
        if self.hamiltonian.operator.is_real and np.linalg.norm(vector.imag) ** 2 < _NOISE:
            vector = vector.real
        return parts_of(vector, self.order, conserved, 4 * PROBE_BOND, _SAME_LEVEL)


def overlap(psi: Wavefunction, lower: Sequence[Wavefunction]) -> float:
    """Return the weight of psi in these states, if they are orthogonal."""
    return sum(
        fidelity(psi, phi, MonteCarlo((Stream.SECTOR,)), survey_samples(psi)).mean for phi in lower
    )


def no_level() -> InputError:
    return InputError(
        "DMRG found no further level in this sector: it lies too high among the others, or there "
        "is none. Give a longer budget, a smaller symmetry.group, or a config without a budget."
    )


class LevelFinder(GroundStateFinder):
    """The start and the sector of the lowest state that is orthogonal to saved ones."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        ansatz: Ansatz,
        space: Space,
        seed: int,
        lower: Sequence[Wavefunction],
    ) -> None:
        super().__init__(hamiltonian, ansatz, space, seed, is_frozen=False)
        self._search = LevelSearch(hamiltonian, ansatz, space.order, lower)

    def references(self, seconds: float = 0.0) -> Summary:
        """The ground state's energy says nothing about another level."""
        return {}

    def run_dmrg(self, bond_dim: int) -> DMRGResult:
        if (level := self._level) is None:
            return super().run_dmrg(bond_dim)
        mps, order = truncate(level.found.mps.to_dense_tensors(), bond_dim), level.found.mps.order
        energy = expectation(mps, [build_mpo(self.operator, order)])
        return DMRGResult(ChargedMPS.uncharged(mps, order), energy, cached=level.found.cached)

    def mps(self) -> tuple[list[np.ndarray], Summary]:
        tensors, summary = super().mps()
        return tensors, summary if self._level else {}

    def sector(self, saved: Wavefunction | None) -> list[complex]:
        if saved is not None:
            return super().sector(saved)
        if level := self._level:
            return level.eigenvalues
        return [value or 1 for value in self.ansatz.symmetry.wanted(self.lattice)]

    def _exact_sectors(self, *_: object) -> None:
        """Those of the ground state do not apply."""

    @cached_property
    def _level(self) -> Level | None:
        space, bond = self.space, max(self.ansatz.bond_dim, PROBE_BOND)

        def above(lower: list[ChargedMPS]) -> DMRGResult:
            return dmrg(self.operator, space, bond, seed=self.seed, seconds=UNTIMED, lower=lower)

        if space.mask is not None or (level := self._search.climb(above)) is None:
            log.warning("DMRG cannot reach this level, so the start is the ground state's.")
            return None
        return level
