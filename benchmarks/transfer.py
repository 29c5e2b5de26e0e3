"""The samples that the paper's transfer saves, from 4x4 to 6x6 and between couplings.

A run from scratch and a transferred one share their settings and seed. Each is scored by the
samples that it needs before a running mean of its energy reaches a goal: the energy that the
fresh run has halfway through.
"""

import argparse
import csv
import json
from pathlib import Path

import numpy as np

from antn_lightning.cli import main as command
from antn_lightning.estimators.statistics import with_error

BATCH, STEPS, WINDOW = 256, 400, 40
# The side and J2 of each run that may start from 4x4 at J2 = 0.5.
TARGETS = {"6x6": (6, 0.5), "4x4 at J2 = 0.4": (4, 0.4)}


def fit(folder: Path, seed: int, side: int, j2: float, *more: str) -> tuple[np.ndarray, str]:
    """Return the running mean of the energy per site, and the final measurement."""
    settings = {
        "seed_everything": seed,
        "model.hamiltonian.lattice.shape": f"[{side},{side}]",
        "model.hamiltonian.j2": j2,
        "model.observables.correlations": "false",
        "data.batch_size": BATCH,
        "data.test_size": 5000,
        "lr_halving.steps": "[200,300,350]",
        "trainer.max_steps": STEPS,
        "trainer.default_root_dir": folder,
    }
    options = [f"--{key}={value}" for key, value in settings.items()]
    if status := command(["fit", "--config", "conf/table_4x4.yaml", *options, *more]):
        raise SystemExit(status)
    rows = csv.DictReader((folder / "metrics.csv").read_text().splitlines())
    energies = [float(row["energy_per_site"]) for row in rows]
    result = json.loads((folder / "result.json").read_text())
    final = with_error(result["energy_per_site"], result["energy_per_site_error"])
    return np.convolve(energies, np.ones(WINDOW) / WINDOW, "valid"), final


def samples_until(curve: np.ndarray, goal: float) -> str:
    below = np.flatnonzero(curve <= goal)
    return f"{(below[0] + WINDOW) * BATCH:,}" if len(below) else "not reached"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=Path("runs/transfer"))
    args = parser.parse_args()

    lines = []
    for seed in args.seeds:
        source = args.folder / f"source_{seed}"
        fit(source, seed, 4, 0.5, "--data.batch_size=1000")
        for name, (side, j2) in TARGETS.items():
            fresh, of_fresh = fit(args.folder / f"fresh_{side}_{seed}", seed, side, j2)
            moved, of_moved = fit(
                args.folder / f"moved_{side}_{seed}", seed, side, j2, f"--transfer.source={source}"
            )
            goal = fresh[STEPS // 2 - WINDOW]
            lines.append(
                f"{name}, seed {seed}, to {goal:.4f}: {samples_until(fresh, goal)} samples fresh "
                f"and {samples_until(moved, goal)} transferred; final {of_fresh} and {of_moved}"
            )
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
