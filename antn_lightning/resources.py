"""The job's resources: the cores and memory that the machine, container and scheduler allow."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from antn_lightning.launch import whole_number

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def machine_memory() -> int:
    """Return the bytes of main memory that this job may use on this node."""
    limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    per_cpu = whole_number("SLURM_MEM_PER_CPU") * whole_number("SLURM_CPUS_ON_NODE")
    limits.append(2**20 * (whole_number("SLURM_MEM_PER_NODE") or per_cpu))
    return min(filter(None, limits))


def visible_cores() -> int:
    """Return how many cores this process can be put on. Numerical libraries count these."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """Return how many cores this process may keep busy."""
    return min(filter(None, [_job_cores(), whole_number("SLURM_CPUS_PER_TASK")]))


def node_threads() -> int:
    """Return the threads for a rank that has the job's cores on this node to itself."""
    return _physical(_job_cores())


def _physical(cores: int) -> int:
    return min(cores, psutil.cpu_count(logical=False) or cores)


def _job_cores() -> int:
    limits = [visible_cores(), whole_number("SLURM_CPUS_ON_NODE")]
    for folder in _control_groups("cpu"):
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        if len(quota := _numbers(folder / "cpu.max") or older) == 2:
            limits.append(max(1, math.floor(quota[0] / quota[1])))
    return min(filter(None, limits))


def thread_limit() -> int | None:
    """Return the threads for a job that sees more cores than it may use, unless the user chose."""
    if "OMP_NUM_THREADS" in os.environ or (cores := usable_cores()) >= visible_cores():
        return None
    return _physical(cores)


def limit_threads() -> None:
    """Give that limit to the libraries that have yet to load."""
    if limit := thread_limit():
        os.environ["OMP_NUM_THREADS"] = str(limit)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, in either version."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, inner = _CGROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / folder for folder in (inner, *inner.parents))


def _numbers(path: Path) -> list[int]:
    """Return the numbers in a file. No limit is written as max or as -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
