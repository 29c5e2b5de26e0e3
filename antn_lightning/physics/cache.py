"""A disk cache for results that are slow to compute. Losing it costs only time."""

import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from antn_lightning.errors import InputError, RunError
from antn_lightning.files import write_atomically
from antn_lightning.formats.arrays import read_arrays
from antn_lightning.progress import log


def cache_folder() -> Path | None:
    """Return $ANTN_CACHE_DIR, else antn_lightning in the user's cache folder, if there is one."""
    try:
        if folder := os.environ.get("ANTN_CACHE_DIR"):
            return Path(folder).expanduser()
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "antn_lightning"
    except RuntimeError:  # A container's user may have no home folder.
        return None


def load_cached(kind: str, key: object) -> dict[str, np.ndarray] | None:
    """Return the arrays stored under a key of primitives, or None if they are absent or damaged."""
    path = _path(kind, key)
    arrays = read_saved(path)
    return arrays if path and arrays and str(arrays.pop("key", "")) == path.stem else None


def read_saved(path: Path | None) -> dict[str, np.ndarray] | None:
    """Return the arrays of a file that can be made again, or None if it is absent or damaged."""
    if path is None or not os.path.isfile(path):
        return None
    with suppress(InputError):
        if isinstance(arrays := read_arrays(path), dict):
            return arrays
    log.warning("The file %s is damaged. Computing its content again.", path)
    return None


def save_cached(kind: str, key: object, arrays: Mapping[str, Any]) -> None:
    """Store arrays under a key, or warn that the cache cannot be written."""
    if (path := _path(kind, key)) is None:
        return
    try:
        write_atomically(path, lambda file: np.savez(file, key=path.stem, **arrays))
    except RunError:
        log.warning("Cannot write to %s. Set ANTN_CACHE_DIR to keep %s results.", path.parent, kind)


def key_digest(key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()


def _path(kind: str, key: object) -> Path | None:
    folder, digest = cache_folder(), key_digest(key)
    return None if folder is None else folder / f"{kind}-{digest[:32]}.npz"
