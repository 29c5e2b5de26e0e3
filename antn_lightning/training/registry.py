"""The objectives that the command line knows."""

import inspect
from collections.abc import Mapping
from typing import Any

from antn_lightning.errors import InputError
from antn_lightning.training.budget.objective import AutoVMC
from antn_lightning.training.excited import ExcitedVMC
from antn_lightning.training.objective import Objective
from antn_lightning.training.state_learning import StateLearning
from antn_lightning.training.tomography import Tomography
from antn_lightning.training.vmc import VMC

# The first is the default. Where the keys of several are set, the last wins.
OBJECTIVES: list[type[Objective]] = [VMC, StateLearning, Tomography, ExcitedVMC, AutoVMC]


def objective_for(settings: Mapping[str, Any]) -> type[Objective]:
    """Return the objective that the `model` section of a config asks for."""
    asked = [kind for kind in OBJECTIVES if kind.is_selected(settings)]
    chosen = asked[-1] if asked else OBJECTIVES[0]
    for other in asked:
        if other.selected_by not in inspect.signature(chosen).parameters:
            raise InputError(
                f"model.{chosen.selected_by} and model.{other.selected_by} are both set. Keep one."
            )
    return chosen


def objective_named(name: object) -> type[Objective]:
    """Return the objective that wrote a checkpoint."""
    for kind in OBJECTIVES:
        if name in kind.names():
            return kind
    raise InputError(f"the checkpoint's objective, {name!r}, is unknown. Upgrade antn_lightning.")
