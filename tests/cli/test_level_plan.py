"""What a spectrum runs next, without running anything."""

import pytest

from antn_lightning.cli.level_plan import Level, n_missing, next_run


def exact(*energies):
    return [Level(energy) for energy in energies]


def rough(seconds, **more):
    return Level(-1.0, is_converged=False, seconds=seconds, **more)


@pytest.mark.parametrize(
    "levels, missing",
    [
        (exact(-18), 1),
        (exact(-18, -17), 0),
        (exact(-17, -18), 1),
        (exact(-17, -18, -17.5), 0),
        (exact(-17, -18, -19), 1),
        (exact(-17, -17 - 1e-9), 0),
        ([Level(-17, 0.1), Level(-17.2, 0.1)], 0),
    ],
)
def test_a_list_of_two_is_complete_once_the_last_search_has_reached_its_second(levels, missing):
    assert n_missing(levels, 2) == missing


def test_missing_levels_share_what_the_others_have_left():
    assert next_run([[], []], [2, 2], 100) == (0, 0, 25)
    assert next_run([exact(-2, -1), []], [0, 2], 96) == (1, 0, 48)
    assert next_run([exact(-2, -1)], [0], 96) is None


def test_time_that_is_left_goes_to_the_unconverged_level_if_it_is_worth_a_new_run():
    sectors = [exact(-3), [Level(-2, seconds=5), rough(40, dmrg_seconds=20)]]
    assert next_run(sectors, [0, 0], 60) == (1, 1, 80)
    assert next_run(sectors, [0, 0], 10) is None


def test_a_level_gets_more_time_only_if_those_above_it_can_be_found_again():
    sector = [rough(20), rough(60)]
    assert next_run([sector], [0], 140) == (0, 0, 70)
    assert next_run([sector], [0], 100) == (0, 1, 100)


def test_the_time_of_an_earlier_command_counts_for_the_levels_that_are_kept():
    sector = [rough(50, earlier_seconds=50)]
    assert next_run([sector], [1], 100) == (0, 1, 50)
    assert next_run([sector], [1], 200) == (0, 0, 100)
