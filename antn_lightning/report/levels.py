"""The levels of a spectrum, a column for each sector."""

import csv
import math
import textwrap
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from antn_lightning.errors import InputError
from antn_lightning.report.style import COLOURS, WIDTH, legend_below, literal, new_axes, new_figure

SPECTRUM = "spectrum.csv"
_NEAR_MULTIPLET = 0.3  # in S(S + 1)
_CROWDED = 0.02  # of the range of energies: such levels are drawn side by side


class Level(NamedTuple):
    sector: str
    energy: float
    error: float
    spin_squared: float

    @property
    def spin(self) -> float | None:
        """The total spin S, if the level is near a multiplet."""
        if not self.spin_squared > -_NEAR_MULTIPLET:
            return None
        spin = round(math.sqrt(max(1 + 4 * self.spin_squared, 0)) - 1) / 2
        is_near = abs(spin * (spin + 1) - self.spin_squared) < _NEAR_MULTIPLET
        return max(spin, 0) if is_near else None


def read_levels(path: Path) -> list[Level]:
    try:
        rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
        keys = "energy", "energy_error", "total_spin_squared"
        levels = [Level(row["sector"], *(float(row[k] or "nan") for k in keys)) for row in rows]
    except (KeyError, TypeError, ValueError, csv.Error):
        levels = []
    if not levels or not all(math.isfinite(level.energy) and level.error >= 0 for level in levels):
        raise InputError(f"{path} is damaged. Run spectrum again in its folder to write it anew.")
    return levels


def level_diagram(levels: list[Level], title: str) -> Figure:
    sectors = list(dict.fromkeys(level.sector for level in levels))
    lowest, highest = (pick(level.energy for level in levels) for pick in (min, max))
    figure = new_figure(title, max(WIDTH, 0.9 * len(sectors)))
    axes = new_axes(figure, "", r"Energy above the lowest level $E - E_0$")
    spins = sorted({level.spin for level in levels if level.spin is not None})
    entries = {}
    for column, sector in enumerate(sectors):
        groups: list[list[Level]] = []
        for level in sorted((v for v in levels if v.sector == sector), key=lambda v: v.energy):
            if not groups or level.energy - groups[-1][0].energy > _CROWDED * (highest - lowest):
                groups.append([])
            groups[-1].append(level)
        for group in groups:
            width = 0.7 / len(group)
            for k, level in enumerate(group):
                left, height, spin = column - 0.35 + k * width, level.energy - lowest, level.spin
                colour = "grey" if spin is None else COLOURS[spins.index(spin) % len(COLOURS)]
                ends = left + 0.02, left + width - 0.02
                (line,) = axes.plot(ends, [height] * 2, color=colour, lw=2, solid_capstyle="butt")
                axes.errorbar(left + width / 2, height, level.error, color=colour, lw=1, capsize=2)
                entries[math.inf if spin is None else spin] = line
    labels = [literal(textwrap.fill(sector, 12)) for sector in sectors]
    axes.set_xticks(range(len(sectors)), labels)
    axes.set_xlim(-0.6, len(sectors) - 0.4)
    named = [(entries[s], f"S = {s:g}" if s < math.inf else "no one S") for s in sorted(entries)]
    legend_below(figure, named if spins else [])
    return figure
