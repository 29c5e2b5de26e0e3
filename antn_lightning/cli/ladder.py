"""The `ladder` command: each rung is a `fit` in a process and a folder of its own."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from antn_lightning.cli.request import Request, merge
from antn_lightning.cli.session import Session
from antn_lightning.cli.subruns import fit_apart
from antn_lightning.errors import InputError, RunError
from antn_lightning.files import csv_text, write_atomically
from antn_lightning.formats.records import read_json
from antn_lightning.limits import require_count, require_number
from antn_lightning.physics.paper import paper_energy
from antn_lightning.progress import is_first_rank, log
from antn_lightning.runs.folder import RunFolder
from antn_lightning.uncertainty import with_error

_COLUMNS = ("size", "j2", "energy_per_site", "error", "paper", "paper_error", "reference")


class Rung(NamedTuple):
    size: int
    j2: float
    source: "Rung | None"

    @property
    def name(self) -> str:
        return f"{self.size}x{self.size}_j2={self.j2:.12g}"


@dataclass(frozen=True)
class Ladder:
    """The transfer schedule. The defaults are the paper's.

    Args:
        sizes: The sides of the square lattices, each started from the one before.
        anchors: The values of J2 at which the sizes are climbed.
        couplings: More values of J2, each started from the nearest anchor of the same size.
    """

    sizes: list[int] = field(default_factory=lambda: [4, 6, 8, 10, 12])
    anchors: list[float] = field(default_factory=lambda: [0.2, 0.5, 0.8])
    couplings: list[float] = field(default_factory=lambda: [0.3, 0.4, 0.6, 0.7])

    def __post_init__(self) -> None:
        if not self.sizes or not self.anchors:
            raise InputError("ladder.sizes and ladder.anchors each need at least one value.")
        for size in self.sizes:
            require_count("each of ladder.sizes", size, 2, 64)
        for j2 in self.anchors + self.couplings:
            require_number("each J2 of the ladder", j2)

    def rungs(self) -> list[Rung]:
        """Return the rungs in the order in which they run."""
        climbed: list[Rung] = []
        for j2 in dict.fromkeys(self.anchors):
            below = None
            for size in dict.fromkeys(self.sizes):
                climbed.append(below := Rung(size, j2, below))
        return climbed + [
            Rung(
                size, j2, min((r for r in climbed if r.size == size), key=lambda r: abs(r.j2 - j2))
            )
            for size in dict.fromkeys(self.sizes)
            for j2 in dict.fromkeys(self.couplings)
            if j2 not in self.anchors
        ]


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args, may_dry_run=True)
    if request.get("model.hamiltonian") is None and not request.flags:
        raise InputError("ladder needs model.hamiltonian. Try --config conf/ladder.yaml.")
    session = Session(request, {"ladder": Ladder})
    if session.config["model.ansatz.backbone"] in ("none", "lanczos"):
        raise InputError("this ansatz has no backbone to hand on. Use conf/ladder.yaml, or fit.")
    rungs, base = session.config_init["ladder"].rungs(), session.resolved()
    del base["ladder"]
    if session.model.lattice.supercell is not None:
        raise InputError("a ladder sets the lattice's shape, which a supercell replaces. Drop it.")
    if request.is_dry_run:
        first = Session(Request(_config(base, rungs[0], Path()), name=request.name))
        first.config["trainer.default_root_dir"] = session.config["trainer.default_root_dir"]
        first.dry_run([r.name + (f", from {r.source.name}" if r.source else "") for r in rungs])
        return
    if not is_first_rank():
        raise InputError("start ladder as one task. With trainer.devices it uses a node's GPUs.")
    with session.run_folder(request.name or "ladder") as folder:
        root = folder.path.resolve()
        if folder.has_checkpoint or folder.has_result:
            raise InputError(f"{root} holds a single run. Choose another trainer.default_root_dir.")
        configs = [_config(base, rung, root) for rung in rungs]
        for config in configs:  # so that no rung is refused after days of the others
            Session(Request(copy.deepcopy(config)))
        folder.write_config(session.config_text())
        for number, (rung, config) in enumerate(zip(rungs, configs, strict=True), 1):
            result = RunFolder(root / rung.name).saved_result({"model": config["model"]})
            finished = result is not None and result["steps"] >= config["trainer"]["max_steps"]
            log.info(
                f"rung {number} of {len(rungs)}: {rung.name}{', finished' if finished else ''}"
            )
            if not finished and fit_apart(root / rung.name, config, "ladder"):
                raise RunError(
                    f"the rung {rung.name} failed. Finished rungs are kept: run the ladder again "
                    f"with --trainer.default_root_dir={root}"
                )
        _write_table(root, rungs)


def _config(base: dict[str, Any], rung: Rung, root: Path) -> dict[str, Any]:
    config = copy.deepcopy(base)
    merge(config, {"model.hamiltonian": {"lattice.shape": [rung.size] * 2, "j2": rung.j2}})
    config["wandb"] |= {"group": base["wandb"]["group"] or root.name, "name": rung.name}
    if rung.source is not None:
        config["transfer"] = {"source": str(root / rung.source.name), "last_layer": False}
    return config


def _write_table(root: Path, rungs: list[Rung]) -> None:
    rows: list[Any] = [_COLUMNS]
    print(f"{'size':<8}{'J2':<7}{'energy per site':<26}{'paper':<26}reference")
    for rung in sorted(rungs, key=lambda rung: rung[:2]):
        result = read_json(root / rung.name / "result.json")
        ours = result["energy_per_site"], result["energy_per_site_error"]
        paper = paper_energy(result["hamiltonian"], result["ansatz"])
        reference = result.get("reference_energy")
        reference = reference and reference / result["n_sites"]
        rows.append([rung.size, rung.j2, *ours, *(paper or ("", "")), reference])
        print(
            f"{f'{rung.size}x{rung.size}':<8}{rung.j2:<7g}{with_error(*ours):<26}"
            f"{with_error(*paper) if paper else '-':<26}{f'{reference:#.7g}' if reference else '-'}"
        )
    write_atomically(root / "ladder.csv", csv_text(rows))
