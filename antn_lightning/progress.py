"""Messages and progress bars, on standard error and from the first rank only."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

from antn_lightning import signals
from antn_lightning.launch import current_launch

log = logging.getLogger("antn_lightning")

LOG_FILE_SECONDS = 30.0
_NOTEBOOK_COLUMNS = 100
# A bar that has stood still for these seconds, and this share of its time, knows no time left.
_STALL_SECONDS, _STALL_SHARE = 5.0, 0.2

# time.monotonic() at the start of the command that is running, if one is.
command_began: ContextVar[float | None] = ContextVar("command_began", default=None)

T = TypeVar("T")
Listener = Callable[[float], None]

# Who listens, and the start and length of the share of the work that is under way.
_watch: ContextVar[tuple[Listener, list[float]] | None] = ContextVar("watch", default=None)


def is_first_rank() -> bool:
    """Tell from the launcher's environment whether this process is the one that speaks."""
    return current_launch().is_first


class _Bar(tqdm):
    """A bar that writes whole lines where there is no terminal to draw over.

    Inside `with`, a signal stops the work at its next update, where DMRG can save its state.
    """

    # The time and the position of its first advance and of its last. The first includes any
    # preparation, or the work of an earlier command, so the pace is counted from there.
    _advances: tuple[tuple[float, float], ...] = ()

    def __enter__(self) -> "_Bar":
        self._postponed = signals.postponed()
        self._postponed.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()
        self._postponed.__exit__(*error)

    def update(self, n: float | None = 1) -> bool | None:
        signals.safe_point()
        if n and n > 0:
            advance = time.monotonic(), self.n + n
            self._advances = (*self._advances, advance)[0], advance
        return super().update(n)

    @property
    def format_dict(self) -> dict[str, Any]:
        """tqdm shows a rate of 0 as an unknown time left."""
        (began, first), (last, position) = self._advances or [(0.0, 0.0)] * 2
        is_moving = time.monotonic() - last < max(_STALL_SECONDS, _STALL_SHARE * (last - began))
        rate = (position - first) / (last - began) if is_moving and last > began else 0
        return {**super().format_dict, "rate": rate}

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if _in_notebook():  # it cannot move the cursor up, so all bars share one line
            return super().display(msg, 0)
        if sys.stderr.isatty():
            return super().display(msg, pos)
        if msg is None:
            say(str(self))
        return False


def say(text: str) -> None:
    """Write a line over any bar, which comes back at its next update."""
    if _in_notebook():
        text = "\r" + text.ljust(_NOTEBOOK_COLUMNS)
    elif sys.stderr.isatty():
        text = "\r\x1b[K" + text
    print(text, file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    """Jupyter's output is no terminal, but it draws over a line after a carriage return."""
    return "ipykernel" in sys.modules


def progress_bar(description: str, total: int | None, unit: str, delay: float = 2.0) -> tqdm:
    """Return a bar that appears once the work has lasted `delay` seconds.

    In a log file it gets a line every 30 seconds, so that days of output stay readable.
    """
    return _Bar(
        desc=description,
        total=total,
        unit=unit,
        delay=delay,
        leave=False,
        ncols=_NOTEBOOK_COLUMNS,
        dynamic_ncols=not _in_notebook(),
        miniters=0,
        mininterval=0.2 if _in_notebook() or sys.stderr.isatty() else LOG_FILE_SECONDS,
        maxinterval=60,
        disable=not is_first_rank(),
    )


@contextmanager
def watched(listener: Listener) -> Iterator[None]:
    """Tell the listener what fraction is done whenever a `tracked` loop inside moves on."""
    token = _watch.set((listener, [0.0, 1.0]))
    try:
        yield
    finally:
        _watch.reset(token)


@contextmanager
def shown(description: str, seconds: float = math.inf) -> Iterator[None]:
    """Draw a bar for the `tracked` loops inside, which a deadline ends after these seconds."""
    bar, began = progress_bar(description, 100, "%"), time.monotonic()

    def advance(done: float) -> None:
        done = min(max(done, (time.monotonic() - began) / seconds), 1)
        bar.update(max(int(100 * done) - bar.n, 0))

    with bar, watched(advance):
        yield


@contextmanager
def portion(start: float, stop: float) -> Iterator[None]:
    """Count the work inside as this part of the present piece of work."""
    share = (_watch.get() or (None, [0.0, 1.0]))[1]
    first, length = share
    share[:] = first + length * start, length * (stop - start)
    yield
    share[:] = first, length


def tracked(items: Sequence[T]) -> Iterator[T]:
    """Iterate over equal pieces of work. Loops may nest."""
    watch = _watch.get()
    if watch is None:
        yield from items
        return
    listener, share = watch
    start, length = share
    for done, item in enumerate(items):
        share[:] = start + length * done / len(items), length / len(items)
        listener(share[0])
        yield item
    share[:] = start, length
