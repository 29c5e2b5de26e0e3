"""Means and error bars of independent samples, in float64."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


@dataclass(frozen=True)
class Estimate:
    """A measured value.

    Attributes:
        mean: The estimate.
        error: Its standard error.
        variance: The variance of one sample's value. For an operator O this is <O^2> - <O>^2.
        n_samples: How many independent samples it rests on.
    """

    mean: float
    error: float
    variance: float
    n_samples: int

    def __str__(self) -> str:
        return with_error(self.mean, self.error)


def with_error(mean: float, error: float) -> str:
    """Format a value to the second digit of its error, as in -1.8764 +- 0.0012."""
    known = math.isfinite(error) and error > 0
    digits = min(max(1 - math.floor(math.log10(error)), 0), 12) if known else 6
    return f"{mean:.{digits}f} +- {error:.{digits}f}"


class Moments(Metric):
    """The mean, standard error and variance of complex values, over batches and ranks.

    Unlike torchmetrics' own mean, it stays in float64 and lets a NaN through.
    """

    full_state_update = False
    count: Tensor
    sums: Tensor  # of the real part, the imaginary part, and the square of each

    def __init__(self, size: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("count", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("sums", torch.zeros(4, size, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, values: Tensor, counts: Tensor | None = None) -> None:
        """Add (batch,) or (batch, size) values, each seen `counts` times."""
        values = values.to(torch.complex128).reshape(len(values), self.sums.shape[1])
        counts = values.real.new_ones(len(values)) if counts is None else counts.double()
        parts = torch.stack([values.real, values.imag])
        self.count = self.count + counts.sum()
        self.sums = self.sums + counts @ torch.cat([parts, parts.square()])

    def compute(self) -> dict[str, Tensor]:
        """Return the complex mean, the error of its real part, the variance and the count."""
        means, squares = (self.sums / self.count).chunk(2)
        spread = (squares - means.square()).clamp_min(0) * self.count / (self.count - 1)
        return {
            "mean": torch.complex(*means),
            "error": (spread[0] / self.count).sqrt(),
            "variance": spread.sum(0),
            "count": self.count,
        }

    def estimate(self, precision: torch.dtype = torch.float64) -> Estimate:
        """Return the estimate of a single value.

        Near an eigenstate the statistical error falls below the rounding of the network's
        arithmetic, so the error bar includes that.
        """
        result = self.compute()
        mean = float(result["mean"].real)
        error = math.hypot(float(result["error"]), 4 * torch.finfo(precision).eps * mean)
        return Estimate(mean, error, float(result["variance"]), int(result["count"]))


class EnergyMetrics(Moments):
    """The energy with its error, its variance, and the V-score of Wu et al. (2024)."""

    def __init__(self, n_sites: int, infinite_temperature_energy: float) -> None:
        super().__init__()
        self.n_sites, self.offset = n_sites, infinite_temperature_energy

    def summary(self, precision: torch.dtype) -> dict[str, float]:
        """Return the figures under their names in metrics.csv and result.json."""
        energy = self.estimate(precision)
        return {
            "energy": energy.mean,
            "energy_error": energy.error,
            "energy_per_site": energy.mean / self.n_sites,
            "energy_per_site_error": energy.error / self.n_sites,
            "variance": energy.variance,
            "v_score": v_score(energy.variance, energy.mean - self.offset, self.n_sites),
            "n_samples": energy.n_samples,
        }


def v_score(variance: float, energy: float, n_sites: int) -> float:
    """Return the V-score, given the energy relative to that at infinite temperature."""
    return n_sites * variance / energy / energy if energy else math.nan


def ratio_of_means(numerator: Tensor, denominator: Tensor) -> tuple[float, float]:
    """Return the ratio of the means of paired real samples, and its error to first order."""
    ratio = numerator.mean() / denominator.mean()
    influence = (numerator - ratio * denominator) / denominator.mean()
    return float(ratio), float(influence.std() / math.sqrt(len(influence)))
