"""The signals by which a user or a scheduler asks a run to stop."""

import signal
from collections.abc import Callable
from typing import Any, NoReturn

from antn_lightning.errors import Interrupted

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1")


def handle_stop_signals(handler: Callable[[int, Any], None]) -> dict[int, Any]:
    """Install the handler, and return the ones that it replaces."""
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    return {number: signal.signal(number, handler) for number in numbers}


def interrupt(number: int, _: object) -> NoReturn:
    """Stop at once. This is the handler while there is nothing to save."""
    raise Interrupted(number)
