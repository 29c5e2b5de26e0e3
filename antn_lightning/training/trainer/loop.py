"""Fitting Lightning's loop, which counts in epochs of many batches, to epochs of one step."""

import time
from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import ParallelStrategy

from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.options import steps_between_validations


def attach(trainer: Any, *callbacks: Callback) -> None:
    """Put these callbacks before a user's own, in place of those of an earlier fit."""
    kinds = tuple(map(type, callbacks))
    trainer.callbacks[:] = [*callbacks, *(c for c in trainer.callbacks if not isinstance(c, kinds))]


def set_counters(trainer: Trainer, steps: int) -> None:
    """Put the Trainer between two steps, with this many taken."""
    loop = trainer.fit_loop.epoch_loop
    counters = (
        trainer.fit_loop.epoch_progress.total,
        trainer.fit_loop.epoch_progress.current,
        loop.batch_progress.total,
        loop.automatic_optimization.optim_progress.optimizer.step.total,
    )
    for counter in counters:
        counter.load_state_dict(dict.fromkeys(counter.state_dict(), steps))
    loop.on_load_checkpoint(dict.fromkeys(loop.on_save_checkpoint(), steps))


class StepLoop(Callback):
    """Translate the Trainer's options for the length of a fit, and time and count the steps."""

    def __init__(self) -> None:
        self._until_train_start, self._until_fit_end = ExitStack(), ExitStack()
        self._counted = self._step_began = time.monotonic()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        """Resume between two steps, wherever the checkpoint was written.

        From its saved counters Lightning would add an empty epoch, and so shift every interval.
        """
        if trainer.state.fn != "fit":
            return
        checkpoint.pop("loops", None)
        set_counters(trainer, checkpoint["global_step"])

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if (steps := steps_between_validations(trainer)) > 1:
            _hold(self._until_fit_end, trainer, val_check_interval=1, check_val_every_n_epoch=steps)
        elif not _asks_for_validation(trainer):  # or it would follow every step
            _hold(self._until_fit_end, trainer, limit_val_batches=0)
        # Before training, Lightning compares this interval with the length of an epoch, where that
        # of the run is what matters. A run that is too short to reach it logs every step.
        is_short = 0 < trainer.max_steps < trainer.log_every_n_steps
        is_short |= 0 < (trainer.max_epochs or 0) < trainer.log_every_n_steps
        until = self._until_fit_end if is_short else self._until_train_start
        _hold(until, trainer, log_every_n_steps=1)
        for config in trainer.lr_scheduler_configs:
            if config.frequency == 1 and _is_of_validation(config.monitor):
                config.frequency = trainer.check_val_every_n_epoch or 1
            if config.frequency > 1:  # the count of steps starts again in each epoch
                config.interval = "epoch"
        if isinstance(trainer.strategy, ParallelStrategy):  # `Update` sums the gradients
            self._until_fit_end.enter_context(trainer.strategy.block_backward_sync())

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._until_train_start.close()
        ranks.require_same(
            trainer.global_step,
            pl_module.device,
            "the ranks found different checkpoints. Put the run folder where every node sees it.",
        )
        self._step_began = time.monotonic()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._step_began = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        now = time.monotonic()
        outputs.update(pl_module.finish_step(now - self._step_began, now - self._counted))
        self._counted = now

    def on_fit_end(self, *_: Any, **__: Any) -> None:
        self._until_train_start.close()
        self._until_fit_end.close()

    on_exception = on_fit_end


def _hold(until: ExitStack, trainer: Trainer, **options: Any) -> None:
    """Give the Trainer these options until the stack is closed."""
    for name, value in options.items():
        until.callback(setattr, trainer, name, getattr(trainer, name))
        setattr(trainer, name, value)


def _asks_for_validation(trainer: Any) -> bool:
    interval = getattr(trainer, "val_check_interval", None)
    is_default = repr(interval) == "1.0" and trainer.check_val_every_n_epoch == 1
    watchers = *trainer.callbacks, *trainer.lr_scheduler_configs
    return not is_default or any(_is_of_validation(getattr(w, "monitor", None)) for w in watchers)


def _is_of_validation(monitor: object) -> bool:
    return isinstance(monitor, str) and monitor.startswith("val")
