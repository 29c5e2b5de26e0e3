"""Finding the lowest level of a symmetry sector that is not among saved states.

A penalty keeps DMRG in the sector of each generator that is narrow in its site order. For a wide
one, and for a saved state that is no MPS in that order, it climbs the spectrum: it avoids each
level that is a saved state or lies in another sector, until one is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.projected import projected
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.estimators import sectors
from antn_lightning.estimators.monte_carlo import MonteCarlo, survey_samples
from antn_lightning.estimators.statistics import with_error
from antn_lightning.mps.charged.characters import SectorPenalty, is_narrow
from antn_lightning.mps.charged.compress import parts_of
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import truncate
from antn_lightning.mps.dmrg import UNTIMED, DMRGResult, dmrg
from antn_lightning.mps.mpo import build_mpo, expectation
from antn_lightning.physics.exact import Character
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Stream
from antn_lightning.state import State
from antn_lightning.training.lower_states import overlap_with
from antn_lightning.training.starts.conservation import wanted_character
from antn_lightning.training.starts.ground_state import GroundStateFinder
from antn_lightning.training.starts.start import Summary
from antn_lightning.wavefunction import Wavefunction

PROBE_BOND = 32  # enough to tell levels apart, and cheap enough to climb dozens
_DENSE_SITES = 16  # Up to here a saved state of any kind becomes an MPS through its vector.
_SAME_LEVEL, _NEW = 0.1, 0.5  # overlaps with a saved state: more, and less than this
# The levels to climb before giving up. A larger group has more sectors that lie in the way.
_EXTRA_LEVELS, _LEVELS_PER_ELEMENT, _MOST_LEVELS = 6, 4, 48
_FACTORS = 1, 3, 10  # on the penalty, for as long as the state leaves the sector
_LEAD = 2  # times the weight of any other sector: with less, a larger bond may leave this one
_NOISE = 1e-3  # An imaginary part of less weight, under a real Hamiltonian, is left from training.

# From the states to avoid, the penalty, and whether it climbs, to DMRG's level or None if too late.
Probe = Callable[[list[ChargedMPS], SectorPenalty | None, bool], DMRGResult | None]


class Level(NamedTuple):
    """What DMRG found, and the sector on which to project it."""

    found: DMRGResult
    eigenvalues: list[complex]


@dataclass(frozen=True)
class LevelSearch:
    """`lower` are the saved states. Of the ansatz's symmetry, only what is set by hand counts."""

    hamiltonian: Hamiltonian
    ansatz: Ansatz
    space: Space
    lower: Sequence[Wavefunction]

    @cached_property
    def known(self) -> tuple[list[ChargedMPS], list[Wavefunction]]:
        """Return the saved states that can be written as an MPS, and the others."""
        found = [self._as_mps(psi) for psi in self.lower]
        others = [psi for psi, parts in zip(self.lower, found, strict=True) if parts is None]
        return [mps for parts in found for mps in parts or ()], others

    def climb(
        self,
        probe: Probe,
        finish: Callable[[list[ChargedMPS], SectorPenalty | None], DMRGResult] | None = None,
    ) -> Level | None:
        """Return the wanted level, unless it lies too high or the time runs out.

        `finish` takes a probe that has found it further, which may still leave the sector.
        """
        (avoided, others), lattice = self.known, self.hamiltonian.lattice
        symmetry, narrow = (
            self.ansatz.symmetry.set_by_hand(),
            penalised(self.ansatz, self.space, self.hamiltonian),
        )
        generators, wanted = symmetry.generators(lattice), symmetry.wanted(lattice)
        group, unclaimed = Group(lattice.n_sites, generators), list(others)
        exact = [phi for phi in self.lower if not any(phi is other for other in others)]
        subgroup = Group(lattice.n_sites, [generator for generator, _ in narrow])
        more = min(_EXTRA_LEVELS + _LEVELS_PER_ELEMENT * len(group) // len(subgroup), _MOST_LEVELS)
        stronger = [SectorPenalty(narrow, factor) for factor in _FACTORS if narrow]
        penalty, level = None, None
        for _ in range(len(others) + len(stronger) + more):
            if (found := probe(avoided, penalty, avoided is not self.known[0])) is None:
                break
            log.info(f"DMRG level at bond {found.bond}: {with_error(found.energy)}")
            n_unclaimed, eigenvalues = len(unclaimed), None
            for sector in sectors.ranked(_sectors_of(found, group), wanted):
                base = BlockedMPS.from_mps(found.mps)
                psi = Wavefunction(projected(base, generators, sector.eigenvalues))
                same = [phi for phi in unclaimed if overlap(psi, [phi]) > _SAME_LEVEL]
                unclaimed = [phi for phi in unclaimed if not same or phi is not same[0]]
                if not same and overlap(psi, exact) < _NEW:
                    level = Level(found, eigenvalues := list(sector.eigenvalues))
                    break
            if eigenvalues is not None and not (penalty and stronger and _strays(found, narrow)):
                if finish is None or found.ended_by == "diagonalisation":
                    return level
                found = finish(avoided, penalty)
                if sectors.ranked(_sectors_of(found, group), wanted):
                    return Level(found, eigenvalues)
            if len(unclaimed) == n_unclaimed and stronger and _strays(found, narrow):
                penalty = stronger.pop(0)
            else:
                avoided = [*avoided, found.mps]
        return level

    def _as_mps(self, psi: Wavefunction) -> list[ChargedMPS] | None:
        is_frozen, conserved = not list(psi.parameters()), Conserved.by(self.hamiltonian.operator)
        if is_frozen and (mps := psi.core.as_mps()) and list(mps.order) == self.space.order:
            return [mps]
        if psi.n_sites > _DENSE_SITES:
            return None
        vector = State(psi, self.hamiltonian.lattice, None).to_numpy()
        vector *= np.exp(-0.5j * np.angle(vector @ vector))
        if self.hamiltonian.operator.is_real and np.linalg.norm(vector.imag) ** 2 < _NOISE:
            vector = vector.real
        return parts_of(vector, self.space.order, conserved, 4 * PROBE_BOND, _SAME_LEVEL)


def penalised(ansatz: Ansatz, space: Space, hamiltonian: Hamiltonian) -> Character:
    """Return the wanted eigenvalues that a penalty can enforce, in the order of the space."""
    n, conserved = space.n_sites, Conserved.by(hamiltonian.operator)
    # An MPS has one charge, so it is no eigenstate of a flip that changes it.
    may_flip = space.total_sz == 0 if conserved is Conserved.U1 else not conserved.charge(n)
    return [
        (generator, value)
        for generator, value in wanted_character(ansatz.symmetry, hamiltonian.lattice)
        if is_narrow(generator, space.order) and (may_flip or not generator[1])
    ]


def _sectors_of(found: DMRGResult, group: Group) -> list[sectors.Sector]:
    return sectors.sampled_sectors(Wavefunction(BlockedMPS.from_mps(found.mps)), group)


def _strays(found: DMRGResult, character: Character) -> bool:
    """Tell whether these eigenvalues lack a clear lead in the state."""
    generators, values = zip(*character, strict=True)
    held = _sectors_of(found, Group(found.mps.n_sites, generators))
    own = sum(sector.weight for sector in held if sector.matches(values))
    return any(own < _LEAD * sector.weight for sector in held if not sector.matches(values))


def overlap(psi: Wavefunction, lower: Sequence[Wavefunction]) -> float:
    """Return the weight of psi in these states, if they are orthogonal."""
    samples = MonteCarlo((Stream.SECTOR,)), survey_samples(psi)
    return sum(overlap_with(psi, phi, *samples).mean for phi in lower)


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
        self._search = LevelSearch(hamiltonian, ansatz, space, lower)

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

        def above(lower: list[ChargedMPS], penalty: SectorPenalty | None, _: bool) -> DMRGResult:
            options: dict[str, Any] = {"seconds": UNTIMED, "lower": lower, "penalty": penalty}
            return dmrg(self.operator, space, bond, seed=self.seed, **options)

        if space.mask is not None or (level := self._search.climb(above)) is None:
            log.warning("DMRG cannot reach this level, so the start is the ground state's.")
            return None
        return level
