"""Which one-dimensional character of a symmetry group a state has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from antn_lightning.errors import InputError
from antn_lightning.estimators.local_values import local_values, permuted_ratios
from antn_lightning.estimators.statistics import ratio_of_means
from antn_lightning.physics.groups import Generator, Group
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Stream, draw
from antn_lightning.wavefunction import Wavefunction

_SAMPLES = 2048
# A sector holds a real share of a state if it has this part of the heaviest sector's weight, and
# this part of what a random state would have in it. Less may be noise, or the state's errors.
_LEAST_OF_HEAVIEST, _LEAST_OF_RANDOM = 0.2, 0.25


@dataclass(frozen=True)
class Sector:
    """A character, by its generators' eigenvalues, and a state's weight and energy in it.

    Only the differences between the energies of one group's sectors need have a meaning.
    """

    eigenvalues: Sequence[complex]
    weight: float = 1.0
    energy: float = 0.0
    energy_error: float = 0.0
    generators: Sequence[Generator] = ()
    n_elements: int = 1

    @property
    def gain(self) -> float:
        """How far below 0 its energy is, less two errors."""
        return -self.energy - 2 * self.energy_error

    def matches(self, wanted: Sequence[complex | None]) -> bool:
        pairs = zip(self.eigenvalues, wanted, strict=True)
        return all(want is None or abs(value - want) < 1e-2 for value, want in pairs)

    def __str__(self) -> str:
        return "[" + ", ".join(eigenvalue_labels(self.eigenvalues)) + "]"


def eigenvalue_labels(eigenvalues: Sequence[complex]) -> list[str]:
    """Write eigenvalues as a config would."""
    return [
        f"{z.real:.0f}" if abs(z.imag) < 1e-9 else f"{z:.6f}" for z in map(complex, eigenvalues)
    ]


def exact_sectors(
    index: np.ndarray, amplitudes: np.ndarray, group: Group, dims: Sequence[int] = ()
) -> list[Sector]:
    """Return the sectors of a unit vector, given on sorted dense indices."""
    overlaps = []
    for element in range(len(group)):
        image = group.image(element, index, dims)
        place = np.searchsorted(index, image).clip(max=len(index) - 1)
        overlaps.append(np.vdot(amplitudes, amplitudes[place] * (index[place] == image)))
    weights = ((v, np.vdot(group.character(v), overlaps).real) for v in group.characters())
    return [Sector(v, float(w) / len(group), n_elements=len(group)) for v, w in weights]


def projected_ratios(
    psi: Wavefunction, group: Group, x: torch.Tensor, sectors: Sequence[Sequence[complex]]
) -> torch.Tensor:
    """Return (P psi)(x) / psi(x) as (sectors, batch). A sector is a list of eigenvalues."""
    tables = (torch.from_numpy(table).to(x.device) for table in (group.permutations, group.flips))
    ratios = permuted_ratios(psi, x, *tables)
    characters = np.reshape([group.character(values) for values in sectors], (-1, len(group)))
    return torch.from_numpy(characters.conj()).to(ratios) @ ratios.T / len(group)


def sampled_sectors(
    psi: Wavefunction, group: Group, hamiltonian: Operator | None = None, n_samples: int = _SAMPLES
) -> list[Sector]:
    """Return the sectors of a state, with the energy of its projection on each."""
    x = draw(psi, (Stream.SECTOR,), range(n_samples))
    energies = None if hamiltonian is None else local_values(psi, hamiltonian, x)
    sectors, every = [], group.characters()
    for values, projected in zip(every, projected_ratios(psi, group, x, every), strict=True):
        energy = (0.0, 0.0)
        if energies is not None:
            energy = ratio_of_means((energies.conj() * projected).real, projected.real)
        sectors.append(Sector(values, float(projected.real.mean()), *energy, (), len(group)))
    return sectors


def ranked(
    sectors: Sequence[Sector], wanted: Sequence[complex | None] | None = None
) -> list[Sector]:
    """Return the wanted sectors that hold a real share of the state, the best first.

    That is the one whose energy is surely the lowest, or without energies the heaviest.
    """
    least = _LEAST_OF_HEAVIEST * max((sector.weight for sector in sectors), default=0)
    held = [s for s in sectors if s.weight > max(least, _LEAST_OF_RANDOM / s.n_elements)]
    held = [sector for sector in held if wanted is None or sector.matches(wanted)]
    return sorted(held, key=lambda sector: (-sector.gain, -sector.weight))


def choose_sector(
    sectors: Sequence[Sector], wanted: Sequence[complex | None], expected: Sequence[complex] | None
) -> Sector:
    """Return the sector to work in, from those of an exact or approximate ground state.

    An approximate state that breaks the symmetry lies in several sectors. The `expected` one
    is then kept unless another's energy is clearly lower.
    """
    held, candidates = ranked(sectors), ranked(sectors, wanted)
    allowed = [sector for sector in sectors if sector.matches(wanted)]
    if not allowed:
        raise InputError("symmetry.character and symmetry.spin_flip contradict each other.")
    if not candidates and all(want is None for want in wanted):
        raise InputError(
            "the ground state has no one-dimensional character of this symmetry group: it is "
            "degenerate. Use a smaller symmetry.group, or none."
        )
    if not candidates:
        instead = f"which has {held[0]}" if held else "which is degenerate"
        log.warning(
            f"the symmetry sector {allowed[0]} is not that of the ground state, {instead}. The "
            "energy will be that of an excited state. Use auto for the ground state."
        )
        return allowed[0]
    heaviest = max(candidates, key=lambda sector: sector.weight)
    usual = next((s for s in candidates if expected and s.matches(expected)), heaviest)
    chosen = candidates[0] if _clearly_below(candidates[0], usual) else usual
    rivals = [
        s for s in held if s is not chosen and s.energy_error and not _clearly_below(chosen, s)
    ]
    if rivals:
        log.warning(
            f"using the symmetry sector {chosen}, but the start cannot tell it from "
            f"{', '.join(map(str, rivals))}. Set symmetry.character and spin_flip to compare them."
        )
    return chosen


def only_sector(eigenvalues: list[complex], wanted: Sequence[complex | None]) -> list[complex]:
    """Return the sector of a state whose signs cannot change, unless another is wanted."""
    sector = Sector(eigenvalues)
    if not sector.matches(wanted):
        raise InputError(
            f"this ansatz keeps the Marshall signs, which lie in the symmetry sector {sector}. "
            "Set symmetry.character and spin_flip to auto, or ansatz.real to false."
        )
    return eigenvalues


def _clearly_below(a: Sector, b: Sector) -> bool:
    return a.energy < b.energy - 3 * math.hypot(a.energy_error, b.energy_error)
