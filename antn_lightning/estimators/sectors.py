"""Which one-dimensional character of a symmetry group a state has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators.local_values import local_values, permuted_ratios
from antn_lightning.estimators.sampling import Stream, draw
from antn_lightning.estimators.statistics import ratio_of_means
from antn_lightning.physics.groups import Group
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log

_SAMPLES = 2048


@dataclass(frozen=True)
class Sector:
    """A character, by its generators' eigenvalues, and a state's weight and energy in it."""

    eigenvalues: list[complex]
    weight: float
    energy: float = 0.0
    energy_error: float = 0.0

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


def exact_sectors(index: np.ndarray, amplitudes: np.ndarray, group: Group) -> list[Sector]:
    """Return the sectors of a unit vector, given on sorted dense indices."""
    n = group.permutations.shape[1]
    overlaps = []
    for permutation, flip in zip(group.permutations, group.flips, strict=True):
        image = np.zeros_like(index)
        for site in permutation:
            image = 2 * image + ((index >> (n - 1 - site) & 1) ^ flip)
        place = np.searchsorted(index, image).clip(max=len(index) - 1)
        overlaps.append(np.vdot(amplitudes, amplitudes[place] * (index[place] == image)))
    return [
        Sector(values, float(np.vdot(group.character(values), overlaps).real) / len(group))
        for values in group.characters()
    ]


def projected_ratios(
    psi: Wavefunction, group: Group, x: torch.Tensor, sectors: Sequence[Sequence[complex]]
) -> torch.Tensor:
    """Return (P psi)(x) / psi(x) as (sectors, batch). A sector is a list of eigenvalues."""
    tables = (torch.from_numpy(table).to(x.device) for table in (group.permutations, group.flips))
    ratios = permuted_ratios(psi, x, *tables)
    characters = np.reshape([group.character(values) for values in sectors], (-1, len(group)))
    return torch.from_numpy(characters.conj()).to(ratios) @ ratios.T / len(group)


def sampled_sectors(
    psi: Wavefunction, group: Group, hamiltonian: Operator | None = None
) -> list[Sector]:
    """Return the sectors of a state, with the energy of its projection on each."""
    x = draw(psi, (Stream.SECTOR,), range(_SAMPLES))
    energies = None if hamiltonian is None else local_values(psi, hamiltonian, x)
    sectors, every = [], group.characters()
    for values, projected in zip(every, projected_ratios(psi, group, x, every), strict=True):
        energy = (0.0, 0.0)
        if energies is not None:
            energy = ratio_of_means((energies.conj() * projected).real, projected.real)
        sectors.append(Sector(values, float(projected.real.mean()), *energy))
    return sectors


def occupied(sectors: Sequence[Sector]) -> list[Sector]:
    """Return the sectors that hold a real share of the state, the heaviest first."""
    heaviest = max(sector.weight for sector in sectors)
    held = [
        sector for sector in sectors if sector.weight > max(0.1 * heaviest, 0.05 / len(sectors))
    ]
    return sorted(held, key=lambda sector: -sector.weight)


def choose_sector(
    sectors: Sequence[Sector], wanted: Sequence[complex | None], expected: Sequence[complex] | None
) -> Sector:
    """Return the sector to work in, from those of an exact or approximate ground state.

    An approximate state that breaks the symmetry lies in several sectors. The `expected` one
    is then kept unless another's energy is clearly lower.
    """
    held = occupied(sectors)
    allowed = [sector for sector in sectors if sector.matches(wanted)]
    if not allowed:
        raise InputError("symmetry.character and symmetry.spin_flip contradict each other.")
    candidates = [sector for sector in held if sector.matches(wanted)]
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
    usual = next((s for s in candidates if expected and s.matches(expected)), candidates[0])
    lowest = min(candidates, key=lambda sector: sector.energy)
    chosen = lowest if _clearly_below(lowest, usual) else usual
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
    sector = Sector(eigenvalues, 1.0)
    if not sector.matches(wanted):
        raise InputError(
            f"this ansatz keeps the Marshall signs, which lie in the symmetry sector {sector}. "
            "Set symmetry.character and spin_flip to auto, or ansatz.real to false."
        )
    return eigenvalues


def _clearly_below(a: Sector, b: Sector) -> bool:
    return a.energy < b.energy - 3 * math.hypot(a.energy_error, b.energy_error)
