"""The stages of a pair product: a race of mean-field starts, and the training of the winner."""

import math
import time
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from antn_lightning.amplitudes.lanczos import Lanczos
from antn_lightning.amplitudes.memory import table_bytes
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.errors import RunError
from antn_lightning.estimators.statistics import Moments, shifted
from antn_lightning.physics.mean_field import MeanField, mean_fields
from antn_lightning.progress import log, shown, tracked
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.samplers.streams import Stream
from antn_lightning.training.budget import endings, pair_sampler, planner, training
from antn_lightning.training.budget.data import BudgetDataModule
from antn_lightning.training.budget.fits import Fits
from antn_lightning.training.budget.pair_design import Freedom, n_free, pair_product
from antn_lightning.training.budget.planner import Trial
from antn_lightning.training.trainer import ranks
from antn_lightning.training.walkers import Walkers
from antn_lightning.uncertainty import with_error
from antn_lightning.wavefunction import Wavefunction

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

# A start is judged untrained on this many spins, which gives its energy to about 0.3%.
_SCREENED_SPINS, _FEWEST_SCREENED, _SCREENING_SWEEPS = 2**13, 16, 4
_SCREENING_SHARE = 0.25  # of the race's time
_SINGLET_FINALISTS = 3
_SWEEPS = 32  # for the samples of a state that is saved before its sampler has been chosen
_TRIAL_STEPS, _LEAST_TRIAL_STEPS = 50, 10
# From the least to the most. A period of 12 frees every lattice of up to 12 cells a side entirely.
_FREEDOMS = [Freedom(*f) for f in ((1, 13), (2, 13), (2, 29), (2, 60), (4, 60), (12, 60))]
# A batch holds this many samples for each free weight. With fewer, the natural gradient fits their
# noise, and the energy rises. The freedom is the most that leaves this many steps.
_SAMPLES_PER_WEIGHT, _LEAST_STEPS = 3, 200
_TIMED_SITES, _TIMED_ENTRIES, _SOLVES = 256, 2**20, 5  # A sample costs about this many solves.
_BYTES_PER_PAIR = 1000  # of sites, with room to spare
_LEAST_BATCH, _TRIAL_BATCH, _MOST_BATCH, _WANTED_STEPS = 128, 256, 2048, 600


def race(fits: Fits, data: BudgetDataModule) -> None:
    """Judge every start as it is. Train the best few for a moment, while one may win."""
    module, m = fits.module, fits.module.measured
    seconds, began = planner.PAIRS_SHARE * module.budget.seconds, time.monotonic()
    fields = ranks.on_first_rank(lambda: mean_fields(module.hamiltonian, m.n_down))
    trials = ranks.on_first_rank(lambda: _screened(module, fields, _SCREENING_SHARE * seconds))
    record = module.start.summary["plan"]["race"]
    record["mean_fields"] = [
        {"start": str(fields[k]), "energy": t.energy} for k, t in trials.items()
    ]
    if not trials:
        raise RunError("no mean-field start has a finite energy. Set ansatz.prior to mps.")
    finalists, states = _finalists(m, fields, trials), {}
    log.info(f"{len(trials)} mean-field starts, of which up to {len(finalists)} train briefly")
    for place, k in enumerate(finalists):
        left = seconds - (time.monotonic() - began)
        states[k] = _state(module, fields[k], _FREEDOMS[:2], _TRIAL_BATCH)
        trials[k] = _trial(fits, data, states[k], left / (len(finalists) - place)) or trials[k]
        log.info(f"{fields[k]}: {with_error(*trials[k][:2])}")
        m.mean_field = min(states, key=lambda k: trials[k].energy)
        m.pairs = trials[m.mean_field]
        is_late = ranks.largest(time.monotonic() - began > seconds, module.device)
        if is_late or not planner.pairs_may_win(m):
            break
    module.use(states[m.mean_field])
    best = trials[m.mean_field]
    record |= {"pairs_energy": best.energy, "pairs_energy_error": best.error}


def free(fits: Fits, data: BudgetDataModule) -> None:
    """Train the winner with as many weights as its samples afford, and then choose its sampler."""
    module, m, budget = fits.module, fits.module.measured, fits.module.budget
    field = ranks.on_first_rank(lambda: mean_fields(module.hamiltonian, m.n_down)[m.mean_field])
    plan = module.start.summary["plan"]
    seconds = max(planner.PAIRS_TRAINING_SHARE * (budget.seconds - m.began), 1e-3)
    samples = m.pair_samples * seconds / budget.seconds
    earlier = module.psi.core if isinstance(module.psi.core, PairProduct) else None
    module.use(psi := _state(module, field, _FREEDOMS, samples / _LEAST_STEPS, earlier))
    fits.start_anew()
    core = cast(PairProduct, psi.core)
    batch = data.own_batch_size or _batch_for(core, samples / _WANTED_STEPS)
    plan.pop("lattice_network", None)
    cell = core.n_sites // len(core.moves)
    plan |= {"mean_field": str(field), "cell_sites": cell, "batch_size": batch}
    log.info(f"a pair product from {field}, free on a cell of {cell} sites")
    deadline = training.falling_rate(lambda: (budget.spent - m.began) / seconds)
    cause = training.fit(fits, Walkers(batch, val_size=data.val_size), deadline)
    endings.ended(plan, "training", cause, f"{module.steps - m.first_step} steps")
    pair_sampler.choose(module)


def _batch_for(psi: PairProduct, wanted: float = 0) -> int:
    return int(np.clip(max(_SAMPLES_PER_WEIGHT * n_free(psi), wanted), _LEAST_BATCH, _MOST_BATCH))


def _state(
    module: "AutoVMC",
    field: MeanField,
    freedoms: list[Freedom],
    batch: float,
    earlier: PairProduct | None = None,
) -> Wavefunction:
    """Return the pair product with the most weights that such a batch can train."""

    def make() -> PairProduct:
        options = [
            pair_product(module.hamiltonian, field, f, module.seed, earlier) for f in freedoms
        ]
        if earlier is not None:  # It keeps all the freedom that it has had.
            options = [psi for psi in options if len(psi.moves) <= len(earlier.moves)]
            options = [psi for psi in options if len(psi.jastrow) >= len(earlier.jastrow)]
        most = min(batch, _MOST_BATCH) / _SAMPLES_PER_WEIGHT
        return max((psi for psi in options if n_free(psi) <= most), key=n_free, default=options[0])

    psi = Wavefunction(ranks.on_first_rank(make), SiteBySite(module.operator, n_sweeps=_SWEEPS))
    return psi.to(module.psi.device, module.psi.dtype)


def _screened(module: "AutoVMC", fields: list[MeanField], seconds: float) -> dict[int, Trial]:
    """Return the energy of each start that there is time for. The kinds of order take turns."""
    places = [sum(_kind(f) == _kind(field) for f in fields[:k]) for k, field in enumerate(fields)]
    count, found = max(_SCREENED_SPINS // module.lattice.n_sites, _FEWEST_SCREENED), {}
    sampler, deadline = SiteBySite(module.operator, n_sweeps=_SCREENING_SWEEPS), math.inf
    with shown("mean-field starts", seconds):
        for k in tracked(sorted(range(len(fields)), key=places.__getitem__)):
            if places[k]:  # The first of each kind always runs, and may have kernels to compile.
                deadline = min(deadline, time.monotonic() + seconds)
            if time.monotonic() > deadline:
                break
            core = pair_product(module.hamiltonian, fields[k], _FREEDOMS[0], module.seed)
            psi = Wavefunction(Lanczos(core, module.operator), sampler).to(module.psi.device)
            batch = psi.along(module.operator).batch((module.seed, Stream.START), range(count))
            moments: Any = Moments(sync_on_compute=False).to(psi.device)
            moments.update(batch.values, batch.weights, batch.counts)
            energy = shifted(moments.estimate(), module.operator.trace_mean)
            if math.isfinite(energy.mean):
                found[k] = Trial(energy.mean, energy.error, energy.variance)
    return found


def _finalists(m: planner.Measured, fields: list[MeanField], trials: dict[int, Trial]) -> list[int]:
    """Return the best singlets and the best of each order, if training could put them first."""
    chosen: list[int] = []
    for k in sorted(trials, key=lambda k: trials[k].energy):
        like_it = sum(_kind(fields[other]) == _kind(fields[k]) for other in chosen)
        has_room = like_it < (_SINGLET_FINALISTS if fields[k].order is None else 1)
        if not chosen or has_room and planner.ground_below(m, trials[k]) < trials[chosen[0]].energy:
            chosen.append(k)
    return chosen


def _kind(field: MeanField) -> bytes:
    return b"" if field.order is None else np.angle(field.order).round(3).tobytes()


def _trial(fits: Fits, data: BudgetDataModule, psi: Wavefunction, seconds: float) -> Trial | None:
    module = fits.module
    module.use(psi)
    fits.start_anew()
    now, batch = (module.budget.spent, module.steps), _batch_for(cast(PairProduct, psi.core))
    end = training.TrialEnd(module, *now, seconds, _LEAST_TRIAL_STEPS, _TRIAL_STEPS)
    return end.run(fits, Walkers(batch, val_size=data.val_size))


def sample_seconds(module: "AutoVMC") -> float:
    """Forecast the time of a training sample from that of a linear solve, if the matrices fit."""
    n, device = module.lattice.n_sites, module.device
    if _BYTES_PER_PAIR * n**2 > table_bytes(device):
        return math.inf
    size = min(n, _TIMED_SITES)
    one = 1 + torch.eye(size, dtype=torch.float64, device=device)
    matrices = one.repeat(_TIMED_ENTRIES // size**2, 1, 1)
    times = []
    for _ in range(3):  # The first warms up.
        began = time.monotonic()
        torch.linalg.solve_ex(matrices, matrices)[0][0, 0].cpu()
        times.append((time.monotonic() - began) / len(matrices))
    return _SOLVES * min(times) * (n / size) ** 3
