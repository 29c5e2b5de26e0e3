"""Stopping a Trainer cleanly on a signal."""

import signal
from typing import Any

from lightning.pytorch import Callback, Trainer

from antn_lightning.errors import Interrupted
from antn_lightning.signals import handle_stop_signals, interrupt


class StopOnSignal(Callback):
    """Turn a signal into a stop at the next safe point. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.stop_signal = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        handle_stop_signals(self._note)  # Lightning puts the earlier handlers back when it is done

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        handle_stop_signals(interrupt)  # finding a symmetry sector has no safe points

    on_test_epoch_start = on_sanity_check_start = on_train_start

    def _note(self, number: int, _: object) -> None:
        if number == self.stop_signal == signal.SIGINT:
            raise Interrupted(number)
        self.stop_signal = number
