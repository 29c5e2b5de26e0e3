"""The DMRG stage of a budget: for a ground state, or the lowest level above saved states."""

import time
from functools import partial
from typing import TYPE_CHECKING, Any

from antn_lightning.errors import InputError
from antn_lightning.estimators.sectors import Sector, ranked
from antn_lightning.mps.charged.spin import spin_squared
from antn_lightning.mps.dmrg import DMRGResult, dmrg
from antn_lightning.physics.lattice import site_order
from antn_lightning.physics.orders import candidate_orders, narrowest_order
from antn_lightning.physics.space import Conserved
from antn_lightning.progress import log
from antn_lightning.training.budget.design import state_of
from antn_lightning.training.budget.fits import Fits
from antn_lightning.training.budget.levels import next_level
from antn_lightning.training.budget.symmetry import Images
from antn_lightning.training.identity import primitives
from antn_lightning.training.trainer import ranks

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

_FAST_FALL = 0.01  # of the energy, for the last doubling of the bond
_LEAST_WEIGHT = 0.05  # that the sectors which a user allows must hold together


def sweep(fits: Fits, data: object) -> None:
    """Grow an MPS for DMRG's share of the time, going on from what the folder or the cache has."""
    module, measured, budget = fits.module, fits.module.measured, fits.module.budget
    log.info(
        f"budget {budget.seconds:.0f} s: up to {budget.dmrg_seconds:.0f} s of DMRG, then the "
        "symmetry, the network and the measurement"
    )
    summary, began = ranks.on_first_rank(module.start_finder().references), time.monotonic()
    find = lowest if module.lower is None else partial(next_level, lowest=lowest)
    found = ranks.on_first_rank(lambda: find(module, budget.dmrg_seconds))
    counted = measured.probe_seconds + time.monotonic() - began
    budget.count_earlier(min(found.seconds, budget.dmrg_seconds) - counted)
    module.use(state_of(found.mps, module.psi))
    fits.start_anew()
    measured.energy, measured.is_exact = found.energy, found.is_exact
    measured.may_step = module.ansatz.backbone != "none" and fits.max_steps != 0
    plan = {"order": found.mps.order, "dmrg_converged": found.converged} | described(found)
    if race := module.start.summary.get("plan", {}).get("race"):
        plan["race"] = race
    summary |= {"start_energy": found.energy, "plan": plan, "warnings": _warnings(module, found)}
    if module.lower is not None:  # The total spin is slow to sample, and quick to contract.
        summary["start_total_spin_squared"] = ranks.on_first_rank(lambda: spin_squared(found.mps))
    module.start.summary = primitives(summary)
    log.info(
        f"plan: DMRG reached bond {found.bond} with {plan['charge']} in {found.seconds:.0f} s"
        + ", converged" * found.converged
    )


def lowest(module: "AutoVMC", seconds: float, **options: Any) -> DMRGResult:
    """Run DMRG in the narrowest order, until it has had these seconds in all."""
    options.setdefault("max_bond", module.ansatz.bond_dim)
    options.setdefault("save_to", module.dmrg_path)
    return dmrg(module.operator, module.ordered_space, seed=module.seed, seconds=seconds, **options)


def order_for(module: "AutoVMC") -> list[int]:
    lattice, wanted = module.lattice, module.ansatz.order
    is_free = wanted == "auto"
    orders = (
        candidate_orders(lattice, module.operator)
        if is_free
        else [site_order(lattice.grid, wanted)]
    )
    return narrowest_order(module.operator, orders).tolist()


def described(found: DMRGResult) -> dict[str, Any]:
    """Return what the plan in result.json says of an MPS."""
    mps = found.mps
    labels = {
        Conserved.U1: f"Sz = {mps.n_sites / 2 - mps.charge:g}",
        Conserved.Z2: f"{'odd' if mps.charge else 'even'} parity",
        Conserved.NONE: "no charge",
    }
    return {"bond_dim": found.bond, "charge": labels[mps.conserved], "dmrg_seconds": found.seconds}


def sector_warnings(found: DMRGResult, where: str = "") -> list[str]:
    sentence = (
        "DMRG had too little time to tell which sector of Sz or parity is lowest. Set "
        f"ansatz.total_sz if you know it, or give a longer budget{where}."
    )
    return [] if found.sector_is_settled else [sentence]


def sector_by_hand(module: "AutoVMC", images: Images) -> Sector:
    """Return the best sector of the group that the user has set, which may be trivial."""
    for sites, parity in module.space.checks:
        if (images.x[:, sites].sum(1) % 2 != parity).any():
            raise InputError(
                f"DMRG did not find a state that obeys the parity check on {sites}. Give a longer "
                "budget, or use a config without one, whose mask enforces the check."
            )
    symmetry = module.ansatz.symmetry.set_by_hand()
    allowed = images.sectors(symmetry.generators(module.lattice), symmetry.wanted(module.lattice))
    if sum(sector.weight for sector in allowed) < _LEAST_WEIGHT:
        raise InputError(
            "the DMRG state has almost no weight in this symmetry sector. Set symmetry.character "
            "and symmetry.spin_flip to auto, or symmetry.group to auto."
        )
    return (ranked(allowed) or [max(allowed, key=lambda sector: sector.weight)])[0]


def _warnings(module: "AutoVMC", found: DMRGResult) -> list[str]:
    """Return what DMRG had too little time for."""
    sentences, size = sector_warnings(found), abs(found.energy - module.operator.trace_mean)
    if found.last_fall > _FAST_FALL * size and not found.converged:
        sentences.append(
            f"The energy is still falling fast: DMRG gained {found.last_fall / size:.1%} from "
            "doubling its bond. Give a longer budget, which continues this run."
        )
    return sentences
