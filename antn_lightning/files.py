"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
from pathlib import Path

from antn_lightning.errors import RunError


def write_atomically(path: Path, content: bytes | str, backup: Path | None = None) -> None:
    """Replace path by content. The old file moves to `backup` once the new one is on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if backup is not None and path.exists():
                path.replace(backup)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: Path, error: OSError) -> RunError:
    """Return the error for a full disk or a read-only folder."""
    return RunError(
        f"cannot write {path}: {error.strerror}. What was saved before is intact. "
        "Free some space or make the folder writable, then run the same command again."
    )
