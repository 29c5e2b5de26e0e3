"""Callbacks for a `Trainer` that runs `VMC` or `StateLearning`."""

from .gradient_accumulation import GradientAccumulation
from .lr_halving import LRHalving
from .transfer_learning import TransferLearning

__all__ = ["GradientAccumulation", "LRHalving", "TransferLearning"]
