"""Messages and progress bars, on standard error and from the first rank only."""

import logging
import os
import sys

from tqdm import tqdm

log = logging.getLogger("antn_lightning")


def is_first_rank() -> bool:
    """Tell from the launcher's environment whether this process is the one that speaks."""
    for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID"):
        if name in os.environ:
            return os.environ[name] == "0"
    return True


def progress_bar(description: str, total: int | None, unit: str, delay: float = 2.0) -> tqdm:
    """Return a bar that appears once the work has lasted `delay` seconds.

    In a log file it is redrawn every 30 seconds, so that days of output stay readable.
    """
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        delay=delay,
        leave=False,
        dynamic_ncols=True,
        miniters=0,
        mininterval=0.2 if sys.stderr.isatty() else 30,
        maxinterval=60,
        disable=not is_first_rank(),
    )
