"""The errors that the command line prints without a traceback."""


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause and the way out."""


class RunError(RuntimeError):
    """A run cannot go on. The message says why, and what has been kept."""
