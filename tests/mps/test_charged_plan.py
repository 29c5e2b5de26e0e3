import pytest

from antn_lightning.mps.charged.plan import next_bond
from antn_lightning.mps.charged.sectors import race


@pytest.mark.parametrize("seconds", [60, 500, 9000])
@pytest.mark.parametrize("power", [2.2, 2.8])
def test_the_ramp_spends_most_of_its_time_on_the_last_bonds(seconds, power):
    bond, durations = 12, [1.0] * 3
    while (left := seconds - sum(durations)) > 0.5 * durations[-1]:
        bond = next_bond(bond, 8192, durations, left)
        durations.append(1 + (bond / 128) ** power)
    assert sum(durations) == pytest.approx(seconds, rel=0.2)
    assert sum(durations[-2:]) > 0.5 * seconds


@pytest.mark.parametrize("lowest", [0, 37, 38, 91, 100])
def test_a_race_finds_a_sector_that_small_bonds_misjudge(lowest):
    seen = {}

    def advance(charge, bond):
        error = (40 if charge == lowest else 20) / bond
        seen[charge] = -100 + 0.2 * abs(charge - lowest) + 0.5 * ((charge - lowest) % 2) + error
        return seen[charge], error / 2

    assert race(list(range(101)), 50, 100, 2048, advance, lambda: True) == ([lowest], True)
    assert len(seen) < 25
