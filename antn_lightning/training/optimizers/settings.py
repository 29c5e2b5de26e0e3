"""The settings of the optimiser."""

from dataclasses import dataclass
from typing import Any, Literal

import torch

from antn_lightning.errors import InputError
from antn_lightning.limits import require_choice, require_count, require_number
from antn_lightning.training.optimizers.spring import Spring
from antn_lightning.wavefunction import Wavefunction


@dataclass(frozen=True)
class Optimizer:
    """How the weights move. The defaults are the paper's.

    Args:
        name: adam, or sr for the natural gradient (stochastic reconfiguration with momentum).
        lr: The learning rate.
        head_lr_scale: The head's share of the rate. 0 freezes it.
        mps_lr_scale: The MPS tensors' share of the rate. 0 freezes them.
        warmup_steps: Raise the rate linearly over this many steps.
        clip: Limit each sample's residual to this many mean absolute residuals, in the gradient
            only. Reported energies are never clipped.
        shift: For sr, the number added to the diagonal of the metric.
        momentum: For sr, the weight of the previous direction.
        max_step: For sr, the largest Euclidean length of a step.
        plain_steps: Leave the symmetry group out of this many first steps, which makes them that
            much cheaper. The saved and measured state always has it.
        bfloat16: Run the PixelCNN in bfloat16 for the local energies of training, on more than 24
            sites. Samples, derivatives and the final measurement keep their precision.
        blur: Train on blurred samples, as the measurement takes them. They reach configurations
            whose amplitude is far too small, which plain samples never do.
        scaled_steps: For adam, raise the head's and the MPS's shares geometrically to 1 over this
            many steps. With 0 they stay.
    """

    name: Literal["adam", "sr"] = "adam"
    lr: float = 0.01
    head_lr_scale: float = 1.0
    mps_lr_scale: float = 1.0
    warmup_steps: int = 0
    clip: float | None = None
    shift: float = 1e-3
    momentum: float = 0.8
    max_step: float = 0.3
    plain_steps: int = 0
    bfloat16: bool = False
    blur: bool = False
    scaled_steps: int = 0

    def __post_init__(self) -> None:
        require_choice("optimizer.name", self.name, ("adam", "sr"))
        for name in ("lr", "shift", "max_step"):
            require_number(f"optimizer.{name}", getattr(self, name), 1e-30)
        for name in ("head_lr_scale", "mps_lr_scale"):
            require_number(f"optimizer.{name}", getattr(self, name), 0)
        require_number("optimizer.momentum", self.momentum, 0, 0.9999)
        for name in ("warmup_steps", "plain_steps", "scaled_steps"):
            require_count(f"optimizer.{name}", getattr(self, name), 0)
        if self.clip is not None:
            require_number("optimizer.clip", self.clip, 1)

    def _scale(self, group: str) -> float:
        return {"backbone": 1.0, "head": self.head_lr_scale, "mps": self.mps_lr_scale}[group]

    def freeze(self, psi: Wavefunction) -> None:
        """Take the parts whose rate is 0 out of the backward pass."""
        for name, parameter in psi.named_parameters():
            parameter.requires_grad_(self._scale(_group_of(name)) > 0)
        if not any(parameter.requires_grad for parameter in psi.parameters()):
            raise InputError("mps_lr_scale = 0 leaves a plain MPS nothing to train. Raise it.")

    def build(self, psi: Wavefunction) -> torch.optim.Optimizer:
        """Return the optimiser, with one group each for the backbone, the head and the MPS."""
        members: dict[str, list[torch.Tensor]] = {}
        for name, parameter in psi.base.named_parameters():
            members.setdefault(_group_of(name), []).append(parameter)
        groups: list[dict[str, Any]] = [
            {"name": name, "params": parameters, "scale": self._scale(name)}
            for name, parameters in members.items()
        ]
        if self.name == "sr":
            return Spring(groups, self.lr, self.shift, self.momentum, self.max_step)
        return torch.optim.Adam(groups, self.lr, fused=True)


def _group_of(parameter_name: str) -> str:
    if ".backbone." in parameter_name:
        return "backbone"
    return "mps" if parameter_name.endswith("mps.weight") else "head"
