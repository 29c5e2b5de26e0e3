"""Timing that is fair on a machine whose speed drifts."""

import itertools
import logging
import statistics
import time
from collections.abc import Callable

import torch
from lightning.pytorch import Callback, Trainer
from torch.utils.flop_counter import FlopCounterMode

from antn_lightning import SampleDataModule
from antn_lightning.amplitudes.matmul import convolution
from antn_lightning.training.objective import Objective
from antn_lightning.training.trainer.machine import prepare_process


def stepper(module: Objective, batch: int) -> Callable[[], None]:
    """Return one whole training step under a Trainer: sampling, local values, gradient and Adam."""
    trainer = Trainer(
        accelerator="cpu",
        max_steps=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=[_TinyRate()],
    )
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    module.prepare()

    def step() -> None:
        trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + 1
        trainer.fit(module, SampleDataModule(batch))

    return step


class _TinyRate(Callback):
    """The state stays as it is, and with it the work of a step."""

    def rate_factor(self, step: int) -> float:
        return 1e-4


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def print_product_rate(work: Callable[[], object], taken: float) -> None:
    """Print the rate of the matrix products in work that takes this long, beside the peak."""
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        work()
    rate, square = counter.get_total_flops() / taken / 1e9, torch.randn(1, 2048, 2048)
    products = (lambda: square @ square, lambda: convolution(square, square))  # MKL and oneDNN
    peak = 2 * 2048**3 / min(seconds(product) for product in products * 5) / 1e9
    print(f"{rate:.0f} GFLOP/s in matrix products, {rate / peak:.0%} of the peak of {peak:.0f}")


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
