"""One Trainer for all stages of a budget: its ranks, its fits and its checkpoints."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningDataModule, Trainer

from antn_lightning.training.budget.endings import Ending
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.loop import set_counters

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

_TICKS = 1000  # Ranks agree on the progress to one part in this many.


class Deadline(Callback):
    """End a fit once `progress` reaches 1, and scale its rate by a function of that.

    Attributes:
        fraction_done: The progress, as all ranks have agreed on it.
    """

    def __init__(
        self, progress: Callable[[], float], rate: Callable[[float], float] = lambda done: 1.0
    ) -> None:
        self.progress, self._rate, self.fraction_done = progress, rate, 0.0

    def rate_factor(self, step: int) -> float:
        return self._rate(self.fraction_done)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.fraction_done = ranks.largest(int(_TICKS * self.progress()), pl_module.device) / _TICKS
        trainer.should_stop |= self.fraction_done >= 1

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        self.on_fit_start(trainer, pl_module)


class Fits:
    """Between fits, a callback takes part by having `before_stages`, `on_stage_energy` or
    `after_stage`.

    `resume` is a checkpoint whose state the module takes by itself. The first fit takes the
    optimiser, the schedule and the callbacks from it.
    """

    def __init__(self, trainer: Any, module: "AutoVMC", resume: Path | None) -> None:
        self.trainer, self.module, self._resume = trainer, module, resume
        self.max_steps = trainer.max_steps
        strategy = trainer.strategy
        if strategy.launcher is not None:  # as `Trainer.fit` would, but the first stage is no fit
            strategy.launcher.launch(lambda: None, trainer=trainer)
        strategy.connect(module)
        module.trainer = trainer
        strategy.setup_environment()
        module.setup("stages")
        for logger in trainer.loggers:
            getattr(logger, "experiment", None)  # starts it
        tell(module, "before_stages")
        self.to_device()

    def to_device(self) -> None:
        """Lightning moves the module to the CPU after each fit."""
        self.module.to(self.trainer.strategy.root_device)

    def start_anew(self) -> None:
        """Forget the optimiser and its steps, because other weights are to be trained."""
        self._resume = self.module.optimization = None
        self.trainer.strategy.optimizers, self.trainer.strategy.lr_scheduler_configs = [], []
        set_counters(self.trainer, 0)

    def fit(
        self,
        data: LightningDataModule,
        deadline: Deadline,
        max_steps: int,
        skips: Callable[[Callback], bool] = lambda callback: False,
    ) -> Ending:
        """Train the module's state until the deadline, without the callbacks that it `skips`."""
        trainer, resume, self._resume = self.trainer, self._resume, None
        callbacks = list(trainer.callbacks)
        trainer.callbacks[:] = [deadline, *(c for c in callbacks if not skips(c))]
        trainer.fit_loop.epoch_loop.max_steps, trainer.should_stop = max_steps, False
        try:
            trainer.fit(self.module, datamodule=data, ckpt_path=resume)
        finally:
            trainer.callbacks[:], trainer.fit_loop.epoch_loop.max_steps = callbacks, self.max_steps
        self.to_device()
        if 0 <= max_steps <= trainer.global_step:
            return "cap"
        return "time" if deadline.fraction_done >= 1 else "callback"


def tell(module: "AutoVMC", hook: str, **arguments: Any) -> None:
    """Call a hook of our own on each callback that has it."""
    trainer: Any = module.trainer
    for callback in trainer.callbacks:
        if hasattr(callback, hook):
            getattr(callback, hook)(trainer, module, **arguments)
