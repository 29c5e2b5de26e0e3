"""Which stages a budget runs and what each may spend, as plain functions of measured numbers."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.limits import MAX_GROUP_ORDER
from antn_lightning.samplers.pairs import PICKS

# Shares of the budget, where there is a race. The measurement gets what training leaves.
_PROBE_SHARE, TRIAL_SHARE, TRAINING_SHARE, _SURVEY_SHARE = 0.04, 0.05, 0.87, 0.015
_LONG_BUDGET = 1800.0  # Past these seconds, the probe grows only as the root of the budget.
# Devices that are this many times as fast as DMRG's cores leave it this much of its time.
_FAST_DEVICES, _DMRG_BESIDE_THEM = 2.0, 0.5
_SYMMETRY_SHARE, POOL_SHARE = 0.1, 0.25  # of the time that DMRG leaves
# The samples that the measurement must afford for a useful error bar: before the step, and after.
_LEAST_SAMPLES, _LEAST_STEPPED_SAMPLES = 2000, 300
_FULL_GROUP = 16  # the projection of an MPS that needs all of the first
_LEAST_STEP_SECONDS = 15.0  # In less, the step's training would take the measurement's time.
# A lattice network is projected at this point of its training if that leaves time for this many
# steps, and otherwise at its end.
PROJECT_AT, _PROJECTED_STEPS = 0.35, 200

# A lattice network's width and depth, each from the number of samples that the budget would buy
# of the first. With fewer than the least, it would get under 400 steps. Past the last, each
# eightfold adds a layer and sixteen channels.
SIZES = {0: (16, 2), 200_000: (16, 3), 1_000_000: (24, 3), 3_000_000: (32, 3), 2e7: (48, 4)}
_LEAST_NETWORK_SAMPLES = 50_000
_LEAST_BATCH, _WANTED_STEPS, MOST_TRIAL_STEPS = 128, 5000, 200
# The natural gradient of a batch B takes about the first times B^3 operations, and the second times
# B^2 bytes. Any machine affords the third.
_SOLVE_OPERATIONS, _SOLVE_BYTES, USUAL_BATCH = 16, 80, 2048
# Where a pair product will pass the probe, only a network that would get this many has a chance.
_LEAST_SAMPLES_AGAINST_PAIRS = 2e7

PAIRS_SHARE, _LEAST_PAIR_SAMPLES = 0.2, 5000  # of the budget, for its race; and in the budget
# Of the time left to each: a pair product's training, that after its projection, and the fit of its
# Lanczos steps.
PAIRS_TRAINING_SHARE, VARIATION_SHARE, FITTING_SHARE = 0.45, 0.25, 0.12
_LEAST_VARIED_STEPS = 8  # After a projection, ten steps bring most of the gain.
_LEAST_FALL = 2e-5  # of the energy, for DMRG's last doubling of the bond: below it, DMRG has won

BELOW_NOISE = "it would gain less than its error bar, so DMRG has had its time"


class Probe(NamedTuple):
    """What the first seconds of DMRG reached. The names are those of `DMRGResult`."""

    energy: float
    bond: int
    seconds: float
    last_fall: float
    last_slowdown: float
    converged: bool


class Trial(NamedTuple):
    """The energy of a lattice network or a pair product at the end of its trial, and how far it has
    fallen since the middle."""

    energy: float
    error: float
    variance: float
    fall: float = 0.0


@dataclass
class Measured:
    """All that steers a budget. Each stage adds to it, and checkpoints keep it.

    Attributes:
        done: The stages that have ended.
        began, first_step: The time spent and the steps taken when the present stage began.
        prior: The user's choice, or auto.
        seconds, dmrg_seconds: The budget and DMRG's share of it, when the race was run.
        product_rate, host_rate: The operations a second of one rank's device, and of DMRG's cores.
        device_bytes: The memory that a state's tables may take on that device.
        mean_energy, site_strength: The Hamiltonian's constant and its unit.
        network_samples, pair_samples: What the budget would buy of the smallest lattice network
            and of a pair product, or 0 if the model or the settings rule it out.
        wants_momentum: Whether the user has chosen one.
        probe_seconds: The part of the budget that went to the probe.
        largest_bond: The bond that DMRG's memory would hold.
        n_down: The charge of the probe's state.
        has_pairs, has_network: Whether the probe has left each a chance.
        design: That of the lattice network.
        needs_network: Whether the user has asked for one, or for a momentum that the MPS lacks.
        pairs, mean_field: The best trial of a pair product, and the place of its start.
        trial: None until it has ended, and if the network did not train.
        energy: The exact energy of the MPS, with any penalty for parity checks.
        may_step: Whether the settings allow a Lanczos step.
        sweeps_on: Whether DMRG has had the later stages' time too, as it gains more than they.
        seconds_left: When the last projection began.
        lacks_projection: Whether time was too short to find or to afford any.
        sample_seconds, pair_seconds: The time of a sample on one rank, before the step and after.
        draw_seconds, step_seconds: For a pair product, that of drawing a sample, and that of its
            energy after 0, 1 and 2 plain Lanczos steps.
        n_steps: How many of those it takes.
        training_seconds: For a pair product, the time of an optimiser step on the least batch.
        has_variation: Whether it trains again after its projection.
    """

    done: list[str] = field(default_factory=list)
    began: float = 0.0
    first_step: int = 0
    prior: str = "auto"
    seconds: float = 0.0
    dmrg_seconds: float = 0.0
    mean_energy: float = 0.0
    site_strength: float = 1.0
    n_ranks: int = 1
    product_rate: float = 0.0
    host_rate: float = 0.0
    device_bytes: float = 0.0
    network_samples: float = 0.0
    pair_samples: float = 0.0
    wants_momentum: bool = False
    probe: Probe | None = None
    probe_seconds: float = 0.0
    largest_bond: float = math.inf
    n_down: int = 0
    has_pairs: bool = False
    pairs: Trial | None = None
    mean_field: int = 0
    has_network: bool = False
    design: dict[str, Any] | None = None
    needs_network: bool = False
    batch_size: int = 0
    trial: Trial | None = None
    energy: float | None = None
    is_exact: bool = False
    may_step: bool = False
    sweeps_on: bool = False
    seconds_left: float = 0.0
    lacks_projection: bool = False
    sample_seconds: float = 1.0
    pair_seconds: float | None = None
    draw_seconds: float = 0.0
    step_seconds: list[float] = field(default_factory=list)
    n_steps: int = 0
    training_seconds: float = 0.0
    has_variation: bool = False

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Measured":
        """Undo `dataclasses.asdict`, after JSON."""
        tuples: dict[str, Any] = {"probe": Probe, "trial": Trial, "pairs": Trial}
        return cls(**values | {k: kind(*values[k]) for k, kind in tuples.items() if values.get(k)})


def stages(m: Measured) -> list[str]:
    """Return all stages of the run. Those after the next one may change with what it measures."""
    races = m.network_samples > (0 if m.wants_momentum else _LEAST_NETWORK_SAMPLES)
    races |= m.pair_samples > _LEAST_PAIR_SAMPLES or m.prior in ("pairs", "none")
    has_trial = m.has_network and not m.needs_network
    if m.probe and forecasts(replace(m, trial=None)).get("pairs", math.inf) < m.probe.energy:
        has_trial &= m.network_samples > _LEAST_SAMPLES_AGAINST_PAIRS
    race = ["probe"] * races + ["mean fields"] * m.has_pairs + ["trial"] * has_trial
    has_step = not why_no_step(m)
    rest = {
        "mps": ["dmrg", "project", *["step"] * has_step],
        "pairs": ["free", "project", *["vary"] * m.has_variation, *["lanczos"] * has_step],
        "none": ["train", "project", "train", "project"],
    }
    return [*race, *rest[winner(m)], "measure"]


def next_stage(m: Measured) -> str:
    """Return the first stage that has not ended."""
    return stages(m)[len(m.done)]


def dmrg_factor(m: Measured) -> float:
    """Return what DMRG keeps of its share. All devices wait for it."""
    is_dear = m.n_ranks * m.product_rate > _FAST_DEVICES * m.host_rate
    return _DMRG_BESIDE_THEM if is_dear else 1.0


def probe_seconds(budget: float) -> float:
    return _PROBE_SHARE * min(budget, math.sqrt(budget * _LONG_BUDGET))


def dmrg_has_won(m: Measured) -> bool:
    """Tell after the probe that DMRG has little left to gain, or has had to use most of its time.

    The time of a cached state does not count: that it exists says nothing of its rivals.
    """
    assert m.probe is not None
    probe, size = m.probe, abs(m.probe.energy - m.mean_energy)
    is_spent = probe.converged or 0 < probe.last_fall < _LEAST_FALL * size
    return is_spent or m.probe_seconds > m.dmrg_seconds / 2


def tries_pairs(m: Measured) -> bool:
    return m.prior == "pairs" or m.pair_samples > _LEAST_PAIR_SAMPLES and not dmrg_has_won(m)


def tries_network(m: Measured) -> bool:
    return m.prior == "none" or m.network_samples > _LEAST_NETWORK_SAMPLES and not dmrg_has_won(m)


def winner(m: Measured) -> str:
    """Return the prior with the lowest forecast: mps, pairs, or none for the lattice network.

    A network's trial must also end two errors below the probe.
    """
    if m.needs_network or m.prior == "pairs" and m.has_pairs:
        return "none" if m.needs_network else "pairs"
    found = forecasts(m)
    if m.trial and m.probe and not m.trial.energy + 2 * m.trial.error < m.probe.energy:
        del found["none"]
    return min(found, key=found.__getitem__, default="mps")


def pairs_may_win(m: Measured, stepped: float) -> bool:
    """Tell from the best trial so far, and its energy after steps, whether to try other starts."""
    found = forecasts(m, _LEFT_BY_ANOTHER_START)
    is_ahead = found.get("pairs", math.inf) < found.get("mps", math.inf)
    return m.prior == "pairs" or is_ahead or m.probe is not None and stepped < m.probe.energy


# The rules of thumb of `forecasts`, from races on square, triangular and Ising lattices.
_EXCITATION = 0.6  # A local excitation costs about this many site strengths.
_LEFT_BY_TRAINING = 0.4  # of the network's excess energy, each time its samples grow as they do
_TRAINING_OVER_TRIAL = TRAINING_SHARE / TRIAL_SHARE  # from a trial that has had its time
_LEFT_BY_DOUBLING = 0.6, 0.9  # of DMRG's: the least and the most
_LATE_SLOWDOWN = 5  # The cost of a doubling grows from the last one's factor to this.
# The projection and the step remove this share of DMRG's excess, but no more than this many site
# strengths, since their gain does not grow with the lattice.
_STEP_SHARE, _MOST_STEP_GAIN = 0.8, 0.1
# Of a pair product's excess: the least that another start leaves, and what training does.
_LEFT_BY_ANOTHER_START, _LEFT_BY_FREEING = 0.5, 0.9
# A valence-bond state settles slowly, by this share of its trial's fall. That counts only against a
# DMRG that still falls too.
_LATER_FALL = 0.6
_LAG_OF_A_KIND = 0.4  # of a step's gain: about how far good starts of one kind end apart
# A plain Lanczos step gains this share of what it would if all excitations had one energy. A second
# adds this share of the first's gain, and leaves an error of this many spreads over the root of the
# number of samples. These hold on the square and kagome lattices.
_FIRST_STEP, _SECOND_STEP, _STEPPED_NOISE = 0.8, 0.25, 0.6
_MOST_BY_STEPS = 0.92  # of the excess: what both steps remove on a small lattice
_PROJECTION_GAIN = 0.06  # that is left after the steps, as a share of the first one's
# So many elements halve the excess and the variance of an MPS, and must gain so many errors.
_USUAL_GROUP, _LEFT_BY_PROJECTION, _ERRORS_GAINED = 4, 0.5, 2
_LEAST_FOR_STEPS = 300, 3000  # samples for one and for two, of which the fit gets its share


def excess_of(variance: float, site_strength: float) -> float:
    """A state's excess energy is about its variance over the energy of a local excitation."""
    return variance / (_EXCITATION * site_strength or 1)


def ground_below(m: Measured, trial: Trial) -> float:
    return trial.energy - excess_of(trial.variance, m.site_strength)


def step_gain(m: Measured, variance: float) -> float:
    """Return what one plain Lanczos step is expected to gain."""
    half = _EXCITATION * m.site_strength / 2
    return _FIRST_STEP * (math.sqrt(variance + half**2) - half)


def after_steps(trial: Trial, stepped: float, error: float, is_real: bool) -> float:
    """Return the energy that the steps should leave, given that after one.

    Its error counts against it, or the noisiest start would win by luck. A complex state costs four
    times as much, and often cannot afford the second step.
    """
    return stepped + 2 * error - is_real * _SECOND_STEP * (trial.energy - stepped)


def may_catch_up(m: Measured, untrained: Trial, lag: float) -> bool:
    """Tell whether a start is worth a trial, if the best of its kind so far lags by this."""
    assert m.pairs is not None
    has_room = ground_below(m, untrained) < m.pairs.energy
    return has_room and lag <= _LAG_OF_A_KIND * step_gain(m, m.pairs.variance)


def forecasts(m: Measured, left_of_pairs: float = _LEFT_BY_FREEING) -> dict[str, float]:
    """Return the energy that the whole budget is expected to buy, for each prior that has run.

    The trial with the least variance places the ground state. Each doubling of DMRG's bond removes
    the same share of its excess as the last.
    """
    trials = [trial for trial in (m.pairs, m.trial) if trial and math.isfinite(trial.energy)]
    if (probe := m.probe) is None or not trials:
        return {}
    ground = min(ground_below(m, min(trials, key=lambda trial: trial.variance)), probe.energy)
    excess = probe.energy - ground
    left = float(np.clip(excess / (excess + probe.last_fall or 1), *_LEFT_BY_DOUBLING))
    slowdown = math.sqrt(_LATE_SLOWDOWN * probe.last_slowdown)
    by_time = math.log(max(m.dmrg_seconds / probe.seconds, 1), slowdown)
    excess *= left ** min(by_time, math.log2(max(m.largest_bond / probe.bond, 1)))
    found = {"mps": ground + excess - min(_STEP_SHARE * excess, _MOST_STEP_GAIN * m.site_strength)}
    if m.pairs in trials:
        excess = left_of_pairs * (m.pairs.energy - ground)
        gain = (1 + _SECOND_STEP) * step_gain(m, left_of_pairs * m.pairs.variance)
        found["pairs"] = ground + excess - min(gain, _MOST_BY_STEPS * excess)
        found["pairs"] -= min(_LATER_FALL * m.pairs.fall, probe.last_fall)
    if m.trial in trials:
        samples, batch = network_size(m)[2:]
        growth = max(TRAINING_SHARE * samples / batch / MOST_TRIAL_STEPS, _TRAINING_OVER_TRIAL)
        left = _LEFT_BY_TRAINING ** math.log(growth, _TRAINING_OVER_TRIAL)
        found["none"] = ground + left * (m.trial.energy - ground)
    return found


def sampling_pays(m: Measured, variance: float, sample_seconds: float) -> bool:
    """Tell whether a projection of the MPS would gain more than the error of its measurement."""
    n_samples = (1 - _SYMMETRY_SHARE) * m.seconds_left * m.n_ranks / sample_seconds / _USUAL_GROUP
    gain = _LEFT_BY_PROJECTION * excess_of(variance, m.site_strength)
    return gain**2 * n_samples > _ERRORS_GAINED**2 * _LEFT_BY_PROJECTION * variance


def lanczos_steps(m: Measured) -> int:
    """Return the most plain steps that can be measured. The second must gain three errors."""
    assert m.pairs is not None
    gain = _SECOND_STEP * step_gain(m, m.pairs.variance)
    if _lanczos_samples(m, 2) > _LEAST_FOR_STEPS[1] and 3 * _lanczos_error(m, 2) < gain:
        return 2
    return int(_lanczos_samples(m, 1) > _LEAST_FOR_STEPS[0])


def most_pair_images(m: Measured) -> int:
    """Return the largest group whose gain is still worth three errors of the measurement."""
    assert m.pairs is not None
    gain = _PROJECTION_GAIN * step_gain(m, m.pairs.variance)
    worth = (gain / max(3 * _lanczos_error(m, m.n_steps), 1e-300)) ** 2
    affordable = _lanczos_samples(m, m.n_steps) / _LEAST_SAMPLES
    return max(int(min(worth, affordable, MAX_GROUP_ORDER)), 1)


def affords_variation(m: Measured, n_images: int) -> bool:
    """Tell whether a pair product can train again, once it is projected on so many elements."""
    needed = _LEAST_VARIED_STEPS * n_images * m.training_seconds
    return n_images > 1 and 0 < needed < VARIATION_SHARE * m.seconds_left


def _lanczos_samples(m: Measured, n_steps: int) -> float:
    seconds = (1 - FITTING_SHARE) * m.seconds_left * m.n_ranks
    return seconds / (m.draw_seconds + m.step_seconds[n_steps])


def _lanczos_error(m: Measured, n_steps: int) -> float:
    assert m.pairs is not None
    return _STEPPED_NOISE * math.sqrt(m.pairs.variance / _lanczos_samples(m, n_steps))


def largest_batch(m: Measured, step_seconds: float) -> int:
    """Return the most samples whose natural gradient fits the memory, and half of a step's time."""
    by_time = (m.product_rate * step_seconds / 2 / _SOLVE_OPERATIONS) ** (1 / 3)
    return max(int(min(by_time, math.sqrt(m.device_bytes / _SOLVE_BYTES))), USUAL_BATCH)


def network_size(m: Measured) -> tuple[int, int, float, int]:
    """Return a lattice network's width and depth, the samples that it gets, and its batch."""
    width, depth = SIZES[max(least for least in SIZES if least <= m.network_samples)]
    beyond = int(math.log(max(m.network_samples / max(SIZES), 1), 8))
    width, depth = width + 16 * beyond, depth + beyond
    # From there on, the products take the time, and they grow as the square of the width.
    cost = width * depth * max(width / SIZES[max(SIZES)][0], 1)
    samples = m.network_samples * math.prod(SIZES[0]) / cost
    most = largest_batch(m, m.seconds / _WANTED_STEPS)
    batch_size = int(np.clip(samples / _WANTED_STEPS, _LEAST_BATCH, most))
    return width, depth, samples, max(batch_size, _LEAST_BATCH // 8 * m.n_ranks)


class Allowance(NamedTuple):
    """The time for choosing a projection; and the time that must then afford so many samples.

    An MPS gains most from the first few elements, far more than few samples add to its error bar.
    So with `is_for_mps` a group needs them in proportion to its size.
    """

    choosing_seconds: float
    seconds: float
    n_samples: int
    is_for_mps: bool = False
    largest: int = MAX_GROUP_ORDER

    def most_elements(self, sample_seconds: float) -> int:
        """Return the largest group, given the time of an unprojected sample."""
        most = self.seconds / sample_seconds / self.n_samples
        return int(min(math.sqrt(most * _FULL_GROUP) if self.is_for_mps else most, self.largest))


def allowance(m: Measured, budget: float) -> Allowance:
    """Return what the next projection may cost: in the training left, or in the measurement."""
    if winner(m) == "pairs":
        return Allowance(_SURVEY_SHARE * budget, math.inf, 1, largest=most_pair_images(m))
    if winner(m) == "mps":
        choosing = _SYMMETRY_SHARE * m.seconds_left
        return Allowance(choosing, _measuring_seconds(m), _LEAST_SAMPLES, is_for_mps=True)
    choosing, measuring = _SURVEY_SHARE * budget, (1 - TRAINING_SHARE) * budget
    if "project" in m.done:
        return Allowance(choosing, measuring * m.n_ranks, _LEAST_SAMPLES)
    training = (m.seconds_left - measuring) * m.n_ranks
    return Allowance(choosing, training, _PROJECTED_STEPS * m.batch_size)


def why_no_step(m: Measured) -> str | None:
    """Return what rules out the Lanczos step, if anything does."""
    if winner(m) == "none":
        return "a lattice network takes none"
    if winner(m) == "pairs":
        return None if m.n_steps else "the time is too short to fit and to measure it"
    if not m.may_step:
        return "ansatz.backbone is none, trainer.max_steps is 0, or a total_spin is set"
    if m.is_exact:
        return "the state is an eigenstate already"
    if m.sweeps_on:
        return BELOW_NOISE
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
