"""Finding the lowest level of a symmetry sector that is not among saved states.

A penalty keeps DMRG in the sector of each generator that is narrow in its site order. For a wide
one, and for a saved state that is no MPS in that order, it climbs the spectrum: it avoids each
level that is a saved state or lies in another sector, until one is left.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.amplitudes.multiplets import amplitude_of
from antn_lightning.amplitudes.projected import projected
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.estimators import sectors
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import with_error
from antn_lightning.mps.charged.characters import SectorPenalty, is_narrow
from antn_lightning.mps.charged.compress import parts_of
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import truncate
from antn_lightning.mps.dmrg import UNTIMED, DMRGResult, dmrg
from antn_lightning.mps.mpo import build_mpo, expectation
from antn_lightning.physics.exact import Character
from antn_lightning.physics.groups import Generator, Group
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
_DENSE_STATES = 2**16  # Up to here a saved state of any kind becomes an MPS through its vector.
# The levels to climb before giving up. A larger group has more sectors that lie in the way.
_EXTRA_LEVELS, _LEVELS_PER_ELEMENT, _MOST_LEVELS = 6, 4, 48
_FACTORS = 1, 3, 10  # on the penalty, for as long as the state leaves the sector
_SAME_LEVEL, _NEW = 0.1, 0.5  # overlaps with a saved state: more, and less than this
_SAMPLES = 512  # enough for those, and for weights. Each costs an amplitude for each symmetry.
_LEAD = 2  # times the weight of any other sector: with less, a larger bond may leave this one
_AGREEING_STARTS = 3  # without a budget: a window, a classical minimum and one more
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
        (avoided, others), n = self.known, self.space.n_sites
        narrow, unclaimed = penalised(self.ansatz, self.space, self.hamiltonian), list(others)
        subgroup = Group(n, [generator for generator, _ in narrow])
        in_the_way = _LEVELS_PER_ELEMENT * len(self._group) // len(subgroup)
        stronger = [SectorPenalty(narrow, factor) for factor in _FACTORS if narrow]
        penalty, level = None, None
        for _ in range(len(others) + len(stronger) + min(_EXTRA_LEVELS + in_the_way, _MOST_LEVELS)):
            if (found := probe(avoided, penalty, avoided is not self.known[0])) is None:
                break
            log.info(f"DMRG level at bond {found.bond}: {with_error(found.energy)}")
            n_unclaimed = len(unclaimed)
            if (eigenvalues := self._new_sector(found, unclaimed)) is not None:
                level = Level(found, eigenvalues)
                if not (penalty and stronger and _strays(found, narrow)):
                    if finish is None or found.ended_by == "diagonalisation":
                        return level
                    if self._held(found := finish(avoided, penalty)):
                        return Level(found, eigenvalues)
            if len(unclaimed) == n_unclaimed and stronger and _strays(found, narrow):
                penalty = stronger.pop(0)
            else:
                avoided = [*avoided, found.mps]
        return level

    @cached_property
    def _generators(self) -> list[Generator]:
        return self.ansatz.symmetry.set_by_hand().generators(self.hamiltonian.lattice)

    @cached_property
    def _group(self) -> Group:
        return Group(self.space.n_sites, self._generators)

    def _held(self, found: DMRGResult) -> list[sectors.Sector]:
        """Return the wanted sectors that hold a real share of the state."""
        wanted = self.ansatz.symmetry.set_by_hand().wanted(self.hamiltonian.lattice)
        return sectors.ranked(_sectors_of(found, self._group), wanted)

    def _new_sector(self, found: DMRGResult, unclaimed: list[Wavefunction]) -> list[complex] | None:
        """Return a sector in which it is no saved state. Take those that it is from `unclaimed`."""
        exact = [phi for phi in self.lower if not any(phi is other for other in self.known[1])]
        for sector in self._held(found):
            base = amplitude_of(found.mps)
            psi = Wavefunction(projected(base, self._generators, sector.eigenvalues))
            if same := [phi for phi in unclaimed if overlap(psi, [phi], _SAMPLES) > _SAME_LEVEL]:
                unclaimed.remove(same[0])
            elif overlap(psi, exact, _SAMPLES) < _NEW:
                return list(sector.eigenvalues)
        return None

    def _as_mps(self, psi: Wavefunction) -> list[ChargedMPS] | None:
        is_frozen, conserved = not list(psi.parameters()), Conserved.by(self.hamiltonian.operator)
        if is_frozen and (mps := psi.core.as_mps()) and list(mps.order) == self.space.order:
            return [mps]
        if math.prod(psi.dims) > _DENSE_STATES:
            return None
        vector = State(psi, self.hamiltonian.lattice, None).to_numpy()
        vector *= np.exp(-0.5j * np.angle(vector @ vector))
        if self.hamiltonian.operator.is_real and np.linalg.norm(vector.imag) ** 2 < _NOISE:
            vector = vector.real
        return parts_of(vector, self.space.order, conserved, 4 * PROBE_BOND, _SAME_LEVEL, psi.dims)


def penalised(ansatz: Ansatz, space: Space, hamiltonian: Hamiltonian) -> Character:
    """Return the wanted eigenvalues that a penalty can enforce, in the order of the space."""
    n, conserved = space.most_down, Conserved.by(hamiltonian.operator)
    # An MPS has one charge, so it is no eigenstate of a flip that changes it.
    may_flip = space.total_sz == 0 if conserved is Conserved.U1 else not conserved.charge(n)
    return [
        (generator, value)
        for generator, value in wanted_character(ansatz.symmetry, hamiltonian.lattice)
        if is_narrow(generator, space.order, space.dims) and (may_flip or not generator[1])
    ]


def _sectors_of(found: DMRGResult, group: Group) -> list[sectors.Sector]:
    psi = Wavefunction(amplitude_of(found.mps))
    return sectors.sampled_sectors(psi, group, n_samples=_SAMPLES)


def _strays(found: DMRGResult, character: Character) -> bool:
    """Tell whether these eigenvalues lack a clear lead in the state."""
    generators, values = zip(*character, strict=True)
    held = _sectors_of(found, Group(found.mps.n_sites, generators))
    own = sum(sector.weight for sector in held if sector.matches(values))
    return any(own < _LEAD * sector.weight for sector in held if not sector.matches(values))


def overlap(psi: Wavefunction, lower: Sequence[Wavefunction], n_samples: int) -> float:
    """Return the weight of psi in these states, if they are orthogonal."""
    return sum(
        overlap_with(psi, phi, MonteCarlo((Stream.SECTOR,)), n_samples).mean for phi in lower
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

        def above(lower: list[ChargedMPS], penalty: Any, n_candidates: int) -> DMRGResult:
            options = {"lower": lower, "penalty": penalty, "n_candidates": n_candidates}
            return dmrg(self.operator, space, bond, seed=self.seed, seconds=UNTIMED, **options)

        def probe(lower: list[ChargedMPS], penalty: Any, is_climbing: bool) -> DMRGResult:
            return above(lower, penalty, 1)

        finish = partial(above, n_candidates=_AGREEING_STARTS)
        if space.mask is not None or (level := self._search.climb(probe, finish)) is None:
            log.warning("DMRG cannot reach this level, so the start is the ground state's.")
            return None
        return level
