"""The stages of a lattice network: a short race against DMRG, and its training if it wins."""

import dataclasses
import math
import time
from contextlib import suppress
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from antn_lightning.amplitudes.base import SMALL_SITES
from antn_lightning.amplitudes.lattice_network import Design, LatticeNetwork
from antn_lightning.amplitudes.memory import work_bytes
from antn_lightning.errors import InputError, RunError
from antn_lightning.estimators.local_values import local_values
from antn_lightning.formats.records import read_json
from antn_lightning.limits import machine_memory
from antn_lightning.mps.dmrg import DMRGResult
from antn_lightning.physics.cache import key_digest
from antn_lightning.progress import log
from antn_lightning.samplers.guided import FEWEST_CANDIDATES
from antn_lightning.training.budget import design, dmrg, endings, planner
from antn_lightning.training.budget.data import BudgetDataModule
from antn_lightning.training.budget.fits import Deadline, Fits
from antn_lightning.training.budget.planner import Probe, Trial
from antn_lightning.training.data import SampleDataModule
from antn_lightning.training.identity import primitives
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.trainer import ranks
from antn_lightning.uncertainty import with_error

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

# For energies in units of the site strength. At twice this rate, the Ising model's fastest modes
# no longer settle. A tenth of the shift ends higher.
_OPTIMIZER = Optimizer("sr", lr=0.225, warmup_steps=4, clip=5.0, shift=1e-2)
_RATES = (0.4, 1), (1, 0.1)  # shares of the training's time, and the rate's factor there
# conf/auto.yaml's, which are meant for the Lanczos step's 300 steps and not for these thousands.
_STEP_HALVINGS = [180, 230, 260, 285]
# A trial needs the first to leave its random start, and shows nothing new after the second.
_LEAST_TRIAL_STEPS, _MOST_TRIAL_STEPS = 24, 200
_MEASURED_FROM, _MEASURING_RATE = 0.8, 0.5  # The trial's last steps give its energy.
_TIMED_SECONDS = 0.2  # long enough for the fixed cost of a call not to count
_BYTES_PER_PAIR = 2000  # of sites, which the guide's tables take, with room to spare


def allows_race(module: "AutoVMC") -> bool:
    """Tell whether the model suits a lattice network, and nothing set by hand asks for an MPS."""
    ansatz = module.ansatz
    return (
        ansatz.backbone != "none"
        and ansatz.bond_dim >= planner.LARGEST_BOND
        and ansatz.symmetry.group in ("auto", "none", "translation")
        and not ansatz.symmetry.has_flip
        and not module.space.local_checks
        and module.lattice.geometry != "graph"
        and module.lower is None
        and (module.lattice.n_sites > SMALL_SITES or bool(_momentum(module)))
    )


def optimizer_for(settings: Optimizer) -> Optimizer:
    """Return a lattice network's optimiser, scaled as the user has scaled the default one."""
    warmup = settings.warmup_steps or _OPTIMIZER.warmup_steps
    lr = _OPTIMIZER.lr * settings.lr / Optimizer.lr
    return dataclasses.replace(_OPTIMIZER, lr=lr, warmup_steps=warmup)


def enter(fits: Fits) -> None:
    """Measure what the planner needs before the first stage."""
    module, m = fits.module, fits.module.measured
    m.dmrg_seconds, m.n_ranks = module.budget.dmrg_seconds, ranks.count()
    m.mean_energy, m.site_strength = module.operator.trace_mean, module.operator.site_strength
    m.wants_momentum = bool(_momentum(module))
    if lost := ranks.on_first_rank(lambda: _lost_under_format_2(module)):
        module.start.summary["plan"] = {"race": lost}
    elif allows_race(module) and fits.max_steps != 0:
        each = ranks.on_first_rank(lambda: _sample_seconds(module))
        m.network_samples = module.budget.seconds * m.n_ranks / each


def probe(fits: Fits, data: BudgetDataModule) -> None:
    """Run a little DMRG. Unless that settles it, make a network in its sector, with its signs."""
    module, m, began = fits.module, fits.module.measured, time.monotonic()
    seconds = planner.PROBE_SHARE * module.budget.seconds
    log.info(f"{seconds:.0f} s of DMRG first, to choose between it and a lattice network")
    found = ranks.on_first_rank(lambda: dmrg.lowest(module, seconds))
    m.probe = Probe(*(getattr(found, name) for name in Probe._fields))
    m.probe_seconds = time.monotonic() - began
    width, depth, samples, m.batch_size = planner.network_size(m)
    psi, network = design.state_of(found.mps, module.psi), None
    if m.wants_momentum or not planner.dmrg_has_won(m):
        arguments = module.hamiltonian, psi, width, depth, _momentum(module)
        network, m.needs_network = ranks.on_first_rank(lambda: design.design_for(*arguments))
    if network is not None and (m.needs_network or not planner.dmrg_has_won(m)):
        m.has_network, m.sample_seconds = True, module.budget.seconds * m.n_ranks / samples
        psi = design.network_state(module.hamiltonian, network, module.seed, psi)
        if data.batch_size != BudgetDataModule().batch_size:
            m.batch_size = data.batch_size
        module.start.summary = _summary(module, found, network)
    module.use(psi)


def trial(fits: Fits, data: BudgetDataModule) -> None:
    """Train for a moment, and see whether the network is ahead."""
    module, m = fits.module, fits.module.measured
    assert m.probe is not None

    def progress() -> float:
        by_time = (module.budget.spent - m.began) / (planner.TRIAL_SHARE * module.budget.seconds)
        done = np.clip(by_time, module.steps / _MOST_TRIAL_STEPS, module.steps / _LEAST_TRIAL_STEPS)
        return done if ending.steps else min(done, 0.99)

    ending = _TrialEnd(progress, lambda done: _MEASURING_RATE if done > _MEASURED_FROM else 1)
    record: dict[str, Any] = {"dmrg_energy": m.probe.energy}
    try:
        cause = _fit(fits, data, ending)
        cause = "cap" if module.steps >= _MOST_TRIAL_STEPS else cause
        endings.ended(record, "trial", cause, f"{module.steps} steps")
    except RunError:
        if not module.update.has_failed:
            raise
        fits.to_device()
    if module.update.has_failed or not ending.steps:
        log.info("the lattice network does not train on this model. The rest goes to DMRG.")
    else:
        energy, error, variance = zip(*ending.steps, strict=True)
        m.trial = Trial(fmean(energy), math.hypot(*error) / len(error), fmean(variance))
        record["dmrg_forecast"], record["network_forecast"] = planner.forecasts(m)
        record |= {"network_energy": m.trial.energy, "network_energy_error": m.trial.error}
        log.info(
            f"DMRG has {with_error(m.probe.energy)} at bond {m.probe.bond}, and the network "
            f"{with_error(*m.trial[:2])} after {module.steps} steps. The rest goes to "
            f"{'the network' if planner.network_wins(m) else 'DMRG'}."
        )
    module.start.summary["plan"]["race"] = record | {"network_wins": planner.network_wins(m)}


def train(fits: Fits, data: BudgetDataModule) -> None:
    """Train up to the next projection, at a rate that falls to a tenth."""
    module, budget = fits.module, fits.module.budget
    end = 1.0 if "train" in module.measured.done else planner.PROJECT_AT

    def progress() -> float:
        return (1 - budget.left / budget.seconds) / planner.TRAINING_SHARE / end

    cause = _fit(fits, data, Deadline(progress, lambda done: float(np.interp(done * end, *_RATES))))
    if end == 1:
        endings.ended(module.start.summary["plan"], "training", cause, f"{module.steps} steps")
        # The guide follows no more, and the measurement needs even weights.
        sampler: Any = module.psi.sampler
        sampler.n_candidates = max(sampler.n_candidates, 2 * FEWEST_CANDIDATES)


class _TrialEnd(Deadline):
    """Keeps the energy, its error and the variance of each of the trial's last steps."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.steps: list[list[float]] = []

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *found: Any) -> None:
        if self.fraction_done > _MEASURED_FROM:
            self.steps.append([found[0][name] for name in ("energy", "energy_error", "variance")])
        super().on_train_batch_end(trainer, pl_module)


def _fit(fits: Fits, data: BudgetDataModule, deadline: Deadline) -> endings.Ending:
    def is_of_the_step(callback: Callback) -> bool:
        return getattr(callback, "steps", None) == _STEP_HALVINGS

    samples = SampleDataModule(fits.module.measured.batch_size, val_size=data.val_size)
    return fits.fit(samples, deadline, -1 if fits.max_steps else 0, is_of_the_step)


def _summary(module: "AutoVMC", found: DMRGResult, network: Design) -> dict[str, Any]:
    m = module.measured
    plan = dmrg.described(found) | {
        "lattice_network": {"width": network.width, "n_layers": network.depth},
        "batch_size": m.batch_size,
        "group_size": 1,
        "sector": [],
        "sample_seconds": m.sample_seconds,
    }
    log.info(
        f"a lattice network of {network.depth} layers of {network.width} channels, with "
        f"{plan['charge']}, on {m.batch_size} samples a step"
    )
    summary = ranks.on_first_rank(module.start_finder().references) | {"plan": plan}
    summary |= {} if m.needs_network else {"start_energy": found.energy}
    return primitives(summary | {"warnings": dmrg.sector_warnings(found, " in a new folder")})


def _momentum(module: "AutoVMC") -> list[complex]:
    wanted = module.ansatz.symmetry.set_by_hand().wanted(module.lattice)
    return [value for value in wanted if value is not None]


def _lost_under_format_2(module: "AutoVMC") -> dict[str, Any] | None:
    """Return the trial in race.json, if this very command was stopped after losing it."""
    key = module.operator.fingerprint, module.ansatz, module.budget.seconds, module.seed
    with suppress(OSError, InputError):
        return read_json(module.dmrg_path.with_name("race.json")).get(key_digest(key))
    return None


def _sample_seconds(module: "AutoVMC") -> float:
    """Time the smallest network's local energies, if it fits. A GPU needs many for its pace."""
    n, device = module.lattice.n_sites, module.device
    memory = machine_memory() / 2 if device.type == "cpu" else work_bytes(device)
    if memory < _BYTES_PER_PAIR * n**2:
        return math.inf
    smallest = Design(*planner.SIZES[0], 0, 1, [0.0] * n, False, False)
    psi = LatticeNetwork(module.lattice, smallest).to(device, module.psi.dtype)
    rng, rows, fastest = np.random.default_rng(0), 2, math.inf
    while True:
        x = torch.from_numpy(rng.integers(2, size=(rows, n))).to(device)
        began = time.monotonic()
        local_values(psi, module.operator, x).cpu()
        seconds = time.monotonic() - began
        fastest = min(fastest, seconds / rows)
        if rows >= planner.MOST_BATCH or rows > 2 and seconds > _TIMED_SECONDS:
            return fastest
        rows *= 4
