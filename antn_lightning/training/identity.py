"""What makes a run this run: its description in result.json and checkpoints, and the way back."""

import dataclasses
import inspect
import json
import os
from typing import TYPE_CHECKING, Any

from antn_lightning.amplitudes.parts import describe
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.checkpoint import Checkpoint, differences, header_of
from antn_lightning.errors import InputError
from antn_lightning.estimators.observables import Observables
from antn_lightning.formats import FORMAT_VERSION
from antn_lightning.physics.lattice import Lattice
from antn_lightning.training.optimizers.settings import Optimizer

if TYPE_CHECKING:
    from antn_lightning.training.objective import Objective

_SHARED_ARGUMENTS = ("ansatz", "optimizer", "observables", "seed", "mask", "lr_scheduler")


def identity_of(module: "Objective") -> dict[str, Any]:
    """Return what must stay the same for a run to be continued."""
    settings = module.ansatz
    ansatz = dataclasses.asdict(settings)
    ansatz |= {"n_layers": settings.depth, "width": settings.channels or None}
    if settings.start_path is not None:
        ansatz["start_path"] = os.path.basename(settings.start_path)
    return primitives(
        {
            "objective": module.name,
            "metric": module.metric,
            **module.problem(),
            "lattice": module.lattice,
            "ansatz": ansatz,
            "own_mask": module.space.mask is not None,
        }
    )


def primitives(value: Any) -> Any:
    """Return the value with dictionaries for its dataclasses, and lists for tuples and arrays."""

    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else dataclasses.asdict(item)

    return json.loads(json.dumps(value, default=plain))


def result_header(module: "Objective") -> dict[str, Any]:
    """Return the start of result.json."""
    return {
        "format_version": FORMAT_VERSION,
        "n_sites": module.lattice.n_sites,
        "n_parameters": sum(parameter.numel() for parameter in module.psi.base.parameters()),
        "steps": module.steps,
        "training_seconds": module.elapsed,
        "seed": module.seed,
        **({"units": module.hamiltonian.unit_name} if module.hamiltonian else {}),
        **identity_of(module),
        **module.start.summary,
    }


def checkpoint_header(module: "Objective") -> dict[str, Any]:
    """Return the `antn` entry of a checkpoint."""
    return identity_of(module) | primitives(
        {
            "format_version": FORMAT_VERSION,
            "state": describe(module.psi),
            "sublattice": module.sublattice,
            "seed": module.seed,
            "optimizer": module.optimizer_settings,
            "observables": module.observables,
            "steps": module.steps,
            "elapsed": module.elapsed,
            "start": module.start.state_dict(),
            "schedule": module.rates.description,
            "micro_batch": module.runner.state_dict(),
        }
    )


def plain_arguments(kind: type, header: dict[str, Any]) -> dict[str, Any]:
    """Return the lattice and the other arguments of a problem that the header holds as they are."""
    saved = header | {"lattice": Lattice(**header["lattice"])}
    names = inspect.signature(kind).parameters
    return {k: saved[k] for k in names if k in saved and k not in _SHARED_ARGUMENTS}


def saved_arguments(kind: "type[Objective]", header: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that rebuild the module of a checkpoint."""
    if header.get("objective") not in kind.names():
        raise InputError(
            f"the checkpoint's objective is {header.get('objective')}, and that of "
            f"{kind.__name__} is {kind.name}. Use the class that wrote it, or antn.load."
        )
    try:
        arguments = kind.saved_problem(header) | {
            "ansatz": Ansatz.from_dict(header["ansatz"]),
            "optimizer": Optimizer(**header["optimizer"]),
            "seed": header["seed"],
        }
        if "observables" in header:
            arguments["observables"] = Observables(**header["observables"])
    except (KeyError, TypeError) as error:
        raise InputError(f"the checkpoint's description is damaged: {error!r}.") from None
    return arguments


def require_same_run(module: "Objective", checkpoint: Checkpoint, with_shapes: bool = True) -> None:
    """Refuse a checkpoint of another problem or ansatz."""
    changed = differences(header_of(checkpoint), identity_of(module))
    if with_shapes and not changed:
        changed = differences(
            {key: tuple(value.shape) for key, value in checkpoint["state_dict"].items()},
            {key: tuple(value.shape) for key, value in module.state_dict().items()},
        )
    if changed:
        raise InputError(
            f"the checkpoint belongs to another run: {'; '.join(changed[:8])}. To start from "
            "its weights, use transfer.source."
        )


def require_same_network(module: "Objective", checkpoint: Checkpoint) -> bool:
    """Refuse weights that would mean another state here. Tell whether all else is the same too."""
    header, own = checkpoint["antn"], identity_of(module)
    ansatz = {k: v for k, v in own["ansatz"].items() if k not in ("start", "start_path")}
    fixed = {
        "objective": own["objective"],
        "lattice": {key: value for key, value in own["lattice"].items() if key != "boundary"},
        "ansatz": {key: value for key, value in ansatz.items() if key != "symmetry"},
        "sublattice": primitives(module.sublattice),
    }
    if changed := differences(header, fixed):
        raise InputError(f"the checkpoint does not fit: {'; '.join(changed)}. Drop that override.")
    return not differences(header, own | {"ansatz": ansatz})
