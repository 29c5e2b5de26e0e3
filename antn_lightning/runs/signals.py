"""Stopping a Trainer cleanly on a signal."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from antn_lightning import signals


class StopOnSignal(Callback):
    """Once there are steps to save or ranks to wait for, let a signal stop all at one point."""

    @property
    def stop_signal(self) -> int:
        return signals.received()

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # Lightning's own handler of SIGTERM starts a collective that no other rank expects, and
        # no hook runs between its installation and the first samples.
        trainer._signal_connector.register_signal_handlers = lambda: None
        if trainer.world_size > 1:
            signals.left_to_the_ranks()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        signals.left_to_the_ranks()

    on_test_epoch_start = on_sanity_check_start = on_train_start

    def before_stages(self, trainer: Trainer, pl_module: Any) -> None:
        signals.left_to_the_ranks(trainer.world_size > 1)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":  # a budget's next stage may be long, and is no fit
            self.before_stages(trainer, pl_module)
