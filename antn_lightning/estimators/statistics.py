"""Means and error bars of independent samples, in float64."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from antn_lightning.uncertainty import with_error

_LEAST_CONTROLLED = 200  # With fewer samples, the fitted multiple would flatter the error.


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


def shifted(estimate: Estimate, constant: float) -> Estimate:
    """Return the estimate plus a constant, whose rounding the error then includes."""
    error = math.hypot(estimate.error, math.ulp(constant))
    return replace(estimate, mean=estimate.mean + constant, error=error)


class Moments(Metric):
    """The mean, standard error and variance of complex values, over batches and ranks.

    With weights w the mean is m = sum(w v) / sum(w), and its squared error is
    sum(w^2 (v - m)^2) / sum(w)^2. That is itself uncertain if the terms w (v - m) have an excess
    kurtosis k, so the error of n samples is widened by the factor 1 + 2 k / n. Unlike torchmetrics'
    own mean, it stays in float64 and lets a NaN through.
    """

    full_state_update = False
    totals: Tensor  # of 1, w and w^2
    sums: Tensor  # of w times the real part, the imaginary part and the square of each
    error_sums: Tensor  # the same with w^2
    tails: Tensor  # a centre c, and the sums of w^4 (v - c)^k for k from 0 to 4

    def __init__(self, size: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("tails", torch.zeros(6, size, dtype=torch.float64), dist_reduce_fx=_pooled)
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
        fourths = squares * (squares / counts.clamp_min(1e-300))
        centre = fourths @ values.real / fourths.sum().clamp_min(1e-300)
        away = values.real - centre
        own = torch.stack([centre, *(fourths @ away**power for power in range(5))])
        self.tails = _pooled(torch.stack([self.tails, own]))

    def compute(self) -> dict[str, Tensor]:
        """Return the complex mean, its real part's error, and its squared error as `noise`.

        `carriers` is the effective number of samples that make up the error.
        """
        (count, weight, squares), (first, second) = self.totals, self.error_sums.chunk(2)
        means, mean_squares = (self.sums / weight).chunk(2)
        unbiased = count / (count - 1)
        scatter = second - 2 * means * first + means.square() * squares
        noise = scatter.clamp_min(0) * unbiased / weight.square()
        carriers = (scatter[0].square() / _about(self.tails, means[0])[-1]).nan_to_num(torch.inf)
        widening = 1 + 2 * (1 / carriers.clamp_min(1) - 3 / count).clamp_min(0)
        return {
            "mean": torch.complex(*means),
            "error": noise[0].sqrt() * widening,
            "widening": widening,
            "noise": noise.sum(0),
            "variance": (mean_squares - means.square()).clamp_min(0).sum(0) * unbiased,
            "carriers": carriers,
            "effective_share": weight.square() / squares / count,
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


def _about(tails: Tensor, centre: Tensor) -> Tensor:
    """Return `Moments.tails`, (..., 6, size), about another centre."""
    old, *sums = tails.unbind(-2)
    for low in range(1, 5):  # the binomial theorem, a row of Pascal's triangle at a time
        for k in range(4, low - 1, -1):
            sums[k] = sums[k] + (old - centre) * sums[k - 1]
    return torch.stack([centre.expand_as(old), *sums], -2)


def _pooled(tails: Tensor) -> Tensor:
    centre = (tails[:, 0] * tails[:, 1]).sum(0) / tails[:, 1].sum(0).clamp_min(1e-300)
    return torch.cat([centre[None], _about(tails, centre).sum(0)[1:]])


class ControlledMoments(Moments):
    """Takes the three columns v, u and v - u, where the true mean of the control u is 0."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(3, **kwargs)

    def estimate(self, precision: torch.dtype = torch.float64) -> Estimate:
        """Return the mean of v, less the multiple of u that removes the most noise.

        If the samples rule out that the mean of u is 0, none is taken. The variance is unknown.
        """
        result = self.compute()
        (v, u, _), (of_v, of_u, of_both) = result["mean"].real.tolist(), result["noise"].tolist()
        rounding = 4 * torch.finfo(precision).eps * v
        covariance, count = (of_v + of_u - of_both) / 2, int(result["count"])
        widening = float(result["widening"][0])
        if rounding**2 < of_u and u**2 < 25 * of_u and count >= _LEAST_CONTROLLED:
            v, of_v = v - covariance / of_u * u, max(of_v - covariance**2 / of_u, 0)
            widening = max(widening, float(result["widening"][-1]))
        return Estimate(v, math.hypot(math.sqrt(of_v) * widening, rounding), math.nan, count)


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
