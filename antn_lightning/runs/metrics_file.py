"""metrics.csv, which another program may hold open."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from antn_lightning.files import write_atomically, writing
from antn_lightning.progress import log


class MetricsFile:
    """A table that grows by rows.

    On Windows a file that Excel has open can be read, but neither changed nor replaced. The whole
    table then goes on in a spare file, which takes its place again as soon as it can.
    """

    def __init__(self, folder: Path) -> None:
        self._main, self._spare = folder / "metrics.csv", folder / "metrics.spare.csv"

    @property
    def path(self) -> Path:
        """The file that holds the whole table."""
        return self._spare if self._spare.exists() else self._main

    def lines(self) -> list[str]:
        path = self.path
        return path.read_text(errors="replace").splitlines(keepends=True) if path.exists() else []

    def start(self, header: str, rows: Sequence[str], step: int) -> None:
        """Keep these rows up to this step, dropping any torn last line."""
        whole = ((line.partition(",")[0], line) for line in rows if line.endswith("\n"))
        kept = [line for first, line in whole if first.isdecimal() and int(first) <= step]
        write_atomically(self._spare, header + "".join(kept))
        self.restore()
        self._warn_if_held()

    def append(self, text: str, sync: bool = False) -> None:
        self.restore()
        with writing(self._main):
            try:
                _append(self.path, text, sync)
            except PermissionError:
                write_atomically(self._spare, "".join(self.lines()))
                self._warn_if_held()
                _append(self._spare, text, sync)

    def restore(self) -> None:
        """Put a spare file back in its place, if that is free."""
        if self._spare.exists():
            with suppress(PermissionError):
                self._spare.replace(self._main)

    def _warn_if_held(self) -> None:
        if self._spare.exists():
            log.warning(
                f"another program holds {self._main}. Until it lets go, the whole table is in "
                f"{self._spare.name}."
            )


def _append(path: Path, text: str, sync: bool) -> None:
    with path.open("a", newline="") as file:
        file.write(text)
        if sync:
            file.flush()
            os.fsync(file.fileno())
