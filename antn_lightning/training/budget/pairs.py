"""The stages of a pair product: a race of mean-field starts, and the training of the winner."""

import math
import time
from functools import partial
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
from antn_lightning.training.budget.lanczos import lowest, sampled_powers
from antn_lightning.training.budget.pair_design import Freedom, n_free, pair_product
from antn_lightning.training.budget.planner import Trial
from antn_lightning.training.diagnosis import History
from antn_lightning.training.trainer import ranks
from antn_lightning.training.walkers import Walkers
from antn_lightning.uncertainty import with_error
from antn_lightning.wavefunction import Wavefunction

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

# A start is judged untrained on this many spins, which give its energy to 0.4% or better.
_SCREENED_SPINS, _FEWEST_SCREENED, _SCREENING_SWEEPS = (2**13, 2**18), 16, 4
_SCREENING_SHARE, _SCREENING_COST = 0.25, 3  # of the race's time; and in samples of training
_STEPPED_SHARE = 0.004  # of the budget, for each finalist's energy after a step
_SINGLET_FINALISTS = 3
_SWEEPS = 32  # for the samples of a state that is saved before its sampler has been chosen
_TRIAL_STEPS, _LEAST_TRIAL_STEPS = 60, 10
# From the least to the most. A period of 12 frees every lattice of up to 12 cells a side entirely.
_FREEDOMS = [Freedom(*f) for f in ((1, 13), (2, 13), (2, 29), (2, 60), (4, 60), (12, 60))]
# A batch holds this many samples for each free weight. With fewer, the natural gradient fits their
# noise, and the energy rises. The freedom is the most that leaves this many steps.
_SAMPLES_PER_WEIGHT, _LEAST_STEPS = 2, 200
_TIMED_SITES, _TIMED_ENTRIES, _SOLVES = 256, 2**20, 3  # A sample costs about this many solves.
_BYTES_PER_PAIR = 1000  # of sites, with room to spare
_LEAST_BATCH, _TRIAL_BATCH, _MOST_BATCH, _WANTED_STEPS = 128, 256, 2048, 600


def race(fits: Fits, data: BudgetDataModule) -> None:
    """Judge every start as it is. Train the best few for a moment, while one may win."""
    module, m = fits.module, fits.module.measured
    seconds = planner.PAIRS_SHARE * module.budget.seconds
    fields = ranks.on_first_rank(lambda: mean_fields(module.hamiltonian, m.n_down))
    trials = ranks.on_first_rank(lambda: _screened(module, fields, _SCREENING_SHARE * seconds))
    record = module.start.summary["plan"]["race"]
    record["mean_fields"] = [
        {"start": str(fields[k]), "energy": t.energy} for k, t in trials.items()
    ]
    if not trials:
        raise RunError("no mean-field start has a finite energy. Set ansatz.prior to mps.")
    finalists, states, hopes = _finalists(m, fields, trials), {}, {}
    seconds, began = (1 - _SCREENING_SHARE) * seconds, time.monotonic()
    singlet_kinds = {_kind(fields[k]) for k in finalists if fields[k].order is None}
    log.info(f"{len(trials)} mean-field starts, of which up to {len(finalists)} train briefly")
    for place, k in enumerate(finalists):
        left = seconds - (time.monotonic() - began)
        states[k] = _state(module, fields[k], _FREEDOMS[:2], _TRIAL_BATCH)
        trials[k] = _trial(fits, data, states[k], left / (len(finalists) - place)) or trials[k]
        stepped = ranks.on_first_rank(partial(_after_one_step, module, trials[k]))
        log.info(f"{fields[k]}: {with_error(*trials[k][:2])}, and {with_error(*stepped)} stepped")
        hopes[k] = planner.after_steps(trials[k], *stepped)
        m.mean_field = min(hopes, key=hopes.__getitem__)
        m.pairs = trials[m.mean_field]
        is_late = ranks.largest(time.monotonic() - began > seconds, module.device)
        singlet_kinds.discard(_kind(fields[k]))  # One says little about the other.
        if is_late or not singlet_kinds and not planner.pairs_may_win(m):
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
    if module.steps == m.first_step:  # The other starts' energies say nothing of this one's fall.
        module.history = History()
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
    """Return the energy of each start that there is time for. Their kinds take turns."""
    places = _places(fields)
    count, found = _n_screened(module, seconds / len(fields)), {}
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


def _n_screened(module: "AutoVMC", seconds: float) -> int:
    """Return how many samples judge a start in about this time."""
    m, n = module.measured, module.lattice.n_sites
    samples = m.pair_samples / m.n_ranks * seconds / module.budget.seconds / _SCREENING_COST
    least, most = (max(spins // n, _FEWEST_SCREENED) for spins in _SCREENED_SPINS)
    return int(np.clip(samples, least, most))


def _finalists(m: planner.Measured, fields: list[MeanField], trials: dict[int, Trial]) -> list[int]:
    """Return the best few singlets of both kinds and the best of each order, if training could put
    them first. The kinds take turns."""
    chosen: list[int] = []
    for k in sorted(trials, key=lambda k: trials[k].energy):
        like_it = sum(_kind(fields[other]) == _kind(fields[k]) for other in chosen)
        has_room = like_it < (_SINGLET_FINALISTS if fields[k].order is None else 1)
        if not chosen or has_room and planner.ground_below(m, trials[k]) < trials[chosen[0]].energy:
            chosen.append(k)
    places = dict(zip(chosen, _places([fields[k] for k in chosen]), strict=True))
    return sorted(chosen, key=places.__getitem__)


def _places(fields: list[MeanField]) -> list[int]:
    """Return each one's place among those of its kind."""
    kinds = list(map(_kind, fields))
    return [kinds[:k].count(kind) for k, kind in enumerate(kinds)]


def _kind(field: MeanField) -> bytes:
    return (
        bytes(field.has_dimers) if field.order is None else np.angle(field.order).round(3).tobytes()
    )


def _trial(fits: Fits, data: BudgetDataModule, psi: Wavefunction, seconds: float) -> Trial | None:
    module = fits.module
    module.use(psi)
    fits.start_anew()
    now, batch = (module.budget.spent, module.steps), _batch_for(cast(PairProduct, psi.core))
    end = training.TrialEnd(module, *now, seconds, _LEAST_TRIAL_STEPS, _TRIAL_STEPS)
    return end.run(fits, Walkers(batch, val_size=data.val_size))


def _after_one_step(module: "AutoVMC", trial: Trial) -> tuple[float, float]:
    """Return that energy and its error. A spin liquid gains more from a step than a valence-bond
    state, so it may win from behind."""
    core, key = cast(PairProduct, module.psi.core), (module.seed, Stream.START, module.steps)
    phi = Lanczos(core, module.operator, [1, 0], trial.energy, module.unit)
    sampler = SiteBySite(module.operator, n_sweeps=_SCREENING_SWEEPS).to(core.device)
    count = max(_n_screened(module, _STEPPED_SHARE * module.budget.seconds), _LEAST_BATCH)
    values = sampled_powers(Wavefunction(phi, sampler), key, range(count)).cpu()
    if not values.isfinite().all():
        return math.inf, 0.0
    _, mean, error = lowest(values)
    return trial.energy + module.unit * mean, module.unit * error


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
