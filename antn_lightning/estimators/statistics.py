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

    With weights w the mean is m = sum(w v) / sum(w), and its squared error is
    sum(w^2 (v - m)^2) / sum(w)^2. Unlike torchmetrics' own mean, it stays in float64 and lets a
    NaN through.
    """

    full_state_update = False
    totals: Tensor  # of 1, w and w^2
    sums: Tensor  # of w times the real part, the imaginary part and the square of each
    error_sums: Tensor  # the same with w^2

    def __init__(self, size: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name, shape in {"totals": (3,), "sums": (4, size), "error_sums": (4, size)}.items():
            self.add_state(name, torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def update(
        self, values: Tensor, weights: Tensor | None = None, counts: Tensor | None = None
    ) -> None:
        """Add (batch,) or (batch, size) values, each seen `counts` times with this total weight.

        Without counts, the weights are the counts.
        """
        values = values.to(torch.complex128).reshape(len(values), self.sums.shape[1])
        weights = values.real.new_ones(len(values)) if weights is None else weights.double()
        counts = weights if counts is None else counts.double()
        squares = weights * (weights / counts.clamp_min(1e-300))
        parts = torch.stack([values.real, values.imag])
        parts = torch.cat([parts, parts.square()])
        self.totals = self.totals + torch.stack([counts, weights, squares]).sum(1)
        self.sums = self.sums + weights @ parts
        self.error_sums = self.error_sums + squares @ parts

    def compute(self) -> dict[str, Tensor]:
        """Return the complex mean, its real part's error, and its squared error as `noise`."""
        (count, weight, squares), (first, second) = self.totals, self.error_sums.chunk(2)
        means, mean_squares = (self.sums / weight).chunk(2)
        unbiased = count / (count - 1)
        scatter = second - 2 * means * first + means.square() * squares
        noise = scatter.clamp_min(0) * unbiased / weight.square()
        return {
            "mean": torch.complex(*means),
            "error": noise[0].sqrt(),
            "noise": noise.sum(0),
            "variance": (mean_squares - means.square()).clamp_min(0).sum(0) * unbiased,
            "count": count,
            "weight": weight,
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


def energy_metrics(energy: Estimate, n_sites: int, offset: float) -> dict[str, float]:
    """Return an energy's entries in result.json, given the energy at infinite temperature."""
    return {
        "energy": energy.mean,
        "energy_error": energy.error,
        "energy_per_site": energy.mean / n_sites,
        "energy_per_site_error": energy.error / n_sites,
        "variance": energy.variance,
        "v_score": v_score(energy.variance, energy.mean - offset, n_sites),
        "n_samples": energy.n_samples,
    }


def v_score(variance: float, energy: float, n_sites: int) -> float:
    """Return the V-score of Wu et al. (2024), given the energy less its mean over all states."""
    return n_sites * variance / energy / energy if energy else math.nan


def ratio_of_means(numerator: Tensor, denominator: Tensor) -> tuple[float, float]:
    """Return the ratio of the means of paired real samples, and its error to first order."""
    ratio = numerator.mean() / denominator.mean()
    influence = (numerator - ratio * denominator) / denominator.mean()
    return float(ratio), float(influence.std() / math.sqrt(len(influence)))
