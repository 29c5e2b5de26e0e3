"""Writing metrics and checkpoints while a run trains."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from antn_lightning.checkpoint import LAST, Checkpoint, read_checkpoint, write_checkpoint
from antn_lightning.progress import log
from antn_lightning.runs.folder import RunFolder
from antn_lightning.runs.wandb_logger import Dashboard
from antn_lightning.training.trainer import ranks

COMMON_COLUMNS = ("gradient_norm", "learning_rate", "skipped", "step_seconds", "elapsed_seconds")


class SafeCheckpointIO(TorchCheckpointIO):
    """Atomic writes on any filesystem, and reads that run no code."""

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Checkpoint:
        return read_checkpoint(Path(path))


class Recorder(Callback):
    """Keep metrics.csv, W&B and the checkpoints of a run folder in step with each other."""

    def __init__(self, folder: RunFolder, every_seconds: float) -> None:
        self.folder, self.every_seconds = folder, every_seconds
        self._columns: tuple[str, ...] = ()
        self._saved_step: int | None = None
        self._saved_at = time.monotonic()

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            self._start_metrics(trainer, pl_module)
        is_saved = trainer.is_global_zero and (self.folder.path / LAST).exists()
        if ranks.largest(is_saved, pl_module.device):
            self._saved_step = pl_module.steps

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if trainer.is_global_zero:
            self._append(outputs)

    def on_stage_energy(
        self, trainer: Trainer, pl_module: Any, stage: str, row: Mapping[str, float]
    ) -> None:
        if trainer.is_global_zero:
            self._start_metrics(trainer, pl_module)
            self._append(dict.fromkeys(self._columns, math.nan) | dict(row))
            for dashboard in _dashboards(trainer):
                dashboard.show_stage(stage, row)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        due = time.monotonic() - self._saved_at >= self.every_seconds
        # After a skipped step the weights may be the cause, so they replace no checkpoint.
        if ranks.largest(due, pl_module.device) and not pl_module.update.skipped:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer)

    on_fit_end = on_train_end  # a run of zero steps never reaches on_train_end

    def after_stage(self, trainer: Trainer, pl_module: Any, is_changed: bool) -> None:
        self.on_fit_start(trainer, pl_module)
        self._saved_step = None if is_changed else self._saved_step
        self._save(trainer)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if pl_module.runner.stopped and trainer.state.fn == "fit":
            self._save(trainer)
            log.info(f"saved step {pl_module.steps} to {self.folder.path / LAST}")

    def _start_metrics(self, trainer: Trainer, pl_module: Any) -> None:
        if not self._columns:
            self._columns = ("step", *pl_module.columns, *COMMON_COLUMNS)
            self.folder.start_metrics(self._columns, pl_module.steps)
            for dashboard in _dashboards(trainer):
                dashboard.catch_up()

    def _append(self, row: Mapping[str, Any]) -> None:
        self.folder.metrics.append(",".join(str(row[k]) for k in self._columns) + "\n")

    def _save(self, trainer: Any) -> None:
        steps = trainer.lightning_module.steps
        if self._saved_step != steps:
            if trainer.is_global_zero:  # the rows must reach the disk before their checkpoint
                self.folder.metrics.append("", sync=True)
            trainer.save_checkpoint(self.folder.path / LAST, weights_only=False)
        self._saved_step, self._saved_at = steps, time.monotonic()


def _dashboards(trainer: Trainer) -> list[Dashboard]:
    return [logger for logger in trainer.loggers if isinstance(logger, Dashboard)]
