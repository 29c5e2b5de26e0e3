"""Draw energy against time, from our run folders and the saved output of the peers' scripts."""

import argparse
import csv
import json
import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from antn_lightning.report.style import COLOURS, legend_below, new_axes, new_figure, rendered

_PEER_LINE = re.compile(r"^(\d+) s, \w+ \d+: (\S+) per site", re.MULTILINE)
_POINTS = 40


def averaged(curve: np.ndarray) -> np.ndarray:
    """Return (seconds, energy) as the means of blocks of rows, which are shorter at the start."""
    edges = np.unique(np.geomspace(1, len(curve), _POINTS).round().astype(int))[:-1]
    return np.array([block.mean(0) for block in np.split(curve, edges)]).T


def draw_run(axes: Axes, folder: Path) -> float:
    with (folder / "metrics.csv").open() as file:
        rows = [(row["elapsed_seconds"], row["energy_per_site"]) for row in csv.DictReader(file)]
    axes.plot(*averaged(np.array(rows, float)), color=COLOURS[0], label="Ours, in training")
    result = json.loads((folder / "result.json").read_text())
    energy, error = result["energy_per_site"], result["energy_per_site_error"]
    style = {"fmt": "*", "markersize": 9, "color": COLOURS[0], "label": "Ours, final"}
    axes.errorbar(result["training_seconds"], energy, error, **style)
    return energy


def draw_peer(axes: Axes, path: Path, colour: str) -> float:
    curve = np.array(_PEER_LINE.findall(path.read_text()), float)
    if not len(curve):
        raise SystemExit(f"{path} holds no energies. Save a peer's output, as in `> TeNPy.log`.")
    seconds, energies = averaged(curve) if len(curve) > _POINTS else curve.T
    axes.plot(seconds, energies, ".-", color=colour, label=path.stem)
    return energies.min()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders",
        nargs="+",
        type=Path,
        help="run folders, one for each panel; each NAME.log inside one is a peer's output",
    )
    parser.add_argument("--output", type=Path, default=Path("energy_time.png"))
    parser.add_argument("--span", type=float, default=0.07, help="of the energy axis")
    args = parser.parse_args()

    figure = new_figure("Energy against time", width=3.4 * len(args.folders))
    names = sorted({path.stem for folder in args.folders for path in folder.glob("*.log")})
    entries = {}
    for number, folder in enumerate(args.folders, 1):
        axes = new_axes(figure, "Seconds", "Energy per site", (1, len(args.folders), number))
        lowest = draw_run(axes, folder)
        for path in sorted(folder.glob("*.log")):
            colour = COLOURS[1 + names.index(path.stem) % (len(COLOURS) - 1)]
            lowest = min(lowest, draw_peer(axes, path, colour))
        rows, cols = json.loads((folder / "result.json").read_text())["lattice"]["shape"]
        axes.set(xscale="log", xlim=(8, None), ylim=(lowest - 0.004, lowest + args.span))
        axes.set_title(f"{rows}×{cols}", fontsize=10)
        entries |= {
            label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    legend_below(figure, [(line, label) for label, line in entries.items()])
    args.output.write_bytes(rendered(figure)["png"])


if __name__ == "__main__":
    main()
