"""A budget's MPS beside TeNPy on open J1-J2, one after the other, and their energy against time.

Each starts with an empty cache and gets the same wall time and threads. A part that has finished
in the folder is not run again.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import print_product_rate, seconds

from antn_lightning.estimators.statistics import with_error
from antn_lightning.report.style import COLOURS, legend_below, new_axes, new_figure, rendered
from antn_lightning.state import load
from antn_lightning.training.budget.clock import parse_seconds
from antn_lightning.training.trainer.machine import prepare_process

_PEER_LINE = re.compile(r"^(\d+) s, bond \d+: (\S+) per site", re.MULTILINE)


def run_ours(folder: Path, args: argparse.Namespace, *settings: str) -> dict:
    if not (folder / "result.json").exists():
        command = [sys.executable, "-m", "antn_lightning", "fit", "--config", "conf/auto.yaml"]
        command += [f"--budget={args.budget}", f"--trainer.default_root_dir={folder}", *settings]
        command += [f"--model.hamiltonian.lattice.shape=[{args.side},{args.side}]"]
        command += [f"--model.hamiltonian.j2={args.j2}", "--wandb.mode=disabled"]
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run(command, env=os.environ | {"ANTN_CACHE_DIR": cache}, check=True)
    return json.loads((folder / "result.json").read_text())


def run_peer(log: Path, args: argparse.Namespace) -> np.ndarray:
    """Return (seconds, energy per site) after each sweep."""
    if not log.exists():
        command = [sys.executable, str(Path(__file__).with_name("tenpy_peer.py"))]
        command += [f"--side={args.side}", f"--j2={args.j2}"]
        command += [f"--seconds={parse_seconds(args.budget)}", *["--on_disk"] * args.on_disk]
        with log.with_suffix(".partial").open("w") as file:
            subprocess.run(command, stdout=file, check=True)
        log.with_suffix(".partial").rename(log)
    return np.array(_PEER_LINE.findall(log.read_text()), float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=8)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--budget", default="15m")
    parser.add_argument("--bare", action="store_true", help="also run ours without the network")
    parser.add_argument("--on_disk", action="store_true", help="for TeNPy's environments")
    args = parser.parse_args()

    n, ours = args.side**2, run_ours(args.folder / "auto", args, "--model.ansatz.prior=mps")
    points = [
        ("Symmetrised", ours, "symmetrised_start_energy"),
        ("With the network", ours, "energy"),
    ]
    if args.bare:
        alone = "--model.ansatz.backbone=none", "--model.ansatz.bond_dim=4096"
        bare = run_ours(args.folder / "bare", args, *alone)
        points.append(("All the time for the symmetrised MPS", bare, "energy"))
    peer = run_peer(args.folder / "tenpy.log", args)
    times, _, energies = np.load(args.folder / "auto/dmrg.npz")["history"].T

    figure = new_figure(f"Open {args.side}×{args.side}, J₂ = {args.j2:g}")
    axes = new_axes(figure, "Seconds", "Energy per site")
    entries = [
        (axes.plot(*peer.T, ".-", color=COLOURS[1])[0], "TeNPy"),
        (axes.plot(times, energies / n, ".-", color=COLOURS[0])[0], "Our DMRG"),
    ]
    print(f"TeNPy: {peer[-1, 1]:.6f} after {peer[-1, 0]:.0f} s")
    for (label, result, key), marker in zip(points, "s*D", strict=False):
        at, energy, error = result["total_seconds"], result[key] / n, result[f"{key}_error"] / n
        entries.append((axes.errorbar(at, energy, error, fmt=marker, color=COLOURS[0]), label))
        print(f"{label}: {with_error(energy, error)} after {at:.0f} s")
    lowest = min(ours["energy_per_site"], peer[-1, 1])
    span = 6 * (max(energies[-1] / n, peer[-1, 1]) - lowest)
    axes.set(xscale="log", xlim=(times[-1] / 20, None), ylim=(lowest - span / 10, lowest + span))
    legend_below(figure, entries)
    (args.folder / "energy_time.png").write_bytes(rendered(figure)["png"])

    state = load(args.folder / "auto")
    measure = partial(state.expect, state.hamiltonian, 200, seed=0)
    prepare_process()
    print_product_rate(measure, seconds(measure))


if __name__ == "__main__":
    main()
