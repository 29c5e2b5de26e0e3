"""Reading W&B's own files, to see how far they got.

W&B writes them in blocks of 32 kB, so a killed run loses its last steps there, even those that
are in the checkpoint. It has no public reader.
"""

import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_BLOCK, _HEADER = 2**15, 7
_WHOLE, _LAST_PART = 1, 4


def records(path: Path) -> Iterator[Any]:
    """Yield the protocol buffers of a .wandb file, a LevelDB log, up to any torn end."""
    from google.protobuf.message import DecodeError
    from wandb.proto.wandb_internal_pb2 import Record  # type: ignore[attr-defined]

    data, at, message = path.read_bytes(), _HEADER, b""
    while at + _HEADER <= len(data):
        length, kind = struct.unpack_from("<HB", data, at + 4)
        message, at = message + data[at + _HEADER : at + _HEADER + length], at + _HEADER + length
        if at > len(data):
            return
        if kind in (_WHOLE, _LAST_PART):
            try:
                yield Record.FromString(message)
            except DecodeError:
                return
            message = b""
        at += -at % _BLOCK if -at % _BLOCK < _HEADER else 0


def values(items: Any) -> dict[str, Any]:
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def last_step(folder: Path, run_id: str) -> int | None:
    """Return the last step in the files of this run, or None if it has no files."""
    paths = sorted(
        folder.glob(f"wandb/*run-*-*/run-{run_id}.wandb"), key=lambda p: p.stat().st_mtime
    )
    for path in reversed(paths):
        rows = (values(record.history.item) for record in records(path))
        if steps := [row["step"] for row in rows if "speed/step_seconds" in row]:
            return int(steps[-1])
    return 0 if paths else None
