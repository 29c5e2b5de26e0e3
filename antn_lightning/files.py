"""Writing files so that a crash leaves the old content or the new, never a part."""

import csv
import io
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from antn_lightning.errors import RunError

# Windows refuses to replace a file while a reader, a virus scanner or an indexer has it open.
_RETRY_SECONDS = (0.1, 0.5, 2.0, 5.0) if sys.platform == "win32" else ()


def write_atomically(
    path: Path, content: bytes | str | Callable[[BinaryIO], object], backup: Path | None = None
) -> None:
    """Replace path by content. The old file moves to `backup` once the new one is on disk.

    A function is given the open file to write to, which spares large content a copy in memory.
    """
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                if callable(content):
                    content(file)
                else:
                    file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if backup is not None and path.exists():
                _replace(path, backup)
            _replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    for pause in _RETRY_SECONDS:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain the error of a full disk or a read-only folder."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. What was saved before is intact. "
            "Free some space, make the folder writable or close the program that holds the file, "
            "then run the same command again."
        ) from error


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Return the rows as a table, in which None is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
