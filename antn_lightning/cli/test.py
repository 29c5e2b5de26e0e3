"""The `test` command."""

import copy
from collections.abc import Sequence
from typing import Any

from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request, merge
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.estimators.sampling import Stream
from antn_lightning.training.checkpoint import (
    Checkpoint,
    differences,
    find_checkpoint,
    rebuild,
    saved_hamiltonian,
)
from antn_lightning.training.objective import Objective, SavedState


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args)
    source = request.get("ckpt_path")
    if not isinstance(source, str):
        if request.flags:
            Session(request)
        raise InputError("test needs a saved state. Add --ckpt_path RUN_FOLDER.")
    path, checkpoint = find_checkpoint(source)
    values = _saved_settings(checkpoint)
    merge(values, request.values)
    request.values = values
    session = Session(request)
    _restore(session.model, checkpoint, request)
    with session.run_folder("test") as folder:
        with session.running(folder) as trainer:
            result = session.measure(trainer)
        if trainer.is_global_zero:
            result["checkpoint"] = str(path.resolve())
            for key in ("start", "start_path"):
                result["ansatz"][key] = checkpoint["antn"]["ansatz"].get(key)
            is_used = folder.has_result or folder.has_checkpoint
            name = folder.free_name("test.json").name if is_used else "result.json"
            if not is_used:
                folder.claim(session.model.identity() | {"objective": "test"})
                folder.write_config(session.config_text())
            folder.write_json(name, result)
            print_result(result, folder.path / name)


def _saved_settings(checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the problem and the ansatz. None of their keys can name a class to import."""
    header = copy.deepcopy(checkpoint["antn"])
    try:
        model = {"ansatz": header["ansatz"] | {"start": "product", "start_path": None}}
        if saved_hamiltonian(checkpoint) is not None:
            model["hamiltonian"] = header["hamiltonian"]
        else:
            model["target"] = header["target"] | {"path": header["target_path"]}
        seed, dtype = (
            header["seed"],
            checkpoint["state_dict"]["psi.network.sites.0.mps.weight"].dtype,
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"the checkpoint lacks {error}, so it cannot be measured.") from None
    return {"seed_everything": seed, "model": model, "trainer": {"precision": 8 * dtype.itemsize}}


def _restore(module: Objective, checkpoint: Checkpoint, request: Request) -> None:
    """Give the module the saved weights, under the symmetry that the request asks for."""
    header, identity = checkpoint["antn"], module.identity()
    free = ("symmetry", "start", "start_path")
    fixed = {
        "objective": identity["objective"],
        "lattice": {
            "shape": identity["lattice"]["shape"],
            "geometry": identity["lattice"]["geometry"],
        },
        "ansatz": {key: value for key, value in identity["ansatz"].items() if key not in free},
        "sublattice": None if module.sublattice is None else module.sublattice.tolist(),
    }
    if changed := differences(header, fixed):
        raise InputError(f"the checkpoint does not fit: {'; '.join(changed)}. Drop that override.")
    saved = rebuild(checkpoint, module.psi.network.mask if module.own_mask else None)
    module.psi.to(saved.network.anchor.dtype).network.load_state_dict(saved.network.state_dict())
    module.has_start, module.test_stream = True, Stream.RETEST
    module.steps, module.elapsed = checkpoint["global_step"], header["elapsed"]
    module.saved = SavedState(saved)
    same = {
        key: identity[key]
        for key in ("lattice", "hamiltonian", "target_content")
        if key in identity
    }
    if not differences(header, same | {"ansatz": {"symmetry": identity["ansatz"]["symmetry"]}}):
        module.psi.load_state_dict(saved.state_dict())
        module.has_sector, module.facts = True, dict(header["facts"])
    elif (
        "target_content" in same
        and differences(header, same)
        and request.get("model.target.path") == header["target_path"]
    ):
        raise InputError(
            "the target is no longer the one that this state learnt: its file or its seed has "
            "changed. Set model.target.path, or model.seed, to the original."
        )
