"""Samples for as long as a budget allows: one pool for training, and fresh ones to measure."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader

from antn_lightning.estimators.sampling import Stream, generator, pieces, share
from antn_lightning.estimators.stepped import PICKS, Edges
from antn_lightning.progress import shown, tracked
from antn_lightning.training.auto.plan import POOL_SHARE
from antn_lightning.training.data import SampleDataModule, loader
from antn_lightning.training.objective import Objective
from antn_lightning.training.trainer import ranks

_MOST_POOL, _MOST_TEST, _FEWEST = 50_000, 200_000, 64
_HELD_OUT = 8  # one sample in this many
_PIECE_SECONDS = 4.0


class BudgetDataModule(SampleDataModule):
    """Draw as many samples as the time allows.

    Args:
        batch_size: Samples of the pool for one optimiser step.
        test_size: Fresh samples for the final measurement. By default as many as there is time for.
        val_size: Fresh samples for each validation.
    """

    def __init__(
        self, batch_size: int = 2048, test_size: int | None = None, val_size: int = 256
    ) -> None:
        super().__init__(batch_size, _FEWEST if test_size is None else test_size, val_size)
        self._is_timed = test_size is None  # The measurement then ends with the budget.
        self._edge_seconds: float | None = None  # as the pool has measured it
        self.test_seconds = math.inf  # after which the measurement ends, however far it is
        self.pool: Edges | None = None
        self.held_out: Edges | None = None

    def require_room(self, module: Objective) -> None:
        """Every size follows from the time, and takes little memory."""

    def train_dataloader(self) -> CombinedLoader:
        module: Any = self._module
        has_steps_left = not 0 <= module.trainer.max_steps <= module.steps
        if self.pool is None and module.is_stepped and has_steps_left:
            edges = self._draw_pool(module)
            cut = len(edges) // _HELD_OUT
            self.held_out, self.pool = edges[:cut], edges[cut:]
        return loader([range(self.batch_size)], self._from_pool, training=True)

    def test_dataloader(self) -> CombinedLoader:
        module: Any = self._module
        module.prepare()
        if not self._is_timed:
            return loader(self._pieces(self.test_size), partial(self._draw, self._test_stream))
        seconds = max(module.budget.left, 0.02 * module.budget.seconds)
        self.test_size, self.test_seconds = self._count(seconds, _MOST_TEST), seconds
        draw, is_late = partial(self._draw, self._test_stream), _after(seconds, module.device)
        return loader(self._pieces(self.test_size), draw, is_late=is_late)

    def _draw(self, stream: Stream, rows: range) -> Any:
        module: Any = self._module
        if not module.is_stepped:
            return super()._draw(stream, rows)
        own = share(rows, ranks.rank(), ranks.count())
        key = module.seed, stream, 0 if stream == Stream.TRAIN else module.steps
        if stream == Stream.TRAIN:  # before the progress bar of the Trainer
            return module.runner.run(module.psi, lambda psi: psi.draw_edges(key, own))
        with module.runner.phase("local values"):
            return module.runner.run(module.psi, lambda psi: psi.draw_edges(key, own))

    def _draw_pool(self, module: Any) -> Edges:
        seconds = POOL_SHARE * max(module.budget.left, 0.1 * module.budget.seconds)
        began, is_late, parts = time.monotonic(), _after(seconds, module.device), list[Edges]()
        with shown("samples for training"):
            for rows in tracked(self._pieces(self._count(seconds, _MOST_POOL))):
                if parts and is_late():
                    break
                parts.append(self._draw(Stream.TRAIN, rows))
        edges = Edges.joined(parts).map(ranks.gather_rows)
        self._edge_seconds = (time.monotonic() - began) / len(edges)
        return edges

    def _from_pool(self, rows: range) -> Edges | int:
        """Return the same samples on every rank. A lattice network draws its own."""
        module, pool = self._module, self.pool
        if pool is None:
            return len(rows)
        order = generator(module.seed, Stream.TRAIN, module.steps).permutation(len(pool))
        chosen = torch.from_numpy(order[: len(rows)]).to(module.device)
        return module.runner.run(module.psi, lambda _: pool[chosen])

    @property
    def _sample_seconds(self) -> float:
        """The time of one sample when all ranks work."""
        module: Any = self._module
        each = module.start.summary["plan"]["sample_seconds"] / ranks.count()
        return (self._edge_seconds or each * (1 + PICKS)) if module.is_stepped else each

    def _count(self, seconds: float, most: int) -> int:
        """Return the samples for this time, and some more in case they come faster."""
        count = min(max(int(1.15 * seconds / self._sample_seconds), _FEWEST), most)
        return ranks.largest(count, self._module.device)

    def _pieces(self, count: int) -> list[range]:
        module: Any = self._module
        seconds = min(
            _PIECE_SECONDS * max(1, module.budget.seconds / 600), module.budget.seconds / 50
        )
        size = min(max(math.ceil(seconds / self._sample_seconds), _FEWEST), 2**14)
        return list(pieces(range(count), ranks.largest(size, module.device)))


def _after(seconds: float, device: torch.device) -> Callable[[], bool]:
    """Return a test, on which all ranks agree, of whether this time has passed."""
    deadline = time.monotonic() + seconds
    return lambda: bool(ranks.largest(time.monotonic() > deadline, device))
