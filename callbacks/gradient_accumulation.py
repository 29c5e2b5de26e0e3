"""Fitting the micro-batch to memory while the effective batch stays as it is."""

from lightning.pytorch import Callback

from antn_lightning.limits import require_count, require_number
from antn_lightning.wavefunction import Wavefunction


class GradientAccumulation(Callback):
    """Set how many samples are held in memory at once.

    The gradient is summed over micro-batches around the mean energy of the whole batch, so it
    does not depend on the split. If memory still runs out, the micro-batch halves and the work
    is repeated. A resumed run keeps the size that it had reached.

    Args:
        micro_batch_size: Configurations in one backward pass. By default what memory_gb holds.
        memory_gb: Memory for activations. By default 1 GB on a CPU, and 60% of a GPU.
    """

    def __init__(self, micro_batch_size: int | None = None, memory_gb: float | None = None) -> None:
        if micro_batch_size is not None:
            require_count("accumulation.micro_batch_size", micro_batch_size)
        if memory_gb is not None:
            require_number("accumulation.memory_gb", memory_gb, 1e-6)
        self.micro_batch_size, self.memory_gb = micro_batch_size, memory_gb

    def micro_batch_for(self, psi: Wavefunction) -> int:
        """Return the first micro-batch."""
        n_bytes = self.memory_gb and self.memory_gb * 2**30
        return self.micro_batch_size or psi.rows_in(n_bytes)
