"""Keeping up the pace when other programs want the same cores.

Between two operations an OpenMP thread spins for milliseconds. That is fastest on a free machine,
but on a busy one it keeps the core from the very thread that it waits for. GNU OpenMP reads its
settings only once; it does, however, cut the spinning short whenever it manages more threads than
there are cores. So while the machine is busy, a team of sleeping threads is kept alive. The
number of working threads, and with it every rounding, stays the same.
"""

import ctypes
import os
import sys
import threading
import time
from functools import cache

import psutil
import torch

_LOOK_SECONDS = 0.5
_TOLERATED_CORES = 0.3


@cache
def make_room_when_busy() -> None:
    """Start watching the machine, if this process has several threads of GNU OpenMP."""
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "GOMP_parallel"):
        cores, threads = os.sched_getaffinity(0), torch.get_num_threads()
        if 1 < threads <= len(cores) <= 2 * threads:  # with more cores, a free one is likely
            threading.Thread(target=_watch, args=(cores, len(cores) - threads), daemon=True).start()


def _watch(cores: set[int], spare: int) -> None:
    free: threading.Event | None = None
    while True:
        is_busy = _load_of_others(cores) > spare + _TOLERATED_CORES
        if is_busy and free is None:
            free = threading.Event()
            threading.Thread(target=_keep_team, args=(spare + 2, free), daemon=True).start()
        elif free is not None and not is_busy:
            free.set()
            free = None


def _load_of_others(cores: set[int]) -> float:
    """Return how many of these cores other processes keep busy, over the next moment."""
    began, own = time.monotonic(), time.process_time()
    percents = psutil.cpu_percent(_LOOK_SECONDS, percpu=True)
    busy = sum(percent for core, percent in enumerate(percents) if core in cores) / 100
    return busy - (time.process_time() - own) / (time.monotonic() - began)


def _keep_team(size: int, until: threading.Event) -> None:
    """Give a new team nothing to do. It sleeps until the thread that made it ends."""
    libraries = ctypes.CDLL(None)
    libraries.GOMP_parallel(libraries.getpid, None, size, 0)
    until.wait()
