"""How fast the ranks' devices are, by themselves and beside the cores that DMRG has."""

import math
import time
from functools import cache

import torch

from antn_lightning.resources import node_threads

_FIRST_SIZE, _LAST_SIZE, _TIMED_SECONDS = 256, 8192, 0.004
_REPEATS = 3  # The first may compile a kernel, and wake the device.


@cache
def product_rate(device: torch.device) -> float:
    """Return the operations a second of a matrix product in single precision."""
    size = _FIRST_SIZE
    while True:
        matrix, fastest = torch.ones(size, size, dtype=torch.float32, device=device), math.inf
        for _ in range(_REPEATS):
            began = time.perf_counter()
            (matrix @ matrix)[0, 0].cpu()
            fastest = min(fastest, time.perf_counter() - began)
        if fastest > _TIMED_SECONDS or size >= _LAST_SIZE:
            return 2 * size**3 / fastest
        size *= 2


def host_rate() -> float:
    """Return that of all the cores of the first rank's node."""
    return product_rate(torch.device("cpu")) / torch.get_num_threads() * node_threads()
