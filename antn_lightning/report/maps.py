"""Figures in real space and in momentum space."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from antn_lightning.physics.lattice import Lattice
from antn_lightning.report.labels import problem_label
from antn_lightning.report.runs import Run
from antn_lightning.report.style import COLOURS, WIDTH, new_axes, new_figure

_STUB = 0.5  # of a bond's length
_MOST_NUMBERED = 48
# Grey at zero, so that a weak bond still shows on white.
_BOND_COLOURS = LinearSegmentedColormap.from_list(
    "bonds", ["#08306b", "#4292c6", "#d0d0d0", "#ef8a62", "#a50f15"]
)
_ARCH = np.linspace(0, 1, 17)[:, None]


def bond_energies(run: Run) -> Figure | None:
    """Draw each bond's energy as its colour and width. A chain also gets them as a curve."""
    entry = run.observables.get("bond_energies")
    if not entry or not np.isfinite(energies := np.array(entry["mean"], float)).any():
        return None
    lattice, bonds = run.lattice, [(min(bond), max(bond)) for bond in entry["bonds"]]
    is_chain, positions = lattice.geometry == "chain", lattice.positions
    paths, owner = bond_paths(lattice, bonds)
    corners = np.concatenate([positions, *paths])
    width, height = np.ptp(corners, axis=0) + 0.6
    spacing = min(280 / width, 250 / height, 70)  # between neighbours, in points
    room = 3.6 if is_chain else float(np.clip(height * spacing / 72 + 0.45, 2.2, 4.2))
    figure = new_figure(problem_label(run), height=room)
    if is_chain:
        grid = figure.add_gridspec(2, 1, height_ratios=(1, 3))
        axes = figure.add_subplot(grid[0])
        _chain_profile(figure, grid[1], lattice, bonds, energies, np.array(entry["error"], float))
    else:
        axes = figure.add_subplot(aspect="equal")
    largest = np.nanmax(np.abs(energies)) or 1.0
    lines = LineCollection(
        paths,
        array=energies[owner],
        cmap=_BOND_COLOURS,
        norm=Normalize(-largest, largest),
        linewidths=spacing * (0.03 + 0.15 * np.nan_to_num(np.abs(energies[owner])) / largest),
    )
    axes.add_collection(lines)
    is_numbered = lattice.n_sites <= _MOST_NUMBERED and spacing > 22
    size = 11 if is_numbered else 0.25 * spacing
    xs, ys = positions.T
    axes.scatter(xs, ys, s=size**2, c="white", edgecolors="0.2", linewidths=0.6, zorder=3)
    for site, (x, y) in enumerate(positions if is_numbered else ()):
        axes.text(x, y, str(site), ha="center", va="center_baseline", fontsize=6)
    low, high = corners.min(0) - 0.3, corners.max(0) + 0.3
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    bar = figure.colorbar(lines, ax=figure.axes, label="Bond energy", shrink=0.85)
    bar.ax.tick_params(labelsize=9)
    if np.nanmax(np.abs(energies)):
        bar.ax.set_ylim(min(np.nanmin(energies), 0), max(np.nanmax(energies), 0))
    return figure


def bond_paths(
    lattice: Lattice, bonds: list[tuple[int, int]]
) -> tuple[list[np.ndarray], list[int]]:
    """Return the lines to draw, and the bond of each.

    A bond across the boundary is a stub at each end. One that would run through a site is an arch.
    """
    positions = lattice.positions
    steps: dict[tuple[int, int], np.ndarray] = {}
    for distance in (2, 1):
        steps |= zip(lattice.bonds(distance), lattice.bond_vectors(distance), strict=True)
    paths, owner = [], []
    for k, (i, j) in enumerate(bonds):
        step = steps.get((i, j), positions[j] - positions[i])
        path = np.array([0 * step, step])
        offsets = positions - positions[i]
        along = offsets @ step / (step @ step)
        in_line = np.abs(offsets @ (step[1], -step[0])) < 1e-6
        on_chain = lattice.geometry == "chain" and np.hypot(*step) > 1.5
        if on_chain or (in_line & (along > 1e-6) & (along < 1 - 1e-6)).any():
            bulge = (-1) ** i * 0.8 * np.array([-step[1], step[0]])
            path = _ARCH * step + _ARCH * (1 - _ARCH) * bulge
        if np.allclose(positions[i] + step, positions[j]):
            drawn = [positions[i] + path]
        elif len(path) == 2:
            drawn = [positions[i] + _STUB * path, positions[j] - _STUB * path]
        else:
            count = int(_STUB * len(path))
            drawn = [positions[i] + path[:count], positions[j] - step + path[-count:]]
        paths += drawn
        owner += [k] * len(drawn)
    return paths, owner


def structure_factor(run: Run) -> Figure | None:
    """Draw S(q) as a map, or as a line where the sites lie on one."""
    entry = run.observables.get("structure_factor")
    if not entry or not np.isfinite(values := np.array(entry["mean"], float)).any():
        return None
    q = np.array(entry["q"]) / math.pi
    extent = np.ptp(run.lattice.positions, axis=0)
    if extent.all():
        figure = new_figure(problem_label(run), WIDTH, 4.1)
        axes = new_axes(figure, r"$q_x/\pi$", r"$q_y/\pi$")
        low, high = q[0] - (q[1] - q[0]) / 2, q[-1] + (q[1] - q[0]) / 2
        image = axes.imshow(values, "magma", vmin=0, origin="lower", extent=(low, high, low, high))
        image.set_interpolation("bilinear")
        ticks = np.linspace(q[0], q[-1], 5)
        axes.set(xlim=q[[0, -1]], ylim=q[[0, -1]], xticks=ticks, yticks=ticks)
        axes.tick_params(direction="out", top=False, right=False)
        figure.colorbar(image, label=r"$S(\mathbf{q})$").ax.tick_params(labelsize=9)
        return figure
    errors = np.array(entry["error"], float)
    line, error = (values[0], errors[0]) if extent[0] else (values[:, 0], errors[:, 0])
    figure = new_figure(problem_label(run))
    axes = new_axes(figure, r"$q/\pi$", "$S(q)$")
    axes.fill_between(q, line - error, line + error, color=COLOURS[0], alpha=0.3, lw=0)
    axes.plot(q, line, "o-" if len(q) < 33 else "-", color=COLOURS[0], lw=1.2, ms=4)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MultipleLocator(0.5))
    return figure


def _chain_profile(
    figure: Figure,
    place: object,
    lattice: Lattice,
    bonds: list[tuple[int, int]],
    energies: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Plot the energies at the middle of their bonds, a curve for each length of bond."""
    axes = new_axes(figure, "Position of the bond", "Bond energy", (place,))
    axes.sharex(figure.axes[0])
    first, second = np.array(bonds).T
    wraps = lattice.closed[1] & (2 * (second - first) > lattice.n_sites)
    lengths = np.where(wraps, lattice.n_sites - (second - first), second - first)
    middles = (np.where(wraps, second, first) + lengths / 2) % lattice.n_sites
    for k, length in enumerate(np.unique(lengths)):
        own = np.flatnonzero(lengths == length)
        own = own[np.argsort(middles[own])]
        colour = COLOURS[k % len(COLOURS)]
        axes.errorbar(
            middles[own], energies[own], errors[own], fmt="o-", ms=3, lw=0.9, color=colour
        ).set_label(f"{length} apart")
    if 1 < len(set(lengths)) <= len(COLOURS):
        axes.legend(frameon=False, fontsize=8)
