"""The errors that the command line prints without a traceback."""

import signal


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause and the way out."""


class NoLevel(InputError):
    """The sector has no state beyond those that are to be avoided."""


class RunError(RuntimeError):
    """A run cannot go on. The message says why, and what has been kept."""


class Interrupted(BaseException):
    """A signal asked the run to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise a failed allocation. Only on a GPU has PyTorch's a type of its own."""
    texts = ("MemoryError", "out of memory", "can't allocate memory", "ALLOC_FAILED", "bad_alloc")
    return isinstance(error, MemoryError) or any(text in repr(error) for text in texts)
