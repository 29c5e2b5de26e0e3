"""The stages of a budget. Each takes the module's state, and leaves another and its numbers."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from antn_lightning.amplitudes.parts import seeded
from antn_lightning.amplitudes.projected import projected
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.estimators.sectors import Sector, eigenvalue_labels
from antn_lightning.estimators.statistics import Estimate
from antn_lightning.progress import log, shown, tracked
from antn_lightning.samplers.pairs import Pairs
from antn_lightning.samplers.streams import Stream, share
from antn_lightning.training.budget import dmrg, levels, planner, race, symmetry
from antn_lightning.training.budget.data import BudgetDataModule, after
from antn_lightning.training.budget.fits import Deadline, Fits
from antn_lightning.training.pool import Pool
from antn_lightning.training.trainer import ranks

_MOST_POOL = 50_000  # samples, ample for the step's few hundred weights
_STEP_SHARE = 0.5  # of the time that the pool leaves: the most that the step's training takes


def run_stages(fits: Fits, data: BudgetDataModule) -> None:
    """Run the stages that are still to do, up to the measurement, and save after each."""
    module, measured = fits.module, fits.module.measured
    if measured.done:
        fits.tell("after_stage", is_changed=False)
    else:
        race.enter(fits)
    while (name := planner.stages(measured)[len(measured.done)]) != "measure":
        STAGES[name](fits, data)
        measured.done.append(name)
        measured.began = module.elapsed = module.budget.spent
        if name != "train":  # Its fit has saved it, and resuming there brings the optimiser back.
            fits.tell("after_stage", is_changed=True)


def project(fits: Fits, data: BudgetDataModule) -> None:
    """Project on the symmetries that are measured to lower the energy, as far as time allows."""
    module, measured, psi = fits.module, fits.module.measured, fits.module.psi
    is_network, plain = planner.network_wins(measured), psi.unprojected()
    measured.seconds_left, measured.n_ranks = module.budget.left_to_plan, ranks.count()

    def choose() -> tuple[Sector, Estimate, planner.Measured]:
        allowance = planner.allowance(measured, module.budget.seconds)
        key = module.seed, Stream.SECTOR
        images = symmetry.timed_images(plain, module.operator, measured.energy, key, allowance)
        given = Sector(psi.base.eigenvalues, generators=psi.base.generators)
        if not is_network:  # which has the momentum that was asked for by construction
            given = dmrg.sector_by_hand(module, images)
        chosen = given = symmetry.remeasured(images, given)
        if module.ansatz.symmetry.group == "auto" and not measured.is_exact:
            chosen = symmetry.extended(images, given, module.lattice, module.space, allowance)
        measured.sample_seconds = images.sample_seconds * chosen.n_elements
        chosen = levels.avoiding_lower_states(module, images, chosen, given)
        return chosen, images.estimate, measured

    with shown("choosing the symmetry"):
        chosen, energy, agreed = ranks.on_first_rank(choose)
    vars(measured).update(vars(agreed))
    module.use(psi.with_amplitude(projected(plain.base, chosen.generators, chosen.eigenvalues)))
    labels, summary = eigenvalue_labels(chosen.eigenvalues), module.start.summary
    summary["plan"] |= {
        "group_size": chosen.n_elements,
        "generators": [{"sites": sites, "flip": flip} for sites, flip in chosen.generators],
        "sector": labels,
        "kept": chosen.weight,
        "sample_seconds": measured.sample_seconds,
    }
    if is_network and psi.n_images == 1 < chosen.n_elements:
        summary |= {"unprojected_energy": energy.mean, "unprojected_energy_error": energy.error}
    summary |= {"sector": labels} if labels and not is_network else {}
    if labels:
        group = f"{chosen.n_elements} symmetries, sector {chosen}"
        log.info(f"plan: project on {group}, which keeps {chosen.weight:.1%}")
    log.info(f"plan: next, {', '.join(planner.stages(measured)[len(measured.done) + 1 :])}")


def step(fits: Fits, data: BudgetDataModule) -> None:
    """Train a Lanczos step, and keep it only if it gains on samples that it has not seen."""
    module, measured, budget = fits.module, fits.module.measured, fits.module.budget
    if module.psi.without_step() is module.psi:
        known = None if module.space.local_checks else measured.energy
        with seeded(module.seed):
            phi = Stepped(module.psi.base, module.operator, module.ansatz.channels, None, known)
        module.use(module.psi.with_amplitude(phi))
        fits.start_anew()
    pool = Pool(_timed_pairs(fits, data), batch_size=data.batch_size, val_size=data.val_size)
    began, seconds = time.monotonic(), max(_STEP_SHARE * budget.left, 1e-3)
    fits.fit(pool, Deadline(lambda: (time.monotonic() - began) / seconds), fits.max_steps)
    if ranks.largest(not pool.gain() > 0, module.device):
        log.info("the Lanczos step gains nothing on held-out samples, so it is left out.")
        module.use(module.psi.without_step())


def _timed_pairs(fits: Fits, data: BudgetDataModule) -> Pairs:
    """Draw for the pool's share of the time, and give every rank all samples."""
    module = fits.module
    seconds = planner.POOL_SHARE * module.budget.left_to_plan
    began, is_late, parts = time.monotonic(), after(seconds, module.device), list[Pairs]()
    module.runner.connect(fits.trainer, module.psi)

    def draw(rows: range, psi: Any) -> Pairs:
        own = share(rows, ranks.rank(), ranks.count())
        return psi.along(module.operator).pairs((module.seed, Stream.TRAIN, 0), own)

    with shown("samples for training"):
        for rows in tracked(data.pieces_for(module, seconds, _MOST_POOL)):
            if parts and is_late():
                break
            parts.append(module.runner.run(module.psi, partial(draw, rows)))
    pairs = Pairs.joined(parts).map(ranks.gather_rows)
    module.measured.pair_seconds = (time.monotonic() - began) / len(pairs) * ranks.count()
    return pairs


STAGES: dict[str, Callable[[Fits, BudgetDataModule], None]] = {
    "probe": race.probe,
    "trial": race.trial,
    "train": race.train,
    "dmrg": dmrg.sweep,
    "project": project,
    "step": step,
}
