"""Fitting the micro-batch to memory while the effective batch stays as it is."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from antn_lightning.limits import require_count, require_number


class GradientAccumulation(Callback):
    """Set how many samples are held in memory at once.

    The gradient is summed over micro-batches around the mean energy of the whole batch, so it
    does not depend on the split. If memory still runs out, the micro-batch halves and the work
    is repeated. A resumed run keeps the size that it had reached.

    Args:
        micro_batch_size: Configurations in one backward pass. By default what memory_gb holds.
        memory_gb: Memory for activations. By default 1 GB on a CPU, and 30% of a GPU.
    """

    def __init__(self, micro_batch_size: int | None = None, memory_gb: float | None = None) -> None:
        if micro_batch_size is not None:
            require_count("accumulation.micro_batch_size", micro_batch_size)
        if memory_gb is not None:
            require_number("accumulation.memory_gb", memory_gb, 1e-6)
        self.micro_batch_size, self.memory_gb = micro_batch_size, memory_gb
        self._network: Any = None
        self._fitted: int | None = None
        self._saved: dict[str, Any] = {}

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._network = network = pl_module.psi.network
        network.micro_batch = None
        self._fitted = self.micro_batch_size or network.chunk(
            self.memory_gb and self.memory_gb * 2**30
        )
        resumed = self._saved.get("fitted") == self._fitted
        network.micro_batch = self._saved["reached"] if resumed else self._fitted

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._network is not pl_module.psi.network:
            self.on_fit_start(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        if self._network is None:
            return {}
        return {"fitted": self._fitted, "reached": self._network.micro_batch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict
