"""The errors that the command line prints without a traceback."""

import signal


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause and the way out."""


class RunError(RuntimeError):
    """A run cannot go on. The message says why, and what has been kept."""


class Interrupted(BaseException):
    """A signal asked the run to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number
