"""The planner of a budget, on the numbers of real races and on the limits of each rule."""

from dataclasses import replace

import pytest

from antn_lightning.training.budget import planner
from antn_lightning.training.budget.planner import Measured, Probe, Trial
from antn_lightning.training.identity import primitives

NETWORK = ["train", "project", "train", "project", "measure"]
DMRG = ["dmrg", "project", "measure"]


def race(probe, trial, site_strength):
    energy, last_fall, bond, last_slowdown = probe
    return Measured(
        done=["probe", "trial"],
        dmrg_seconds=15,
        site_strength=site_strength,
        network_samples=1e5,
        probe=Probe(energy, bond, 1, last_fall, last_slowdown, False),
        has_network=True,
        batch_size=128,
        trial=Trial(trial[0], 0.1, trial[1]),
    )


RACES = {
    "8x8 J1-J2": (race((-125.82, 1.16, 343, 3.2), (-125.37, 22), 18), DMRG),
    "6x6 triangular": (race((-77.52, 1.5, 219, 2.5), (-78.93, 9.7), 18), DMRG),
    "16x16 Heisenberg": (race((-656.14, 40, 91, 2), (-681.82, 55), 12), NETWORK),
    "open 10x10": (race((-245.44, 14.2, 80, 1.8), (-249.09, 29), 12), DMRG),
    "open Ising": (race((-1266.62, 6.1, 117, 2.6), (-1271.44, 17.2), 7), NETWORK),
}
WON = RACES["16x16 Heisenberg"][0]


@pytest.mark.parametrize("name", RACES)
def test_the_rest_of_a_race_goes_to_what_ends_lower(name):
    measured, rest = RACES[name]
    assert planner.stages(measured) == ["probe", "trial", *rest]
    of_dmrg, of_network = planner.forecasts(measured)
    assert of_dmrg < measured.probe.energy and of_network < measured.trial.energy
    assert Measured.from_dict(primitives(measured)) == measured


def test_a_trial_that_failed_or_is_within_two_errors_of_the_probe_loses():
    for trial in (None, WON.trial._replace(error=13)):
        assert planner.stages(replace(WON, trial=trial)) == ["probe", "trial", *DMRG]


def test_too_few_samples_rule_out_a_race_unless_a_momentum_is_wanted():
    few = Measured(network_samples=40_000)
    assert planner.stages(few) == DMRG
    assert planner.stages(replace(few, wants_momentum=True)) == ["probe", *DMRG]
    lacking = replace(few, wants_momentum=True, has_network=True, needs_network=True)
    assert planner.stages(lacking) == ["probe", *NETWORK]


@pytest.mark.parametrize("change", [{"converged": True}, {"last_fall": 0.01}, {"seconds": 8}])
def test_dmrg_wins_with_no_trial_if_it_has_little_to_gain_or_is_far_on(change):
    assert not planner.dmrg_has_won(WON)
    assert planner.dmrg_has_won(replace(WON, probe=WON.probe._replace(**change)))


@pytest.mark.parametrize(
    "change",
    [{"is_exact": True}, {"may_step": False}, {"sample_seconds": 0.1}]
    + [{"seconds_left": 14, "sample_seconds": 1e-6}],
)
def test_the_step_needs_a_gain_to_make_and_the_time_to_measure_it(change):
    ample = Measured(may_step=True, seconds_left=100, sample_seconds=0.01)
    assert planner.stages(ample) == ["dmrg", "project", "step", "measure"]
    assert planner.stages(replace(ample, **change)) == DMRG


def test_more_ranks_afford_a_larger_group_and_the_step():
    one = Measured(may_step=True, seconds_left=100, sample_seconds=0.1)
    four = replace(one, n_ranks=4)
    assert [planner.allowance(m, 300).most_elements(0.01) for m in (one, four)] == [3, 13]
    assert "step" in planner.stages(four) and "step" not in planner.stages(one)


def test_a_network_is_projected_early_only_if_it_can_then_take_200_steps():
    early = replace(WON, seconds_left=200)
    last = replace(early, done=[*WON.done, "train", "project", "train"])
    assert [planner.allowance(m, 300).most_elements(0.004) for m in (early, last)] == [1, 4]
    assert planner.allowance(early, 300).most_elements(1e-6) == planner.MOST_ELEMENTS


def test_a_network_and_its_batch_grow_with_the_samples_that_the_budget_buys():
    sizes = [planner.network_size(Measured(network_samples=n)) for n in (6e4, 2e6, 1e9)]
    assert [(width, depth, batch) for width, depth, _, batch in sizes] == [
        (16, 2, 128),
        (24, 3, 177),
        (48, 4, 2048),
    ]
