"""Whether a budget goes to DMRG or to a lattice network: a short run of each, and a forecast."""

import dataclasses
import json
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.guided import GuidedState
from antn_lightning.ansatz.lattice_network import Design
from antn_lightning.ansatz.memory import work_bytes
from antn_lightning.ansatz.wavefunction import TREE_SITES, Wavefunction
from antn_lightning.errors import InputError, RunError
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.sectors import Sector
from antn_lightning.estimators.statistics import Estimate, shifted, with_error
from antn_lightning.files import write_atomically
from antn_lightning.formats import FORMAT_VERSION
from antn_lightning.formats.records import read_json
from antn_lightning.limits import machine_memory
from antn_lightning.mps.dmrg import DMRGResult
from antn_lightning.physics.cache import key_digest
from antn_lightning.progress import log, progress_bar
from antn_lightning.training.auto import design as designs
from antn_lightning.training.auto.descent import Descent
from antn_lightning.training.auto.plan import LARGEST_BOND, Planner
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner

_PROBE_SHARE, _TRIAL_SHARE = 0.04, 0.05  # of the budget
_MOST_TRIAL_STEPS, _LEAST_TRIAL_STEPS = 200, 24
# Width and depth, each from the number of samples that the budget would buy of the first.
_SIZES = {0: (16, 2), 200_000: (16, 3), 1_000_000: (24, 3), 3_000_000: (32, 3), 2e7: (48, 4)}
_LEAST_SAMPLES = 50_000
_LEAST_BATCH, _MOST_BATCH, _WANTED_STEPS = 128, 2048, 5000
_TIMED_SECONDS = 0.2
_BYTES_PER_PAIR = 2000  # of sites, which the guide's tables take, with room to spare
_LEAST_FALL = 2e-5  # of the energy, for DMRG's last doubling of the bond
_LEAST_WEIGHT = 0.3  # of the MPS at a momentum that was asked for


class Entry(NamedTuple):
    """The network before its trial, and the MPS that it has to beat unless it `is_needed`."""

    probe: DMRGResult
    settings: dict[str, Any]
    batch_size: int
    sample_seconds: float
    is_needed: bool


@dataclass(frozen=True)
class Race:
    """`like` gives the device and the precision. A lost race is recorded beside `dmrg_path`."""

    planner: Planner
    like: Wavefunction
    runner: SafeRunner
    dmrg_path: Path

    def earlier_loss(self) -> dict[str, Any] | None:
        """Return the trial that the network lost, if this very command was stopped after it."""
        with suppress(OSError, InputError):
            return read_json(self._record).get(self._digest)
        return None

    def entry(self) -> Entry | None:
        """Run a little DMRG, unless the network has no chance. For the first rank alone."""
        planner, hamiltonian = self.planner, self.planner.hamiltonian
        wanted = planner.ansatz.symmetry.set_by_hand().wanted(hamiltonian.lattice)
        momentum = [value for value in wanted if value is not None]
        is_small = not momentum and hamiltonian.n_sites <= TREE_SITES
        if is_small or not (planner.allows_race and self._fits):
            return None
        samples = planner.budget.seconds * ranks.count() / self._sample_seconds()
        if not momentum and samples < _LEAST_SAMPLES:
            return None
        seconds = _PROBE_SHARE * planner.budget.seconds
        log.info(f"{seconds:.0f} s of DMRG first, to choose between it and a lattice network")
        probe = planner.probe(seconds, self.dmrg_path)
        is_decided = samples < _LEAST_SAMPLES or self._is_decided(probe)
        if is_decided and not momentum:
            return None
        mps = BlockedMPS.from_mps(probe.mps, self.like.dtype)
        psi = LargeBondState(mps).to(self.like.device)
        size = _SIZES[max(least for least in _SIZES if least <= samples)]
        design, is_needed = designs.design_for(hamiltonian, probe.mps, psi, *size), False
        if momentum:
            if (own := designs.momentum_of(design, hamiltonian.lattice)) is None:
                return None
            if not Sector(own, 1).matches(momentum):
                wave = designs.wave_for(hamiltonian.lattice, np.divide(momentum, own).tolist())
                design = dataclasses.replace(design, wave=wave)
                is_needed = designs.weight_at(psi, hamiltonian.lattice, momentum) < _LEAST_WEIGHT
        if is_decided and not is_needed:
            return None
        samples *= math.prod(_SIZES[0]) / math.prod(size)
        batch_size = int(np.clip(samples / _WANTED_STEPS, _LEAST_BATCH, _MOST_BATCH))
        isometries = designs.isometries_of(hamiltonian, design)
        settings = {"design": dataclasses.asdict(design), "isometries": isometries}
        each = planner.budget.seconds * ranks.count() / samples
        return Entry(probe, settings, max(batch_size, 16 * ranks.count()), each, is_needed)

    def start(self, entry: Entry) -> Descent:
        """Return the untrained network, which is the same on all ranks."""
        planner = self.planner
        psi = GuidedState.from_settings(entry.settings, planner.hamiltonian.lattice, planner.seed)
        psi.to(self.like.device, self.like.dtype)
        operator = planner.hamiltonian.operator
        return Descent(psi, operator, entry.batch_size, planner.seed, self.runner)

    def trial(self, descent: Descent, probe: DMRGResult) -> dict[str, Any]:
        """Train for a moment, on all ranks, and return what result.json keeps of the race."""
        try:
            found = self._trial(descent, probe)
        except RunError:
            log.info("the lattice network does not train on this model. The rest goes to DMRG.")
            found = {"dmrg_energy": probe.energy, "network_wins": False}

        def recorded() -> dict[str, Any]:
            if not found["network_wins"]:
                record = {"format_version": FORMAT_VERSION, self._digest: found}
                write_atomically(self._record, json.dumps(record))
            return found

        return ranks.on_first_rank(recorded)

    def _trial(self, descent: Descent, probe: DMRGResult) -> dict[str, Any]:
        began, seconds = time.monotonic(), _TRIAL_SHARE * self.planner.budget.seconds
        device, done, is_measuring = self.like.device, 0.0, False
        with progress_bar("trial of a lattice network", 100, "%") as bar:
            while done < 1:
                if done > 0.8 and not is_measuring:
                    descent.moments.reset()
                    is_measuring = True
                descent.step(0.5 if is_measuring else 1)
                by_time = min(
                    (time.monotonic() - began) / seconds, descent.steps / _LEAST_TRIAL_STEPS
                )
                percent = int(100 * max(by_time, descent.steps / _MOST_TRIAL_STEPS))
                done = min(ranks.largest(percent, device), 100 if is_measuring else 99) / 100
                bar.update(round(100 * done) - bar.n)
        operator = self.planner.hamiltonian.operator
        found = shifted(descent.moments.estimate(descent.psi.dtype), operator.trace_mean)
        of_dmrg, of_network = forecasts(
            probe, found, operator.site_strength, self.planner.budget.dmrg_seconds
        )
        wins = found.mean + 2 * found.error < probe.energy and of_network < of_dmrg
        log.info(
            f"DMRG has {with_error(probe.energy)} at bond {probe.bond}, and the network {found} "
            f"after {descent.steps} steps. The rest goes to {'the network' if wins else 'DMRG'}."
        )
        return {
            "dmrg_energy": probe.energy,
            "dmrg_forecast": of_dmrg,
            "network_energy": found.mean,
            "network_energy_error": found.error,
            "network_forecast": of_network,
            "network_wins": wins,
        }

    @property
    def _record(self) -> Path:
        return self.dmrg_path.with_name("race.json")

    @property
    def _digest(self) -> str:
        planner = self.planner
        problem = planner.hamiltonian.operator.fingerprint, planner.ansatz, planner.budget.seconds
        return key_digest((*problem, planner.seed))

    @property
    def _fits(self) -> bool:
        device = self.like.device
        memory = machine_memory() / 2 if device.type == "cpu" else work_bytes(device)
        return _BYTES_PER_PAIR * self.like.n_sites**2 < memory

    def _is_decided(self, probe: DMRGResult) -> bool:
        """Whether DMRG has little left to gain, or an earlier command has chosen it."""
        size = abs(probe.energy - self.planner.hamiltonian.operator.trace_mean)
        is_far_on = probe.seconds > self.planner.budget.dmrg_seconds / 2
        return probe.converged or is_far_on or 0 < probe.last_fall < _LEAST_FALL * size

    def _sample_seconds(self) -> float:
        """Time the local energies of the smallest network. A GPU needs many for its pace."""
        hamiltonian, n = self.planner.hamiltonian, self.planner.hamiltonian.n_sites
        design = dataclasses.asdict(Design(*_SIZES[0], 0, 1, [0.0] * n, False, False))
        psi = GuidedState.from_settings({"design": design}, hamiltonian.lattice)
        psi.to(self.like.device, self.like.dtype)
        rng, rows, fastest = np.random.default_rng(0), 2, math.inf
        while True:
            x = torch.from_numpy(rng.integers(2, size=(rows, n))).to(psi.device)
            began = time.monotonic()
            local_values(psi, hamiltonian.operator, x).cpu()
            seconds = time.monotonic() - began
            fastest = min(fastest, seconds / rows)
            if rows >= _MOST_BATCH or rows > 2 and seconds > _TIMED_SECONDS:
                return fastest
            rows *= 4


def forecasts(
    probe: DMRGResult, trial: Estimate, site_strength: float, dmrg_seconds: float
) -> tuple[float, float]:
    """Return the energies that the whole budget is expected to buy: of DMRG, and of the network.

    A state's excess energy is about its variance over the energy of a local excitation, which
    places the ground state. Training removes 60% of the network's excess. Each doubling of the bond
    removes the same share as the last. Its cost grows from the last one's factor to five. The
    symmetry and the step remove most of the rest, but their gain does not grow with the lattice.
    """
    ground = min(trial.mean - trial.variance / (0.6 * site_strength), probe.energy)
    excess = probe.energy - ground
    share_left = float(np.clip(excess / (excess + probe.last_fall or 1), 0.6, 0.9))
    by_time = math.log(max(dmrg_seconds / probe.seconds, 1), math.sqrt(5 * probe.last_slowdown))
    excess *= share_left ** min(by_time, math.log2(LARGEST_BOND / probe.bond))
    excess -= min(0.8 * excess, 0.1 * site_strength)
    return ground + excess, ground + 0.4 * (trial.mean - ground)
