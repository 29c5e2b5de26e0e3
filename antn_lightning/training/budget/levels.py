"""A budget's level in a named symmetry sector, or above saved states."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from antn_lightning.amplitudes.projected import projected
from antn_lightning.errors import InputError
from antn_lightning.estimators.sectors import Sector, ranked
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dmrg import DMRGResult
from antn_lightning.training.budget.symmetry import Images
from antn_lightning.training.starts import levels
from antn_lightning.training.starts.conservation import wanted_character
from antn_lightning.wavefunction import Wavefunction

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

# Of DMRG's time: for all the probes of a search, for each, and for each under a penalty, whose
# sector shows only at a larger bond.
_SEARCH_SHARE, _LEVEL_SHARE, _PENALISED_SHARE = 0.7, 0.1, 0.25
_SMALL_OVERLAP = 0.01  # with the saved states
OVERLAP_SAMPLES = 1024  # which tell that from 0. Each costs two amplitudes of both projections.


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
    if all(option.eigenvalues == chosen.eigenvalues for option in options):
        return chosen
    for option in options:
        psi = Wavefunction(projected(images.psi.base, option.generators, option.eigenvalues))
        overlaps.append(levels.overlap(psi, [state.psi for state in module.lower], OVERLAP_SAMPLES))
        if overlaps[-1] < _SMALL_OVERLAP:
            return option
    return options[overlaps.index(min(overlaps))]


def next_level(module: "AutoVMC", seconds: float, lowest: Callable[..., DMRGResult]) -> DMRGResult:
    """Return the lowest level of the sector that was asked for, above any saved states."""
    lower, symmetry = [state.psi for state in module.lower or ()], module.ansatz.symmetry
    search = levels.LevelSearch(module.hamiltonian, module.ansatz, module.ordered_space, lower)
    is_named = bool(wanted_character(symmetry, module.lattice))
    needs_sector = is_named or module.lower is not None and not symmetry.set_by_hand().is_trivial
    if not needs_sector and not search.known[1]:
        return lowest(module, seconds, lower=search.known[0])
    spent = {"checks": 0.0}  # and on each problem, which a later call for it continues
    is_small, returned = False, time.monotonic()

    def run(avoided: list[ChargedMPS], penalty: Any, share: float, **options: Any) -> DMRGResult:
        nonlocal returned
        problem = f"{len(avoided)} {penalty} {options.get('max_bond')}"
        spent.update({"checks": spent["checks"] + time.monotonic() - returned, problem: 0.0})
        allowed = max(min(share * seconds, seconds - sum(spent.values())), 0)
        found = lowest(module, allowed, lower=avoided, penalty=penalty, **options)
        spent[problem], returned = min(found.seconds, allowed), time.monotonic()
        return found

    def probe(avoided: list[ChargedMPS], penalty: Any, is_climbing: bool) -> DMRGResult | None:
        nonlocal is_small
        if sum(spent.values()) > _SEARCH_SHARE * seconds:
            return None
        share, bond = _PENALISED_SHARE if penalty else _LEVEL_SHARE, module.ansatz.bond_dim
        options = {"n_candidates": 1, "save_to": None}
        if is_climbing and not is_small:
            share, options["max_bond"] = _LEVEL_SHARE, min(levels.PROBE_BOND, bond)
        found = run(avoided, penalty, share, **options)
        is_small = found.ended_by == "diagonalisation"
        return found

    if (level := search.climb(probe, partial(run, share=1.0))) is None:
        raise InputError(
            "DMRG found no further level in this sector: it lies too high among the others, or "
            "there is none. Give a longer budget or a smaller symmetry.group. For the lowest level "
            "of a momentum, fit with symmetry.character takes a lattice network."
        )
    return replace(level.found, seconds=sum(spent.values()))
