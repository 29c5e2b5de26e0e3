"""A peer's bond for each sweep, so that its last sweep ends with its time."""

from itertools import count

import numpy as np


def next_growth(last: float, left: float, most: float, power: float = 3) -> tuple[float, bool]:
    """Return the bond's growth at which whole sweeps fill the time left, and whether one does.

    The last sweep took `last` seconds, and a sweep's time grows as this power of the bond.
    """

    def cost(growth: float, sweeps: int) -> float:
        return last * sum(growth ** (power * (i + 1)) for i in range(sweeps))

    sweeps = next(n for n in count(1) if cost(most, n) >= 0.9 * left)
    fitting = [g for g in np.linspace(1, most, 301) if cost(g, sweeps) <= left]
    return max(fitting, default=1.0), sweeps == 1
