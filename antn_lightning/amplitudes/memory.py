"""How large a piece of work may be.

A CPU is fastest on pieces that stay in its caches. A GPU pays for each kernel that it launches,
so it gets the largest pieces that its memory holds.
"""

from functools import cache

import torch

from antn_lightning.resources import machine_memory

_GPU_SHARE, _CPU_SHARE = 0.6, 0.25
_CPU_BYTES = 2**30
# A spin is one byte, but lists of configurations are copied, compared and indexed.
_BYTES_PER_SPIN = 16


@cache
def work_bytes(device: torch.device) -> int:
    """Return the memory that the activations of one piece may take."""
    if device.type == "cpu":
        return int(min(_CPU_BYTES, _CPU_SHARE * machine_memory()))
    properties = torch.get_device_module(device).get_device_properties(device)
    return int(_GPU_SHARE * properties.total_memory)


def table_bytes(device: torch.device) -> float:
    """Return the memory that a state's own tables may take."""
    return machine_memory() / 2 if device.type == "cpu" else work_bytes(device)


def spins_at_once(device: torch.device, on_a_cpu: int, copies: int = 1) -> int:
    """Return how many spins a list of connected configurations may hold."""
    return on_a_cpu if device.type == "cpu" else work_bytes(device) // (_BYTES_PER_SPIN * copies)
