"""Run a VarBench instance by name with conf/auto.yaml, and print it beside the published energies.

The names and figures in varbench.csv are those of VarBench (Wu et al., Science 386, 296).
records.csv adds lower energies and further instances from the literature, each with its source.
"""

import argparse
import csv
import dataclasses
import difflib
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from antn_lightning import J1J2, Hamiltonian, InputError, Lattice, TransverseIsing
from antn_lightning.physics.description import describe

_NAME = re.compile(r"(\w+)/([a-z]+)(?:-([0-9x]+))?_([0-9]+)_([OP])(?:_([0-9.]+))?")
_PUBLISHED = {
    "exact": "exact",
    "lowest_variational": "lowest variational",
    "dmrg": "DMRG",
    "autoregressive": "autoregressive",
    "record": "best elsewhere",
}
_CUBE = ((-1, 1, 1), (1, -1, 1), (1, 1, -1))  # in the vectors of the face-centred lattice


def published() -> dict[str, dict[str, float]]:
    """Return the total energies that the two tables list for each instance."""

    def rows(name: str) -> csv.DictReader:
        lines = Path(__file__).with_name(name).read_text("utf-8").splitlines()
        return csv.DictReader(line for line in lines if not line.startswith("#"))

    found = {
        row["instance"]: {k: float(row[k]) for k in _PUBLISHED if row.get(k)}
        for row in rows("varbench.csv")
    }
    for row in rows("records.csv"):
        n_sites = int(_NAME.findall(name := row["instance"])[0][3])
        found.setdefault(name, {})["record"] = n_sites * float(row["energy_per_site"])
    return found


def model(instance: str) -> Hamiltonian:
    """Return the Hamiltonian that a name such as J1J2/square_36_P_0.5 stands for."""
    match = _NAME.fullmatch(instance)
    if not match or instance not in published():
        close = difflib.get_close_matches(instance, published(), 3, 0)
        raise InputError(f"{instance} is not listed. The closest: {', '.join(close)}.")
    family, geometry, extent, sites, ends, coupling = match.groups()
    lattice = _lattice(geometry, extent, int(sites), "open" if ends == "O" else "periodic")
    if family == "TFIsing":
        return TransverseIsing(lattice, float(coupling))
    return J1J2(lattice, float(coupling or 0))


def _lattice(geometry: Any, extent: str | None, n_sites: int, boundary: Any) -> Lattice:
    geometry = "square" if geometry == "rectangular" else geometry
    if geometry == "chain":
        return Lattice(n_sites, boundary)
    if extent is not None:
        lattice = Lattice([int(side) for side in extent.split("x")], boundary, geometry)
        if lattice.n_sites == n_sites:
            return lattice
        # The extent counts cubes, each of four cells.
        periods = [[side * k for k in row] for side, row in zip(lattice.sides, _CUBE, strict=True)]
        return Lattice(geometry=geometry, supercell=periods)
    cells = n_sites // Lattice(geometry=geometry).sites_per_cell
    if (side := math.isqrt(cells)) ** 2 == cells:
        return Lattice((side, side), boundary, geometry)
    # The other clusters with every rotation and mirror have their periods along the diagonals.
    turned = 2 if geometry == "triangular" else 1
    side = math.isqrt(cells // (1 + turned))
    return Lattice(geometry=geometry, supercell=[[side, side], [-side, turned * side]])


def run(hamiltonian: Hamiltonian, folder: Path, budget: str, settings: list[str]) -> None:
    """Fit from an empty cache. A folder that holds a part of the run is continued."""
    command = [sys.executable, "-m", "antn_lightning", "fit", "--config=conf/auto.yaml"]
    command += [f"--model.hamiltonian={json.dumps(dataclasses.asdict(hamiltonian))}"]
    command += [f"--budget={budget}", f"--trainer.default_root_dir={folder}"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"ANTN_CACHE_DIR": cache}
        command += ["--wandb.mode=disabled", *settings]
        if status := subprocess.run(command, env=environment, stdout=sys.stderr).returncode:
            raise SystemExit(status)


def scoreboard(instance: str, folder: Path) -> str:
    """Return our result, the published ones, and our row in VarBench's format."""
    from antn_lightning.report.labels import formatted, measured
    from antn_lightning.report.runs import read_run
    from antn_lightning.report.tables import varbench_tables

    ours = read_run(folder, instance)
    energy = ours.record["energy"]
    lines = {
        "ours": measured(energy, ours.value("energy_error")),
        "variance": formatted(ours.value("variance"), ".3g"),
        "V-score": formatted(ours.value("v_score"), ".2e"),
    }
    for steps, found in enumerate(ours.plan.get("step_energies", ())):
        lines[f"after {steps} steps"] = measured(found["mean"], found["error"])
    for key, theirs in published()[instance].items():
        excess = (energy - theirs) / abs(theirs)
        side = "above" if excess > 0 else "below"
        lines[_PUBLISHED[key]] = f"{measured(theirs)}   ours is {abs(excess):.4%} {side}"
    table = "".join(f"{name:<20}{text}\n" for name, text in lines.items())
    return f"{instance}\n{table}\n{varbench_tables([ours])}"


def diagonalised(hamiltonian: Hamiltonian) -> float:
    """Return the exact ground energy, if this machine has the memory."""
    from antn_lightning.physics.exact import ground_state
    from antn_lightning.physics.space import Space

    n, operator = hamiltonian.n_sites, hamiltonian.operator
    return ground_state(operator, Space(n, n % 2 / 2 if operator.conserves_sz else None))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to fit.")
    parser.add_argument("instance", nargs="?", help="without one, all are listed")
    parser.add_argument("--budget", default="10m")
    parser.add_argument("--folder", type=Path, help="by default runs/varbench/INSTANCE-BUDGET")
    parser.add_argument("--exact", action="store_true", help="diagonalise, to check the geometry")
    args, settings = parser.parse_known_args()
    if args.instance is None:
        print(*(f"{name}: {describe(model(name))}" for name in published()), sep="\n")
    elif args.exact:
        theirs = published().get(args.instance, {}).get("exact")
        print(f"{args.instance}: ours {diagonalised(model(args.instance))}, VarBench {theirs}")
    else:
        folder = args.folder or Path("runs/varbench", f"{args.instance}-{args.budget}")
        run(model(args.instance), folder, args.budget, settings)
        if "--dry_run" not in settings:
            print(scoreboard(args.instance, folder))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
