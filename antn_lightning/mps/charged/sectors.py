"""Which sector of a Hamiltonian's charge holds the lowest state."""

import math
from collections.abc import Callable

from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space

FIRST_BOND = 12  # Of the scan. A sweep at such a bond is nearly all overhead.
_GRID_WORK = 256  # Sectors in the first grid times sites: small systems try every sector.
# A state lies above its limit by at most its variance over this. A typical excitation costs six
# times as much, but a state that settles slowly must be spared too.
SOFT_EXCITATION = 0.1
# Two sectors' gains differ by a sum of independent local parts: at most this many, over sqrt(N), of
# the gain. On frustrated clusters of 18 and 20 sites, one choice in 1,000 was wrong beyond that.
_UNSHARED = 3.0
_TIE = 1e-9  # Sectors this close, as a fraction of the energy, are degenerate.

Trail = list[tuple[float, float]]  # a sector's energy and variance at each bond of a race


def candidate_sectors(operator: Operator, space: Space, every: bool) -> list[int]:
    """Return the operator's charges in the space, ascending, of which one holds the lowest state.

    With `every`, a charge is kept even if a symmetry gives another the same levels.
    """
    n, conserved = operator.most_down, Conserved.by(operator)
    charges = [q for q in conserved.charges(n) if space.conserved.charge(q) == space.charge]
    if conserved is not Conserved.U1 or every:
        return charges
    if operator.commutes_with(range(operator.n_sites), flip=True):
        charges = [q for q in charges if 2 * q <= n or n - q not in charges]
    if operator.conserves_total_spin:
        # Every multiplet has a member in the middle. A ferromagnet's is simplest at the ends.
        middle = min(charges, key=lambda q: abs(2 * q - n))
        charges = [q for q in charges if q in (0, middle, n)]
    return charges


def race(
    charges: list[int],
    guess: float,
    n_sites: int,
    max_bond: int,
    advance: Callable[[int, int], tuple[float, float]],
    may_go_on: Callable[[], bool],
) -> tuple[list[int], bool]:
    """Return the charges that may be lowest, the best first, and whether the scan was finished.

    advance(charge, bond) takes a sector's state on to that bond, and returns its energy and
    variance. A scan at the first bond bisects around the best of a grid and a guess. Then the bond
    doubles for all that `may_overtake` the best. may_go_on tells whether there is time.
    """
    trails: dict[int, Trail] = {}
    stride = math.ceil((len(charges) - 1) / max(4, _GRID_WORK // n_sites)) or 1
    by_promise = sorted(range(len(charges)), key=lambda i: abs(charges[i] - guess))
    grid = {*range(0, len(charges), stride), len(charges) - 1, *by_promise[:3]}
    waiting, bonds = [i for i in by_promise if i in grid], [min(FIRST_BOND, max_bond)]

    def leading() -> list[int]:
        ranked = sorted(trails, key=lambda i: trails[i][-1][0])
        best = ranked[:1]
        return best + [i for i in ranked[1:] if may_overtake(trails[i], trails[best[0]], n_sites)]

    while True:
        for i in waiting:
            for bond in bonds[len(trails.get(i, ())) :]:
                if not may_go_on():
                    has_scanned = len(bonds) > 1 and set(waiting) <= trails.keys()
                    return [charges[i] for i in leading()], has_scanned or len(charges) == 1
                trails.setdefault(i, []).append(advance(charges[i], bond))
        best, *rivals = leaders = leading()
        stride = (stride + 1) // 2
        # Sectors of one parity may all lie low, so the second neighbours count as well.
        near = {best + step * stride for step in ((-1, 1) if stride > 1 else (-2, -1, 1, 2))}
        waiting = sorted(i for i in near - trails.keys() if 0 <= i < len(charges))
        if waiting or stride > 1:
            continue
        if not rivals or bonds[-1] == max_bond:
            return [charges[i] for i in leaders], True
        waiting, bonds = leaders, [*bonds, min(2 * bonds[-1], max_bond)]


def may_overtake(rival: Trail, best: Trail, n_sites: int) -> bool:
    """Tell whether the order of two sectors is in doubt.

    At equal bonds most of their errors cancel, so the lag is judged by how far it still moves.
    """
    energy, variance = rival[-1]
    lead = best[-1][0] - _TIE * abs(best[-1][0])
    gain = rival[-2][0] - energy if len(rival) > 1 else 0.0
    if energy - max(2 * gain, variance / SOFT_EXCITATION) >= lead:
        return False
    if not 1 < len(rival) <= len(best):
        return True
    before, lag = (rival[k][0] - best[k][0] for k in (len(rival) - 2, len(rival) - 1))
    return lag < max(before - lag, 0) + _UNSHARED / math.sqrt(n_sites) * gain
