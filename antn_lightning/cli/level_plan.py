"""Which level a spectrum runs next and for how long, as plain functions of those that it has."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# A level is run again only for this many times its time, since it loses all stages after DMRG.
_WORTH_EXTENDING = 1.3
# Of the energy: how far a level may lie above its exact value, if it has converged and if not.
_CONVERGED_EXCESS, _USUAL_EXCESS = 1e-6, 1e-3


class Level(NamedTuple):
    """A finished run. A sector lists them as they were found, each orthogonal to those before.

    Attributes:
        energy: Less the Hamiltonian's constant.
        seconds: What it took to converge, or else what it was allowed.
        earlier_seconds: Those of an earlier command, which count as long as the level is kept.
        dmrg_seconds: Those of this command, from which a longer run would go on.
    """

    energy: float
    error: float = 0.0
    is_converged: bool = True
    seconds: float = 0.0
    earlier_seconds: float = 0.0
    dmrg_seconds: float = 0.0


def n_missing(levels: Sequence[Level], wanted: int) -> int:
    """Return how many more levels to look for.

    A search vouches only for the levels up to the one that it finds. If that lies below an earlier
    one, the earlier search had skipped it, and others may lie between the two.
    """
    if len(levels) < wanted:
        return wanted - len(levels)
    last, highest = levels[-1], sorted(levels)[wanted - 1]
    excess = _CONVERGED_EXCESS if highest.is_converged else _USUAL_EXCESS
    tolerance = 4 * math.hypot(last.error, highest.error) + excess * abs(highest.energy)
    return int(last.energy < highest.energy - tolerance)


def next_run(
    sectors: Sequence[Sequence[Level]], missing: Sequence[int], seconds: float
) -> tuple[int, int, float] | None:
    """Return the sector, the level and the time of the next run, if these seconds are left.

    They are shared equally among the missing levels, the unconverged ones that would gain by it,
    and all above those, which must then be found again.
    """

    def unconverged(levels: Sequence[Level], start: int) -> int:
        later = range(start, len(levels))
        return next((k for k in later if not levels[k].is_converged), len(levels))

    firsts = [unconverged(levels, 0) for levels in sectors]
    while True:
        kept = [level for levels, k in zip(sectors, firsts, strict=True) for level in levels[:k]]
        again = {i: sectors[i][k:] for i, k in enumerate(firsts) if sectors[i][k:]}
        if not (count := sum(missing) + sum(map(len, again.values()))):
            return None
        reused = sum(levels[0].dmrg_seconds for levels in again.values())
        share = (seconds + reused - sum(level.earlier_seconds for level in kept)) / count
        needs = {
            i: max([_WORTH_EXTENDING * first.seconds, *(level.seconds for level in above)])
            for i, (first, *above) in again.items()
        }
        if not needs or max(needs.values()) < share:
            sector = next((i for i, n in enumerate(missing) if n), min(again, default=0))
            return sector, firsts[sector], share
        dearest = max(needs, key=needs.__getitem__)
        firsts[dearest] = unconverged(sectors[dearest], firsts[dearest] + 1)
