"""The paper's learning-rate schedule."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer

from antn_lightning.limits import require_count


class LRHalving(Callback):
    """Halve the learning rate at given steps.

    Args:
        steps: The rate halves once each of these many steps has been taken.
    """

    def __init__(self, steps: Sequence[int] = ()) -> None:
        for step in steps:
            require_count("each of lr_halving.steps", step, 0)
        self.steps = list(steps)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        pl_module.lr_factor = 0.5 ** sum(step <= trainer.global_step for step in self.steps)
