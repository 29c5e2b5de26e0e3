"""The signals by which a user or a scheduler asks a run to stop.

A signal is always remembered. It raises `Interrupted` at once only where that harms nothing:
not inside an import, which may swallow the exception or crash on it, and not while it is
`postponed` or `left_to_the_ranks`. A second Ctrl-C never waits.
"""

import signal
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import NoReturn

from antn_lightning.errors import Interrupted

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGBREAK")  # the last is Ctrl-Break on Windows


@dataclass
class _Request:
    number: int = 0
    postponers: list[object] = field(default_factory=list)
    is_left_to_the_ranks: bool = False
    is_stopping: bool = False


_request = _Request()


@contextmanager
def listening(names: Sequence[str] = _NAMES) -> Iterator[None]:
    """Handle the stop signals for the length of a command. Only the main thread gets any."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if is_main and hasattr(signal, name)]
    earlier = {number: signal.signal(number, _handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        vars(_request).update(vars(_Request()))


def received() -> int:
    """Return the number of the signal that has come, or 0."""
    return _request.number


def agree_to_stop(number: int) -> None:
    """All ranks know of this signal, so the next `safe_point` of any thread may act on it."""
    _request.number, _request.is_left_to_the_ranks, _request.is_stopping = number, False, True


def safe_point() -> None:
    """Stop here if a signal has come."""
    if _request.number and not _request.is_left_to_the_ranks:
        _stop()


@contextmanager
def postponed() -> Iterator[None]:
    """Let a signal wait for the next `safe_point`, or for the end of the block."""
    _request.postponers.append(None)
    try:
        yield
    finally:
        _request.postponers.pop()
    safe_point()


def left_to_the_ranks(is_left: bool = True) -> None:
    """From now on only remember a signal. The ranks ask for it, and stop at one step together."""
    _request.is_left_to_the_ranks = is_left


def _handle(number: int, frame: FrameType | None) -> None:
    earlier, _request.number = _request.number, number
    files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    is_importing = any(name.startswith("<frozen importlib") for name in files)
    is_delicate = is_importing or _request.postponers or _request.is_stopping
    if not (is_delicate or _request.is_left_to_the_ranks) or number == earlier == signal.SIGINT:
        _stop()


def _stop() -> NoReturn:
    _request.is_stopping = True
    raise Interrupted(_request.number)
