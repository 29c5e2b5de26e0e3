"""Files in, checked numbers out: text, edge lists, arrays and checkpoints. None runs code."""

from pathlib import Path

from antn_lightning.errors import InputError

FORMAT_VERSION = 3  # of checkpoints and run folders


def require_known_format(version: int, source: str | Path) -> None:
    """Refuse a file from a newer release."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}. Upgrade antn_lightning."
        )
