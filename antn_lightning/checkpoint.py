"""The checkpoint format: Lightning's, plus an `antn` entry that describes the state.

A file holds tensors and primitives only. Reading one runs no code and imports nothing.
Earlier formats are brought up to date as they are read.
"""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from antn_lightning.errors import InputError, RunError
from antn_lightning.files import write_atomically
from antn_lightning.formats import require_known_format
from antn_lightning.limits import FORMER_BOND_DIM, MAX_BOND_DIM, require_memory
from antn_lightning.migration import from_format_1, from_format_2
from antn_lightning.progress import log

LAST, PREVIOUS = Path("checkpoints/last.ckpt"), Path("checkpoints/previous.ckpt")

_HEADER = {"elapsed": float, "steps": int} | dict.fromkeys(
    ("ansatz", "lattice", "optimizer", "start", "schedule", "micro_batch", "state"), dict
)

_IMPLIED: dict[str, dict[str, Any]] = {
    "lattice": {"cell": None, "supercell": None},
    "ansatz": {"total_spin": None},
    "hamiltonian": {"exchange": None, "spin": 0.5, "units": None}
    | dict.fromkeys(("hy", "anisotropy", "detuning"), 0.0),
}

Checkpoint = dict[str, Any]


class DamagedCheckpoint(InputError):
    """A file that is cut short, altered, or no checkpoint at all."""


def write_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    """Write atomically. The `last.ckpt` that this replaces becomes `previous.ckpt`."""
    if not _are_finite(checkpoint["state_dict"]):
        raise RunError(
            "the weights have overflowed, and were not saved. The last checkpoint is intact. "
            "Lower optimizer.lr."
        )
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    backup = path.with_name(PREVIOUS.name) if path.name == LAST.name else None
    write_atomically(path, buffer.getvalue(), backup)


def read_checkpoint(path: Path) -> Checkpoint:
    """Return the content of one file, on the CPU, after checking its checksums and version."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, f"the checkpoint {path}", "Open it on a larger machine.")
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except Exception:
        raise DamagedCheckpoint(f"{path} is damaged, or is not a checkpoint.") from None
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise DamagedCheckpoint(
            f"{path} is damaged, or holds more than tensors and plain values. It was not opened, "
            "because that could run code."
        ) from None
    header = header_of(checkpoint, path)
    if _names_a_class(header):
        raise InputError(f"{path} names a class to import, which ours never do. It was not used.")
    if not (
        all(isinstance(header.get(key), kind) for key, kind in _HEADER.items())
        and isinstance(checkpoint.get("global_step"), int)
        and _are_finite(checkpoint.get("state_dict"))
    ):
        raise DamagedCheckpoint(f"{path} is damaged: a part is missing, or a weight is not finite.")
    return checkpoint


def header_of(checkpoint: Checkpoint, source: str | Path = "the checkpoint") -> dict[str, Any]:
    """Return the `antn` entry, after migrating the checkpoint to today's format in place."""
    header = checkpoint.get("antn") if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
        raise InputError(f"{source} was not written by antn_lightning.")
    require_known_format(header["format_version"], source)
    for version, migrate in {1: from_format_1, 2: from_format_2}.items():
        if header["format_version"] == version:
            try:
                migrate(checkpoint)
            except (KeyError, TypeError, AttributeError, IndexError, AssertionError):
                raise DamagedCheckpoint(f"{source} is damaged: a part is missing.") from None
            header["format_version"] += 1
    return header


def _names_a_class(value: Any) -> bool:
    if isinstance(value, dict):
        return any("class_path" in str(key) or _names_a_class(item) for key, item in value.items())
    return isinstance(value, list | tuple) and any(map(_names_a_class, value))


def _are_finite(weights: Any) -> bool:
    return isinstance(weights, dict) and all(
        isinstance(value, torch.Tensor) and value.isfinite().all() for value in weights.values()
    )


def find_checkpoint(source: str | Path) -> tuple[Path, Checkpoint]:
    """Open a checkpoint file, or the newest sound one in a run folder."""
    source = Path(source).expanduser()
    if source.is_file():
        return source, read_checkpoint(source)
    last, previous = source / LAST, source / PREVIOUS
    if last.exists():
        try:
            return last, read_checkpoint(last)
        except DamagedCheckpoint as error:
            if not previous.exists():
                raise
            log.warning(f"{error} Falling back to {previous}.")
    if previous.exists():
        return previous, read_checkpoint(previous)
    raise InputError(f"there is no checkpoint at {source}. Give a run folder or a .ckpt file.")


def weights_of(checkpoint: Checkpoint) -> dict[str, torch.Tensor]:
    """Return the wavefunction's state dict."""
    return {key.removeprefix("psi."): value for key, value in checkpoint["state_dict"].items()}


def precision_of(checkpoint: Checkpoint) -> torch.dtype:
    """Return the type of the saved weights."""
    is_double = any(w.dtype == torch.float64 for w in checkpoint["state_dict"].values())
    return torch.float64 if is_double else torch.float32


def differences(saved: Any, wanted: Any, name: str = "") -> list[str]:
    """Name each setting that differs between two nested dictionaries.

    A key that an earlier release did not write has the meaning of that time, or matches anything.
    """
    if isinstance(saved, dict) and isinstance(wanted, dict):
        saved = _IMPLIED.get(name.rpartition(".")[2], {}) | saved
        shared = [key for key in wanted if key in saved]
        return [d for k in shared for d in differences(saved[k], wanted[k], f"{name}.{k}")]
    is_default = name.endswith(".bond_dim") and (saved, wanted) == (FORMER_BOND_DIM, MAX_BOND_DIM)
    if saved == wanted or is_default:
        return []
    return [f"{name[1:]} is {str(saved)[:60]} there and {str(wanted)[:60]} here"]
