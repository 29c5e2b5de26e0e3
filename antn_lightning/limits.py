"""Bounds on a request, far above real use, checked before anything is allocated."""

import math

from antn_lightning.errors import InputError
from antn_lightning.resources import machine_memory

MAX_SITES = 4096
MAX_SPIN = 10
MAX_SHELL = 30
MAX_BOND_DIM = 2**16
FORMER_BOND_DIM = 2048  # what a budget of format 2 had, where it now has the most
MAX_DENSE_SITES = 28
MAX_INDEX_BITS = 62  # A dense index is an int64.
MAX_SAMPLES = 10**10
MAX_GROUP_ORDER = 4096
MAX_CONFIG_BYTES = 2**20
MAX_INTERPOLATIONS = 24
MAX_INTERPOLATED_BYTES = 2**24
MAX_CONFIG_VALUES = 200_000


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse work that needs more memory than the machine has."""
    if n_bytes > machine_memory():
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.0f} GB, and this machine has "
            f"{machine_memory() / 1e9:.0f} GB. {way_out}"
        )


def require_count(name: str, value: int, low: int = 1, high: float = math.inf) -> None:
    """Refuse anything but an integer from low to high."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        shown = "null" if value is None else repr(value)
        raise InputError(f"{name} = {shown} is not allowed. Use a whole number {bounds}.")


def require_number(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse NaN, infinities and values outside low to high."""
    if not math.isfinite(value):
        raise InputError(f"{name} = {value} is not allowed. Use a finite number.")
    if not low <= value <= high:
        bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} = {value:g} is not allowed. Use a number {bounds}.")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in choices:
        listed = ", ".join(map(str, choices))
        raise InputError(f"{name} = {value!r} is not known. Use one of: {listed}.")
