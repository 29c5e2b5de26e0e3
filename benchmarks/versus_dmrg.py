"""A budget beside block2 and TeNPy on open J1-J2, in turn, and their energy against time.

Each starts with an empty cache and gets the same wall time and threads. A part that has finished
in the folder is not run again.
"""

import argparse
import csv
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from antn_lightning.estimators.statistics import with_error
from antn_lightning.report.style import COLOURS, legend_below, new_axes, new_figure, rendered
from antn_lightning.training.budget.clock import parse_seconds

_SWEEP = re.compile(r"^(\d+) s, bond \d+: (\S+) per site", re.MULTILINE)
_UNTRUNCATED = re.compile(r"by (\d+) s, at best (\S+)$", re.MULTILINE)


def run_ours(folder: Path, args: argparse.Namespace) -> dict:
    if not (folder / "result.json").exists():
        command = [sys.executable, "-m", "antn_lightning", "fit", "--config", "conf/auto.yaml"]
        command += [f"--budget={args.budget}", f"--trainer.default_root_dir={folder}"]
        command += [f"--model.hamiltonian.lattice.shape=[{args.side},{args.side}]"]
        command += [f"--model.hamiltonian.j2={args.j2}", "--wandb.mode=disabled"]
        command += [f"--model.ansatz.prior={args.prior}"]
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run(command, env=os.environ | {"ANTN_CACHE_DIR": cache}, check=True)
    return json.loads((folder / "result.json").read_text())


def run_peer(name: str, python: str, args: argparse.Namespace) -> np.ndarray:
    """Return (seconds, energy per site) after each sweep. Only the last is sure to be a state's."""
    if not (log := args.folder / f"{name.lower()}.log").exists():
        command = [python, str(Path(__file__).with_name(f"{name.lower()}_peer.py"))]
        command += [f"--side={args.side}", f"--j2={args.j2}"]
        command += [f"--seconds={parse_seconds(args.budget)}"]
        with log.with_suffix(".partial").open("w") as file:
            subprocess.run(command, stdout=file, check=True)
        log.with_suffix(".partial").rename(log)
    text = log.read_text()
    return np.array(_UNTRUNCATED.findall(text)[:-1] + _SWEEP.findall(text), float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=8)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--budget", default="5m")
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--peers", nargs="+", default=["block2", "TeNPy"])
    parser.add_argument("--block2_python", default=sys.executable, help="one that has block2")
    args = parser.parse_args()

    ours = run_ours(args.folder / "auto", args)
    with (args.folder / "auto/metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["energy_error"]) == 0]
    sweeps = [[row["elapsed_seconds"], row["energy_per_site"]] for row in rows]
    curves = {"Our DMRG": np.array(sweeps, float)}
    for name in args.peers:
        curves[name] = run_peer(
            name, args.block2_python if name == "block2" else sys.executable, args
        )

    figure = new_figure(f"Open {args.side}×{args.side}, J₂ = {args.j2:g}")
    axes, entries = new_axes(figure, "Seconds", "Energy per site (Pauli units)"), []
    for (name, curve), colour in zip(curves.items(), COLOURS, strict=False):
        entries.append((axes.plot(*curve.T, ".-", color=colour)[0], name))
        print(f"{name}: {curve[-1, 1]:.6f} after {curve[-1, 0]:.0f} s")
    at, energy, error = (
        ours[k] for k in ("total_seconds", "energy_per_site", "energy_per_site_error")
    )
    entries.append(
        (axes.errorbar(at, energy, error, fmt="*", ms=9, color=COLOURS[0]), "Our result")
    )
    print(f"Our result: {with_error(energy, error or None)} after {at:.0f} s")
    lowest = min(energy, *(curve[-1, 1] for curve in curves.values()))
    span = max(np.interp(at / 15, *curve.T) for curve in curves.values()) - lowest
    axes.set(xlim=(0, 1.1 * at), ylim=(lowest - span / 10, lowest + span))
    legend_below(figure, entries)
    (args.folder / "energy_time.png").write_bytes(rendered(figure)["png"])


if __name__ == "__main__":
    main()
