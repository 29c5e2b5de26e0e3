"""The parts of a state, which describe themselves in primitives and are rebuilt from them."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import nn

from antn_lightning.errors import InputError
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice

_KINDS: dict[str, type["Part"]] = {}
_PACKAGES = ("antn_lightning.amplitudes", "antn_lightning.samplers")  # that hold kinds, a file each


@dataclass(frozen=True)
class Context:
    """What a checkpoint says once for the whole run, so that no part's settings repeat it."""

    lattice: Lattice
    hamiltonian: Hamiltonian | None = None
    antn: Callable[[], Any] | None = None  # returns the ANTN of the run's `Ansatz`


class Part(nn.Module):
    """A subclass that names its `kind` can be saved and loaded."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def settings(self) -> dict[str, Any]:
        """Return the arguments of `from_settings`, as primitives and other parts."""
        return {}

    @classmethod
    def from_settings(cls, context: Context, /, **settings: Any) -> "Part":
        """Return a part of the same shape. Its weights are loaded afterwards."""
        return cls(**settings)


def describe(part: Part) -> dict[str, Any]:
    """Return the kind and the settings of a part, and of those inside it."""
    settings = part.settings().items()
    return {"kind": part.kind} | {k: describe(v) if isinstance(v, Part) else v for k, v in settings}


def build(description: dict[str, Any], context: Context) -> Any:
    """Undo `describe`."""
    settings = {
        name: build(value, context) if isinstance(value, dict) and "kind" in value else value
        for name, value in description.items()
    }
    if (kind := settings.pop("kind")) not in _KINDS:
        for package in map(importlib.import_module, _PACKAGES):
            for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
                importlib.import_module(module.name)
    if kind not in _KINDS:
        raise InputError(
            f"the state has a part of the unknown kind {str(kind)[:40]!r}. Import the module that "
            "defines it, or upgrade antn_lightning."
        )
    return _KINDS[kind].from_settings(context, **settings)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw first weights from this seed, and leave the caller's random numbers as they are."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
