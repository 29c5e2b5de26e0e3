"""Diagonalisation in DMRG's place, where the model is small enough for the budget."""

import time
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from antn_lightning.errors import NoLevel
from antn_lightning.mps.charged.compress import amplitudes_at, from_amplitudes
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.results import DMRGResult
from antn_lightning.physics.exact import lowest_levels
from antn_lightning.physics.space import Conserved
from antn_lightning.training.starts.conservation import wanted_character

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

_SHARE = 0.9  # of DMRG's time, after which diagonalisation is given up


def exact_state(module: "AutoVMC", max_bond: int, lower: Sequence[ChargedMPS]) -> DMRGResult | None:
    """Return the lowest state of the sector that was asked for, orthogonal to the lower ones.

    There is none if the time, the memory or the bond rules that out, or with a total spin.
    """
    if module.ansatz.total_spin is not None:
        return None
    began, operator, space = time.monotonic(), module.operator, module.ordered_space
    character = wanted_character(module.ansatz.symmetry, module.lattice)
    avoided = [partial(amplitudes_at, mps) for mps in lower]
    seconds = _SHARE * module.budget.dmrg_seconds
    if (levels := lowest_levels(operator, space, 1, character, seconds, avoided)) is None:
        return None
    if not levels:
        raise NoLevel(
            f"this sector has no {'further ' * bool(lower)}state. Choose another total_sz, "
            "symmetry.character or symmetry.spin_flip."
        )
    energy, indices, vector = levels[0]
    mps = from_amplitudes(indices, vector, space.order, Conserved.by(operator), space.dims)
    found = DMRGResult.diagonalised(mps, energy, time.monotonic() - began)
    return found if found.bond <= max_bond else None
