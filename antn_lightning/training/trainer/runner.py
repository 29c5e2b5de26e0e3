"""Running a piece of work so that it shows progress, survives low memory and can be stopped."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from antn_lightning.errors import Interrupted, RunError, is_out_of_memory
from antn_lightning.progress import log, watched
from antn_lightning.training.trainer import ranks
from antn_lightning.wavefunction import Wavefunction

T = TypeVar("T")
W = TypeVar("W", bound=Wavefunction)


class SafeRunner:
    """Runs work that changes no weights and talks to no other rank.

    A callback takes part by having any of these:

    - `on_progress(phase, done)` is told the name of the phase and the fraction that is done.
    - `stop_signal`, once it is a signal's number, makes all ranks raise `Interrupted` together.
    - `micro_batch_for(psi)` sets the first micro-batch.

    Args:
        memory_advice: Names the setting that would make the present work fit.

    Attributes:
        stopped: Whether the ranks have stopped together.
        last_phase: The name of the phase that began last.
    """

    def __init__(self, memory_advice: Callable[[], str] = str) -> None:
        self.stopped = self._working = False
        self.last_phase, self._memory_advice = "", memory_advice
        self._listeners: list[Any] = []
        self._stoppers: list[Any] = []
        self._fitted: int | None = None
        self._reached: int | None = None  # the micro-batch, after any halving

    def connect(self, trainer: Any, psi: Wavefunction) -> None:
        """Take this Trainer's callbacks. A smaller micro-batch stays while its settings do."""
        self._listeners = [c for c in trainer.callbacks if hasattr(c, "on_progress")]
        self._stoppers = [c for c in trainer.callbacks if hasattr(c, "stop_signal")]
        sizes = (c.micro_batch_for(psi) for c in trainer.callbacks if hasattr(c, "micro_batch_for"))
        if (fitted := min(sizes, default=None)) != self._fitted:
            self._fitted = self._reached = fitted

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Report the progress of the work inside under this name."""
        self.last_phase = name
        return watched(partial(self._tick, name))

    def run(self, psi: W, work: Callable[[W], T]) -> T:
        """Return work(psi), which must be safe to repeat, with a micro-batch that fits."""
        results: list[T] = []
        number = 0
        while not results and not (number := number or self._stop_signal()):
            view, self._working = psi.in_micro_batches(self._reached), True
            try:
                results.append(work(view))
            except Interrupted as stop:
                number = stop.number
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                self._halve(view.micro_batch, error)
            finally:
                self._working = False
        if number := ranks.largest(number or self._stop_signal(), psi.device):
            self.stopped = True
            raise ranks.StoppedTogether(number)
        return results[0]

    def state_dict(self) -> dict[str, int | None]:
        return {"fitted": self._fitted, "reached": self._reached}

    def load_state_dict(self, state: dict[str, int | None]) -> None:
        self._fitted, self._reached = state.get("fitted"), state.get("reached")

    def _stop_signal(self) -> int:
        return max((stopper.stop_signal for stopper in self._stoppers), default=0)

    def _tick(self, phase: str, done: float) -> None:
        if self._working and (number := self._stop_signal()):
            raise Interrupted(number)
        for listener in self._listeners:
            listener.on_progress(phase, done)

    def _halve(self, micro_batch: int, error: Exception) -> None:
        if micro_batch == 1:
            raise RunError(
                f"out of memory even with a micro-batch of 1. {self._memory_advice()} The last "
                "checkpoint is intact."
            ) from error
        self._reached = micro_batch // 2
        log.warning(f"out of memory; trying again with a micro-batch of {self._reached}.")
