"""Which sector of a Hamiltonian's charge holds the lowest state."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space

FIRST_BOND = 12  # Of the scan. A sweep at such a bond is nearly all overhead.
_GRID_WORK = 256  # Sectors in the first grid times sites: small systems try every sector.
_FIRST_GAIN = 0.05  # The fraction of its energy that a sector is taken to have gained at first.
_TIE = 1e-9  # Sectors this close, as a fraction of the energy, are degenerate.


def candidate_sectors(operator: Operator, space: Space, every: bool) -> list[int]:
    """Return the operator's charges in the space, ascending, of which one holds the lowest state.

    With `every`, a charge is kept even if a symmetry gives another the same levels.
    """
    n, conserved = operator.n_sites, Conserved.by(operator)
    charges = [q for q in conserved.charges(n) if space.conserved.charge(q) == space.charge]
    if conserved is not Conserved.U1 or every:
        return charges
    if operator.commutes_with(range(n), flip=True):
        charges = [q for q in charges if 2 * q <= n or n - q not in charges]
    if operator.conserves_total_spin:
        # Every multiplet has a member in the middle. A ferromagnet's is simplest at the ends.
        middle = min(charges, key=lambda q: abs(2 * q - n))
        charges = [q for q in charges if q in (0, middle, n)]
    return charges


@dataclass
class _Candidate:
    bond: int = 0
    energy: float = math.inf
    floor: float = -math.inf  # The energy that it might yet reach.


def race(
    charges: list[int],
    guess: float,
    n_sites: int,
    max_bond: int,
    advance: Callable[[int, int], float],
    may_go_on: Callable[[bool], bool],
) -> bool:
    """Run DMRG in the promising sectors, and tell whether one of them clearly won.

    advance(charge, bond) takes a sector's state on to that bond and returns its energy. A scan at
    the first bond bisects around the best of a grid and a guess. Then the bond doubles for every
    sector that would lead if it gained twice as much as it last did. may_go_on(scanning) tells
    whether there is time.
    """
    candidates: dict[int, _Candidate] = {}
    stride = math.ceil((len(charges) - 1) / max(4, _GRID_WORK // n_sites)) or 1
    by_promise = sorted(range(len(charges)), key=lambda i: abs(charges[i] - guess))
    grid = {*range(0, len(charges), stride), len(charges) - 1, by_promise[0]}
    waiting = [i for i in by_promise if i in grid]
    bond = first = min(FIRST_BOND, max_bond)
    while True:
        for i in waiting:
            candidate = candidates.setdefault(i, _Candidate())
            while candidate.bond < bond:
                if not may_go_on(bond == first):
                    return len(charges) == 1
                candidate.bond = min(max(2 * candidate.bond, first), bond)
                energy = advance(charges[i], candidate.bond)
                gain = min(abs(candidate.energy - energy), _FIRST_GAIN * abs(energy))
                candidate.energy, candidate.floor = energy, energy - 2 * gain
        best = min(candidates, key=lambda i: candidates[i].energy)
        stride = (stride + 1) // 2
        # Sectors of one parity may all lie low, so the second neighbours count as well.
        near = {best + step * stride for step in ((-1, 1) if stride > 1 else (-2, -1, 1, 2))}
        waiting = sorted(i for i in near - candidates.keys() if 0 <= i < len(charges))
        if waiting or stride > 1:
            continue
        lead = candidates[best].energy - _TIE * abs(candidates[best].energy)
        rivals = [i for i, candidate in candidates.items() if i != best and candidate.floor < lead]
        if not rivals or bond == max_bond:
            return not rivals
        waiting, bond = [best, *rivals], min(2 * bond, max_bond)
