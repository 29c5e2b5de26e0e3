"""The learning rate of a step: the scheduler's, times warm-up, halving and each part's share."""

import hashlib
import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from antn_lightning.checkpoint import Checkpoint
from antn_lightning.errors import InputError
from antn_lightning.progress import log
from antn_lightning.training.optimizers.spring import Spring


class RateSchedule(Callback):
    """Multiply the rates in before a step, and put the scheduler's own back after it.

    So any scheduler composes with the factors, and a monitor sees the true rate. A callback
    contributes a factor through a method `rate_factor(step)`.

    Attributes:
        rate: That of the last step, before the shares of the parts.
        factor: The part of it that comes from the callbacks.
        description: What a checkpoint needs to tell whether the schedule has changed.
    """

    def __init__(self, warmup_steps: int, scaled_steps: int) -> None:
        self.warmup_steps, self.scaled_steps = warmup_steps, scaled_steps
        self.rate, self.factor = math.nan, 1.0
        self.description: dict[str, Any] = {"optimizer": None, "schedulers": []}
        self._resumed: Checkpoint | None = None

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Checkpoint) -> None:
        self._resumed = checkpoint if trainer.state.fn == "fit" else None

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Runs after the optimiser is made, and before Lightning restores its state."""
        (optimizer,), configs = trainer.optimizers, trainer.lr_scheduler_configs
        if isinstance(optimizer, torch.optim.LBFGS):
            raise InputError("LBFGS needs the same loss at several weights. Use Adam, or sr.")
        optimizer.register_step_post_hook(_restore_scheduled_rates)
        fresh = optimizer.state_dict()["param_groups"], [c.scheduler.state_dict() for c in configs]
        self.description = {
            "optimizer": type(optimizer).__name__,
            "schedulers": [type(config.scheduler).__name__ for config in configs],
            "settings": hashlib.sha256(repr(fresh).encode()).hexdigest(),
        }
        checkpoint, self._resumed = self._resumed, None
        if checkpoint is not None and checkpoint["antn"]["schedule"] != self.description:
            self._replace_saved_schedule(trainer, checkpoint)

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        (optimizer,), step = trainer.optimizers, trainer.global_step
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self.factor = math.prod(c.rate_factor(step) for c in callbacks if hasattr(c, "rate_factor"))
        warmup = min(1, (step + 1) / (self.warmup_steps + 1))
        power = max(1 - step / self.scaled_steps, 0) if self.scaled_steps else 1
        for group in reversed(optimizer.param_groups):
            self.rate = group.setdefault("scheduled_lr", group["lr"]) * self.factor * warmup
            share = 1 if isinstance(optimizer, Spring) else group.get("scale", 1) ** power
            group["lr"] = self.rate * share

    on_train_epoch_start = on_train_batch_start  # where LearningRateMonitor may look

    def _replace_saved_schedule(self, trainer: Trainer, checkpoint: Checkpoint) -> None:
        """Bring today's schedule to the saved step, and keep only the optimiser's momentum."""
        (optimizer,), saved = trainer.optimizers, checkpoint["antn"]["schedule"]
        if saved["schedulers"] and not self.description["schedulers"]:
            log.warning(
                f"the run had the scheduler {saved['schedulers'][0]}, and goes on without one. "
                "To keep it, give lr_scheduler again."
            )
        optimizer.zero_grad()
        optimizer.step()  # it changes nothing, but a scheduler expects to come second
        for config in trainer.lr_scheduler_configs:
            if not config.reduce_on_plateau:
                for _ in range(checkpoint["global_step"] // config.frequency):
                    trainer.lightning_module.lr_scheduler_step(config.scheduler, None)
        groups = optimizer.state_dict()["param_groups"]
        is_same = saved["optimizer"] == self.description["optimizer"]
        states = checkpoint["optimizer_states"] if is_same else []
        checkpoint["optimizer_states"] = [state | {"param_groups": groups} for state in states]
        checkpoint["lr_schedulers"] = []


def _restore_scheduled_rates(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group.pop("scheduled_lr", group["lr"])
