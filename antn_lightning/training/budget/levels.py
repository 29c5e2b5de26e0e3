"""A budget's level above saved states."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from antn_lightning.amplitudes.projected import projected
from antn_lightning.estimators.sectors import Sector, ranked
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dmrg import DMRGResult
from antn_lightning.training.budget.symmetry import Images
from antn_lightning.training.starts import levels
from antn_lightning.wavefunction import Wavefunction

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

# Of DMRG's time for an excited state: for all the levels on the way, and for each.
_SEARCH_SHARE, _LEVEL_SHARE = 0.7, 0.1
_SMALL_OVERLAP = 0.01  # with the saved states


def avoiding_lower_states(
    module: "AutoVMC", images: Images, chosen: Sector, by_hand: Sector
) -> Sector:
    """A projection gains most where it leads back to a saved state, so check it for that."""
    if not module.lower:
        return chosen
    wanted = module.ansatz.symmetry.set_by_hand().wanted(module.lattice)
    options, overlaps = [chosen], []
    for generators in (chosen.generators, by_hand.generators):
        options += ranked(images.sectors(generators, wanted))
    for option in options:
        psi = Wavefunction(projected(images.psi.base, option.generators, option.eigenvalues))
        overlaps.append(levels.overlap(psi, [state.psi for state in module.lower]))
        if overlaps[-1] < _SMALL_OVERLAP:
            return option
    return options[overlaps.index(min(overlaps))]


def next_level(module: "AutoVMC", seconds: float, lowest: Callable[..., DMRGResult]) -> DMRGResult:
    """Find at a small bond which levels to avoid, unless all saved states are MPS."""
    spent, lower = 0.0, [state.psi for state in module.lower or ()]

    def above(avoided: list[ChargedMPS]) -> DMRGResult | None:
        nonlocal spent
        if spent > _SEARCH_SHARE * seconds:
            return None
        bond = min(levels.PROBE_BOND, module.ansatz.bond_dim)
        found = lowest(module, _LEVEL_SHARE * seconds, max_bond=bond, lower=avoided, save_to=None)
        spent += min(found.seconds, _LEVEL_SHARE * seconds)
        return found

    search = levels.LevelSearch(
        module.hamiltonian, module.ansatz, module.ordered_space.order, lower
    )
    avoided, others = search.known
    if others or not module.ansatz.symmetry.set_by_hand().is_trivial:
        if (level := search.climb(above)) is None:
            raise levels.no_level()
        avoided = level.avoided
    found = lowest(module, seconds - spent, lower=avoided)
    return replace(found, seconds=found.seconds + spent)
