"""Samples for as long as a budget allows."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader

from antn_lightning.estimators.monte_carlo import survey_samples
from antn_lightning.samplers.pairs import PICKS
from antn_lightning.samplers.streams import pieces
from antn_lightning.training.budget.endings import Ending
from antn_lightning.training.data import SampleDataModule, loader
from antn_lightning.training.objective import Objective
from antn_lightning.training.trainer import ranks

_BATCH = 2048
_FEWEST, _MOST_TEST, _MOST_IN_A_PIECE = 64, 200_000, 2**14  # samples
_FEWEST_FOR_VARIANCE = 8  # They tell a V-score of 0.1 from one of 0.01.
_SPARE = 1.15  # times the samples that the time should allow, in case they come faster
_LEAST_MEASURING = 0.02  # of the budget, however late it is
# The deadline is looked at after each piece. It takes these seconds, or as a share of the budget
# at least the first and at most the second.
_PIECE_SECONDS, _PIECE_SHARES = 4.0, (1 / 150, 1 / 50)


class BudgetDataModule(SampleDataModule):
    """Draw as many samples as the time allows.

    Args:
        batch_size: Samples for one optimiser step. While it has this default, a lattice network
            or a pair product chooses its own.
        test_size: Fresh samples for the final measurement. By default as many as there is time for.
        val_size: Fresh samples for each validation.
    """

    def __init__(
        self, batch_size: int = _BATCH, test_size: int | None = None, val_size: int = 256
    ) -> None:
        super().__init__(batch_size, _FEWEST if test_size is None else test_size, val_size)
        self._is_timed = test_size is None  # The measurement then ends with the budget.
        self.test_seconds = math.inf  # after which the measurement ends, however far it is

    @property
    def own_batch_size(self) -> int | None:
        """The user's, if it is not the default."""
        return None if self.batch_size == _BATCH else self.batch_size

    def require_room(self, module: Objective) -> None:
        """Every size follows from the time, and takes little memory."""

    def test_dataloader(self) -> CombinedLoader:
        module: Any = self._module
        draw = partial(self._draw, self._test_stream)
        if not self._is_timed:
            return loader(self.pieces_for(module, math.inf, self.test_size), draw)
        self.test_seconds = max(module.budget.left, _LEAST_MEASURING * module.budget.seconds)
        self.test_size = self.affordable(module)  # which the observables go by
        parts = self.pieces_for(module, self.test_seconds, *self._limits(module))
        return loader(parts, draw, is_late=after(self.test_seconds, module.device))

    def affordable(self, module: Any) -> int:
        """Return how many samples a measurement would take now."""
        if not self._is_timed:
            return self.test_size
        return self.pieces_for(module, module.budget.left, _MOST_TEST)[-1].stop

    def ending(self, n_samples: int) -> Ending:
        """Tell what has ended a measurement of so many samples."""
        return "time" if self._is_timed and n_samples < self._limits(self._module)[0] else "cap"

    @staticmethod
    def _limits(module: Any) -> tuple[int, int]:
        """Return the most samples and the fewest. A known energy lacks only its variance."""
        if module.contracted_energy is None:
            return _MOST_TEST, _FEWEST
        return survey_samples(module.psi), _FEWEST_FOR_VARIANCE

    @staticmethod
    def pieces_for(module: Any, seconds: float, most: int, fewest: int = _FEWEST) -> list[range]:
        """Return the rows that fill this time, in pieces on which all ranks agree."""
        measured, each = module.measured, module.measured.sample_seconds
        if module.psi.without_step() is not module.psi:
            each = measured.pair_seconds or each * (1 + PICKS)
        rate, (least, longest) = ranks.count() / each, _PIECE_SHARES
        count = int(min(max(_SPARE * seconds * rate, fewest), most))
        budget = module.budget.seconds
        piece = min(max(_PIECE_SECONDS, least * budget), longest * budget)
        size = min(max(math.ceil(piece * rate), fewest), _MOST_IN_A_PIECE)
        count, size = (ranks.largest(number, module.device) for number in (count, size))
        return list(pieces(range(count), size))


def after(seconds: float, device: torch.device) -> Callable[[], bool]:
    """Return a test, on which all ranks agree, of whether this time has passed."""
    deadline = time.monotonic() + seconds
    return lambda: bool(ranks.largest(time.monotonic() > deadline, device))
