"""Timing that is fair on a machine whose speed drifts."""

import itertools
import statistics
import time
from collections.abc import Callable

import torch

from antn_lightning.estimators.sampling import Stream
from antn_lightning.training.machine import prepare_process
from antn_lightning.training.objective import Objective


def stepper(module: Objective, batch: int) -> Callable[[], None]:
    """Return one whole training step: sampling, local values, gradient and Adam."""
    module.prepare()
    optimizer, steps = module.configure_optimizers(), iter(range(10**9))
    for group in optimizer.param_groups:
        group["lr"] = 1e-6  # the state stays as it is, and with it the work of a step

    def step() -> None:
        residuals = module.residuals(module.draw((Stream.TRAIN, next(steps)), range(batch)))
        module.compute_gradient(residuals, optimizer)
        optimizer.step()

    return step


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compare(
    ours: dict[str, Callable[[], object]], others: dict[str, Callable[[], object]], rounds: int
) -> dict[str, float]:
    """Time all in turn, print the median ratio of each to each of ours, and return median times.

    All run with the allocator settings of our training.
    """
    prepare_process()
    times: dict[str, list[float]] = {name: [] for name in ours | others}
    for number in range(rounds):
        for name, work in (ours | others).items():
            times[name].append(seconds(work))
        print(
            f"round {number + 1}:",
            ", ".join(f"{k} {t[-1]:.2f} s" for k, t in times.items()),
            flush=True,
        )
    for own, name in itertools.product(ours, others):
        ratios = [a / b for a, b in zip(times[name], times[own], strict=True)]
        print(
            f"{own}: {statistics.median(ratios):.1f} times as fast as {name} "
            f"({min(ratios):.1f} to {max(ratios):.1f}) on {torch.get_num_threads()} threads"
        )
    return {name: statistics.median(found) for name, found in times.items()}
