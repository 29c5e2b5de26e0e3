"""The paper's learning-rate schedule."""

from collections.abc import Sequence

from lightning.pytorch import Callback

from antn_lightning.limits import require_count


class LRHalving(Callback):
    """Halve the learning rate at given steps.

    Args:
        steps: The rate halves once each of these many steps has been taken.
    """

    def __init__(self, steps: Sequence[int] = ()) -> None:
        for step in steps:
            require_count("each of lr_halving.steps", step, 0)
        self.steps = list(steps)

    def rate_factor(self, step: int) -> float:
        """Return what the rate is multiplied by, once this many steps have been taken."""
        return 0.5 ** sum(halving <= step for halving in self.steps)
