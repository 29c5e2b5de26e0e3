"""The sums of a final measurement under way, from which a stopped one goes on."""

import time
from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback, Trainer

from antn_lightning.errors import InputError, RunError
from antn_lightning.formats import FORMAT_VERSION
from antn_lightning.formats.records import read_json
from antn_lightning.runs.folder import RunFolder

MEASUREMENT = "measurement.json"


class MeasurementFile(Callback):
    """It holds all pieces of samples before the last that began, so one is always left to draw."""

    def __init__(self, folder: RunFolder, every_seconds: float) -> None:
        self.folder, self.every_seconds = folder, every_seconds
        self._sums: dict[str, Any] | None = None

    def saved_measurement(self) -> dict[str, Any] | None:
        """The module asks the first rank for it, and checks that it is of its own state."""
        with suppress(OSError, InputError):
            return read_json(self.folder.path / MEASUREMENT)
        return None

    def remove(self) -> None:
        (self.folder.path / MEASUREMENT).unlink(missing_ok=True)

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._saved_at = time.monotonic()

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        if batch_idx and hasattr(pl_module, "sums"):
            self._sums = pl_module.sums.so_far()
            if time.monotonic() - self._saved_at >= self.every_seconds:
                self._save(trainer)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        with suppress(RunError, InputError):  # A full disk must not hide the cause.
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if self._sums is not None and trainer.is_global_zero:
            self.folder.write_json(MEASUREMENT, {"format_version": FORMAT_VERSION} | self._sums)
        self._saved_at = time.monotonic()
