"""Running a piece of work so that it shows progress, survives low memory and can be stopped."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeVar

from antn_lightning.ansatz.network import Network
from antn_lightning.errors import Interrupted, RunError, is_out_of_memory
from antn_lightning.progress import log, watched
from antn_lightning.training import ranks

T = TypeVar("T")


class Guard:
    """Runs work that changes no weights and talks to no other rank.

    Attributes:
        stop_signal: Set it to a signal's number, and all ranks raise `Interrupted` together.
        stopped: Whether they have.
        listeners: Told the name of the phase and the fraction of it that is done.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.stop_signal, self.stopped = 0, False
        self.listeners: list[Callable[[str, float], None]] = []
        self._working = False

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Report the progress of the work inside under this name."""
        return watched(partial(self._tick, name))

    def __call__(self, work: Callable[[], T]) -> T:
        """Return work(), which must be safe to repeat."""
        results: list[T] = []
        while not results and not self.stop_signal:
            self._working = True
            try:
                results.append(work())
            except Interrupted as stop:
                self.stop_signal = stop.number
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                self._shrink(error)
            finally:
                self._working = False
        if number := ranks.largest(self.stop_signal, self.network.anchor.device):
            self.stopped = True
            raise Interrupted(number)
        return results[0]

    def _tick(self, phase: str, done: float) -> None:
        if self.stop_signal and self._working:
            raise Interrupted(self.stop_signal)
        for listener in self.listeners:
            listener(phase, done)

    def _shrink(self, error: Exception) -> None:
        if self.network.chunk() == 1:
            raise RunError(
                "out of memory even with a micro-batch of 1. Use a smaller ansatz, or with "
                "optimizer.name = sr a smaller data.batch_size. The last checkpoint is intact."
            ) from error
        self.network.micro_batch = self.network.chunk() // 2
        log.warning(
            f"out of memory; trying again with a micro-batch of {self.network.micro_batch}."
        )
