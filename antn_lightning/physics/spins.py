"""The size of each site's spin, as a user gives it."""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from antn_lightning.errors import InputError
from antn_lightning.limits import MAX_SPIN
from antn_lightning.physics.lattice import Lattice


def checked_spin(given: Any) -> float | list[float]:
    """Return 1.5 for 1.5 or 3/2, or a list of such numbers."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    texts = [str(spin).replace(" ", "") for spin in (given if is_list else [given])]
    try:
        spins = [float(Fraction(text)) for text in texts if re.fullmatch(r"[0-9./]{1,20}", text)]
    except (ValueError, ZeroDivisionError):
        spins = []
    if len(spins) < max(len(texts), 1) or any(
        2 * spin % 1 or not 0 < spin <= MAX_SPIN for spin in spins
    ):
        raise InputError(
            f"spin = {str(given)[:60]} is not allowed. Use 1/2, 1, 3/2 and so on up to {MAX_SPIN}, "
            "or a list with one for each site of the cell."
        )
    return spins if is_list else spins[0]


def dims_of(spin: float | list[float], lattice: Lattice) -> tuple[int, ...]:
    """Return 2S + 1 of each site."""
    spins = spin if isinstance(spin, list) else [spin] * lattice.sites_per_cell
    if len(spins) not in (lattice.sites_per_cell, lattice.n_sites):
        raise InputError(
            f"spin lists {len(spins)} sites. Give one number, or one for each of the "
            f"{lattice.sites_per_cell} sites of the cell, or of all {lattice.n_sites}."
        )
    return tuple(round(2 * spin) + 1 for spin in spins) * (lattice.n_sites // len(spins))


def spin_text(spin: Any) -> str:
    """Return 3/2, or 1/2 and 1."""
    spins = sorted(set(spin)) if isinstance(spin, list) else [spin]
    return " and ".join(str(Fraction(value)) for value in spins)
