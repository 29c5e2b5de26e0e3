"""The samples that the paper's transfer saves, from 4x4 to 6x6 and between couplings.

A run from scratch and a transferred one share their settings and seed. Each is scored by the
samples that it needs until a running mean of its energy reaches the fresh run's last.
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from antn_lightning.cli import main as command

BATCH, STEPS, WINDOW = 256, 200, 40
SOURCE = "--data.batch_size=1000", "--trainer.max_steps=400"
# The side and J2 of each run that may start from 4x4 at J2 = 0.5.
TARGETS = {"6x6": (6, 0.5), "4x4 at J2 = 0.4": (4, 0.4)}


def fit(folder: Path, seed: int, side: int, j2: float, *more: str) -> np.ndarray:
    """Return the running mean of the energy per site."""
    settings = {
        "seed_everything": seed,
        "model.hamiltonian.lattice.shape": f"[{side},{side}]",
        "model.hamiltonian.j2": j2,
        "model.observables.correlations": "false",
        "data.batch_size": BATCH,
        "data.test_size": BATCH,
        "lr_halving.steps": "[200,300,350]",
        "trainer.max_steps": STEPS,
        "trainer.default_root_dir": folder,
    }
    options = [f"--{key}={value}" for key, value in settings.items()]
    if status := command(["fit", "--config", "conf/table_4x4.yaml", *options, *more]):
        raise SystemExit(status)
    rows = csv.DictReader((folder / "metrics.csv").read_text().splitlines())
    energies = [float(row["energy_per_site"]) for row in rows][:STEPS]
    return np.convolve(energies, np.ones(WINDOW) / WINDOW, "valid")


def score(curve: np.ndarray, goal: float) -> str:
    below = np.flatnonzero(curve <= goal)
    samples = f"{(below[0] + WINDOW) * BATCH:,} samples" if len(below) else "not reached"
    return f"{samples}, ends at {curve[-1]:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=Path("runs/transfer"))
    args = parser.parse_args()

    lines = []
    for seed in args.seeds:
        source = args.folder / f"source_{seed}"
        fit(source, seed, 4, 0.5, *SOURCE)
        for name, (side, j2) in TARGETS.items():
            fresh, moved = (
                fit(args.folder / f"{kind}_{side}_{seed}", seed, side, j2, *more)
                for kind, more in {"fresh": [], "moved": [f"--transfer.source={source}"]}.items()
            )
            lines.append(
                f"{name}, seed {seed}: fresh {score(fresh, fresh[-1])}; transferred "
                f"{score(moved, fresh[-1])}"
            )
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
