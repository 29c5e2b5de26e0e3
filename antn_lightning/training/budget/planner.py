"""Which stages a budget runs and what each may spend, as plain functions of measured numbers."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.samplers.pairs import PICKS

LARGEST_BOND, MOST_ELEMENTS = 2048, 16
# Shares of the budget, where a lattice network is tried. The measurement gets what training leaves.
PROBE_SHARE, TRIAL_SHARE, TRAINING_SHARE, _SURVEY_SHARE = 0.04, 0.05, 0.87, 0.015
_SYMMETRY_SHARE, POOL_SHARE = 0.1, 0.25  # of the time that DMRG leaves
# The samples that the measurement must afford for a useful error bar: before the step, and after.
_LEAST_SAMPLES, _LEAST_STEPPED_SAMPLES = 2000, 300
_LEAST_STEP_SECONDS = 15.0  # In less, the step's training would take the measurement's time.
# A lattice network is projected at this point of its training if that leaves time for this many
# steps, and otherwise at its end.
PROJECT_AT, _PROJECTED_STEPS = 0.35, 200

# A lattice network's width and depth, each from the number of samples that the budget would buy
# of the first. With fewer than the least, it would get under 400 steps.
SIZES = {0: (16, 2), 200_000: (16, 3), 1_000_000: (24, 3), 3_000_000: (32, 3), 2e7: (48, 4)}
_LEAST_NETWORK_SAMPLES = 50_000
_LEAST_BATCH, MOST_BATCH, _WANTED_STEPS = 128, 2048, 5000
_LEAST_FALL = 2e-5  # of the energy, for DMRG's last doubling of the bond: below it, DMRG has won


class Probe(NamedTuple):
    """What the first seconds of DMRG reached. The names are those of `DMRGResult`."""

    energy: float
    bond: int
    seconds: float
    last_fall: float
    last_slowdown: float
    converged: bool


class Trial(NamedTuple):
    """The energy of a lattice network at the end of its trial."""

    energy: float
    error: float
    variance: float


@dataclass
class Measured:
    """All that steers a budget. Each stage adds to it, and checkpoints keep it.

    Attributes:
        done: The stages that have ended.
        began: The time spent when the present stage began.
        dmrg_seconds: DMRG's share of the budget, when the race was run.
        mean_energy, site_strength: The Hamiltonian's constant and its unit.
        network_samples: What the budget would buy of the smallest lattice network, or 0 if the
            model or the settings rule one out.
        wants_momentum: Whether the user has chosen one.
        probe_seconds: The part of the budget that went to the probe.
        has_network: Whether the probe has made a lattice network.
        needs_network: Whether the MPS lacks the chosen momentum, so that there is no trial.
        trial: None until it has ended, and if the network did not train.
        energy: The exact energy of the MPS, with any penalty for parity checks.
        may_step: Whether the settings allow a Lanczos step.
        seconds_left: When the last projection began.
        lacks_projection: Whether time was too short to find or to afford any.
        sample_seconds, pair_seconds: The time of a sample on one rank, before the step and after.
    """

    done: list[str] = field(default_factory=list)
    began: float = 0.0
    dmrg_seconds: float = 0.0
    mean_energy: float = 0.0
    site_strength: float = 1.0
    n_ranks: int = 1
    network_samples: float = 0.0
    wants_momentum: bool = False
    probe: Probe | None = None
    probe_seconds: float = 0.0
    has_network: bool = False
    needs_network: bool = False
    batch_size: int = 0
    trial: Trial | None = None
    energy: float | None = None
    is_exact: bool = False
    may_step: bool = False
    seconds_left: float = 0.0
    lacks_projection: bool = False
    sample_seconds: float = 1.0
    pair_seconds: float | None = None

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Measured":
        """Undo `dataclasses.asdict`, after JSON."""
        tuples: dict[str, Any] = {"probe": Probe, "trial": Trial}
        return cls(**values | {k: kind(*values[k]) for k, kind in tuples.items() if values.get(k)})


def stages(m: Measured) -> list[str]:
    """Return all stages of the run. Those after the next one may change with what it measures."""
    races = m.network_samples > (0 if m.wants_momentum else _LEAST_NETWORK_SAMPLES)
    race = ["probe"] * races + ["trial"] * (m.has_network and not m.needs_network)
    if network_wins(m):
        return [*race, "train", "project", "train", "project", "measure"]
    return [*race, "dmrg", "project", *["step"] * (not why_no_step(m)), "measure"]


def dmrg_has_won(m: Measured) -> bool:
    """Tell after the probe that DMRG has little left to gain, or that an earlier run chose it."""
    assert m.probe is not None
    probe, size = m.probe, abs(m.probe.energy - m.mean_energy)
    is_spent = probe.converged or 0 < probe.last_fall < _LEAST_FALL * size
    is_far_on = probe.seconds > m.dmrg_seconds / 2
    return is_spent or is_far_on or m.network_samples <= _LEAST_NETWORK_SAMPLES


def network_wins(m: Measured) -> bool:
    """A trial must end two errors below the probe, and have the lower forecast."""
    if m.probe is None or m.trial is None:
        return m.needs_network
    of_dmrg, of_network = forecasts(m)
    return m.trial.energy + 2 * m.trial.error < m.probe.energy and of_network < of_dmrg


# The rules of thumb of `forecasts`, from races on square, triangular and Ising lattices.
_EXCITATION = 0.6  # A local excitation costs about this many site strengths.
_LEFT_BY_TRAINING = 0.4  # of the network's excess energy
_LEFT_BY_DOUBLING = 0.6, 0.9  # of DMRG's: the least and the most
_LATE_SLOWDOWN = 5  # The cost of a doubling grows from the last one's factor to this.
# The projection and the step remove this share of DMRG's excess, but no more than this many site
# strengths, since their gain does not grow with the lattice.
_STEP_SHARE, _MOST_STEP_GAIN = 0.8, 0.1


def forecasts(m: Measured) -> tuple[float, float]:
    """Return the energies that the whole budget is expected to buy: of DMRG, and of the network.

    A state's excess energy is about its variance over the energy of a local excitation, which
    places the ground state. Each doubling of the bond removes the same share of it as the last.
    """
    probe, trial = m.probe, m.trial
    assert probe is not None and trial is not None
    ground = min(trial.energy - trial.variance / (_EXCITATION * m.site_strength), probe.energy)
    excess = probe.energy - ground
    left = float(np.clip(excess / (excess + probe.last_fall or 1), *_LEFT_BY_DOUBLING))
    slowdown = math.sqrt(_LATE_SLOWDOWN * probe.last_slowdown)
    by_time = math.log(max(m.dmrg_seconds / probe.seconds, 1), slowdown)
    excess *= left ** min(by_time, math.log2(LARGEST_BOND / probe.bond))
    excess -= min(_STEP_SHARE * excess, _MOST_STEP_GAIN * m.site_strength)
    return ground + excess, ground + _LEFT_BY_TRAINING * (trial.energy - ground)


def network_size(m: Measured) -> tuple[int, int, float, int]:
    """Return a lattice network's width and depth, the samples that it gets, and its batch."""
    width, depth = SIZES[max(least for least in SIZES if least <= m.network_samples)]
    samples = m.network_samples * math.prod(SIZES[0]) / (width * depth)
    batch_size = int(np.clip(samples / _WANTED_STEPS, _LEAST_BATCH, MOST_BATCH))
    return width, depth, samples, max(batch_size, _LEAST_BATCH // 8 * m.n_ranks)


class Allowance(NamedTuple):
    """The time for choosing a projection; and the time that must then afford so many samples.

    An MPS gains most from the first few elements, far more than few samples add to its error bar.
    So with `is_for_mps` only the largest group needs them all, and a smaller one its share.
    """

    choosing_seconds: float
    seconds: float
    n_samples: int
    is_for_mps: bool = False

    def most_elements(self, sample_seconds: float) -> int:
        """Return the largest group, given the time of an unprojected sample."""
        most = min(self.seconds / sample_seconds / self.n_samples, MOST_ELEMENTS)
        return int(math.sqrt(most * MOST_ELEMENTS) if self.is_for_mps else most)


def allowance(m: Measured, budget: float) -> Allowance:
    """Return what the next projection may cost: in the training left, or in the measurement."""
    if not network_wins(m):
        choosing = _SYMMETRY_SHARE * m.seconds_left
        return Allowance(choosing, _measuring_seconds(m), _LEAST_SAMPLES, is_for_mps=True)
    choosing, measuring = _SURVEY_SHARE * budget, (1 - TRAINING_SHARE) * budget
    if "project" in m.done:
        return Allowance(choosing, measuring * m.n_ranks, _LEAST_SAMPLES)
    training = (m.seconds_left - measuring) * m.n_ranks
    return Allowance(choosing, training, _PROJECTED_STEPS * m.batch_size)


def why_no_step(m: Measured) -> str | None:
    """Return what rules out the Lanczos step, if anything does."""
    if network_wins(m):
        return "only an MPS takes one"
    if not m.may_step:
        return "ansatz.backbone is none, or trainer.max_steps is 0"
    if m.is_exact:
        return "the state is an eigenstate already"
    if m.lacks_projection:
        return "the time is too short even for a projection, which gains more"
    samples = _measuring_seconds(m) / m.sample_seconds / (1 + PICKS)
    if samples <= _LEAST_STEPPED_SAMPLES or m.seconds_left <= _LEAST_STEP_SECONDS:
        return "the time is too short to train and to measure it"
    return None


def _measuring_seconds(m: Measured) -> float:
    """Return the time, over all ranks, that the projection and any pool leave."""
    has_pool = m.may_step and m.seconds_left > _LEAST_STEP_SECONDS
    return (1 - _SYMMETRY_SHARE - POOL_SHARE * has_pool) * m.seconds_left * m.n_ranks
