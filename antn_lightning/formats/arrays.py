"""Reading .npy and .npz files without unpickling them or trusting the sizes that they claim."""

import math
import os
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from antn_lightning.errors import InputError
from antn_lightning.formats.text import cannot_read
from antn_lightning.limits import require_memory


def read_arrays(path: str | Path) -> np.ndarray | dict[str, np.ndarray]:
    """Return the array of a .npy file or the named arrays of a .npz file, whatever its suffix."""
    try:
        file = Path(path).expanduser().open("rb")  # noqa: SIM115
    except (OSError, ValueError, RuntimeError) as error:
        raise cannot_read(path, error) from error
    try:
        with file:
            is_archive = file.read(2) == b"PK"
            file.seek(0)
            if not is_archive:
                return _read_array(file, os.fstat(file.fileno()).st_size, path)
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                _require_room(sum(member.file_size for member in members), path)
                return {
                    m.filename.removesuffix(".npy"): _read_array(archive.open(m), m.file_size, path)
                    for m in members
                }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # On a damaged file NumPy and zipfile raise some ten kinds.
        raise InputError(
            f"{path} is not a NumPy file, or is damaged. Save it with numpy.save or numpy.savez."
        ) from error


def rescaled(array: np.ndarray, what: str) -> np.ndarray:
    """Return the array in double precision, divided by its largest real or imaginary part."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} holds {array.dtype} data. Use real or complex numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity. Use finite numbers.")
    if not array.any():
        raise InputError(f"{what} is zero everywhere, so it is no state. Check how it was made.")
    # Real division in the wider type: complex division overflows on a subnormal scale.
    wide = array.astype(np.result_type(array.dtype, np.float64), order="C")
    parts = wide.reshape(-1).view(wide.real.dtype)
    parts /= np.abs(parts).max()
    return wide.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _require_room(n_bytes: int, path: str | Path) -> None:
    require_memory(3 * n_bytes, f"Reading {path}", "Use a smaller state.")


def _read_array(file: IO[bytes], n_bytes: int, path: str | Path) -> np.ndarray:
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save a numeric array "
            "with numpy.save, or the tensors of an MPS with numpy.savez(path, *tensors)."
        )
    if math.prod(shape) * dtype.itemsize > n_bytes - file.tell():
        raise InputError(
            f"{path} claims an array of shape {shape} but holds only {n_bytes:,} bytes. "
            "It is cut short or damaged: copy or save it again."
        )
    _require_room(n_bytes, path)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
