"""Batches of fresh, exact samples."""

from collections.abc import Callable, Iterator, Sequence

from lightning.pytorch import LightningDataModule
from torch import Tensor

from antn_lightning.estimators.sampling import Stream, pieces
from antn_lightning.estimators.survey import SAMPLES_AT_ONCE
from antn_lightning.limits import MAX_SAMPLES, require_count
from antn_lightning.training import ranks
from antn_lightning.training.objective import Objective


class SampleDataModule(LightningDataModule):
    """Draw every batch from the current weights. An epoch is one optimiser step.

    Args:
        batch_size: Samples for one optimiser step, over all ranks and micro-batches.
        test_size: Fresh samples for the final measurement.
    """

    def __init__(self, batch_size: int = 10_000, test_size: int = 100_000) -> None:
        super().__init__()
        require_count("data.batch_size", batch_size, 2, MAX_SAMPLES)
        require_count("data.test_size", test_size, 2, MAX_SAMPLES)
        self.batch_size, self.test_size = batch_size, test_size

    @property
    def _module(self) -> Objective:
        assert self.trainer is not None and isinstance(self.trainer.lightning_module, Objective)
        return self.trainer.lightning_module

    def setup(self, stage: str) -> None:
        self._module.test_size = self.test_size
        if stage == "fit":
            self._module.check_batch_size(self.batch_size)

    def train_dataloader(self) -> "_Batches":
        module = self._module
        return _Batches(
            [range(self.batch_size)],
            lambda rows: module.draw((Stream.TRAIN, module.global_step), rows),
        )

    def test_dataloader(self) -> "_Batches":
        module = self._module
        return _Batches(
            list(pieces(range(self.test_size), SAMPLES_AT_ONCE * ranks.count())),
            lambda rows: module.draw((module.test_stream, module.steps), rows),
        )


class _Batches:
    """Batches that are drawn when they are asked for.

    The length matters. Lightning prefetches from an iterable that has none, and each batch
    would then come from the weights of the step before.
    """

    def __init__(self, rows: Sequence[range], draw: Callable[[range], Tensor]) -> None:
        self.rows, self.draw = rows, draw

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.draw, self.rows)
