"""A value beside its error or its reference. Reports use these too, so nothing needs PyTorch."""

import math


def with_error(mean: float, error: float | None = None) -> str:
    """Format a value to the second digit of its error, as in -1.8764 +- 0.0012.

    A very small or large one shares a power of ten with its error: (-1.8764 +- 0.0012)e-24.
    """
    size = max(abs(mean), error or 0)
    power = math.floor(math.log10(size)) if 0 < size < math.inf else 0
    if -5 < power < (6 if (error or 0) >= 100 else 10):
        power = 0
    mean = mean / 10.0**power
    if error is None:
        return f"{mean:z.6f}" + f"e{power:+03d}" * bool(power)
    error = error / 10.0**power
    digits = min(decimals(error), 12)
    text = f"{mean:z.{digits}f} +- {error:.{digits}f}"
    return f"({text})e{power:+03d}" if power else text


def decimals(error: float | None, otherwise: int = 6) -> int:
    """Return how many decimals show two digits of the error."""
    if error is None or not 0 < error < math.inf:
        return otherwise
    return max(1 - math.floor(math.log10(error)), 0)


def relative_error(energy: float, reference: float, offset: float) -> float:
    """Return the excess over a reference, over its distance from the mean of all states."""
    return (energy - reference) / abs(reference - offset) if reference != offset else math.nan
