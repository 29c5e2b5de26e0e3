"""The energy of (1 + alpha (H - E)) psi: one Lanczos step."""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Estimate
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.units import unit_of
from antn_lightning.wavefunction import Wavefunction


def lanczos_energy(
    psi: Wavefunction, hamiltonian: Operator, energy: float, monte_carlo: MonteCarlo, n_samples: int
) -> Estimate:
    """Return the energy after one step from a state of about this energy.

    alpha is fitted on a quarter as many other samples, because the minimum over alpha of one
    noisy curve would be biased low. The new state is kept at zero wherever psi is zero.
    """
    shifted = hamiltonian + hamiltonian.like([(-energy, "")])
    monte_carlo = monte_carlo.along(shifted)

    def powers(psi: Wavefunction, x: Tensor) -> tuple[Tensor, Tensor]:
        once = local_values(psi, shifted, x)
        return once, local_values(psi, shifted, x, lambda y: local_values(psi, shifted, y))

    def matrix_elements(psi: Wavefunction, x: Tensor) -> Tensor:
        once, twice = powers(psi, x)
        square = once.abs().square()
        return torch.stack(
            [once.real, square, (square + twice.real) / 2, (once.conj() * twice).real], 1
        )

    fit = monte_carlo.average(psi, max(n_samples // 4, 2), matrix_elements, 4, purpose=1)
    unit = unit_of(hamiltonian)
    moments = fit.compute()["mean"].real.cpu().numpy() / unit ** np.array([1, 2, 2, 3])
    alpha = _best_alpha(*moments.tolist()) / unit

    def quotient(psi: Wavefunction, x: Tensor) -> Tensor:
        once, twice = powers(psi, x)
        amplitude = 1 + alpha * once
        top, bottom = (amplitude.conj() * (once + alpha * twice)).real, amplitude.abs().square()
        return torch.stack([top, bottom, top + bottom], 1)

    result = monte_carlo.average(psi, n_samples, quotient, 3).compute()
    top, bottom, _ = result["mean"].real.tolist()
    of_top, of_bottom, of_sum = (n_samples * result["noise"]).tolist()
    gain, covariance = top / bottom, (of_sum - of_top - of_bottom) / 2
    variance = max(of_top - 2 * gain * covariance + gain**2 * of_bottom, 0) / bottom**2
    rounding = 4 * torch.finfo(psi.dtype).eps * abs(energy - hamiltonian.trace_mean)
    error = math.hypot(math.sqrt(variance / n_samples), rounding + math.ulp(energy))
    return Estimate(energy + gain, error, variance, n_samples)


def _best_alpha(first: float, norm: float, second: float, third: float) -> float:
    """Minimise the energy in the span of psi and H psi, given the moments of an H of order 1."""
    if not (norm - first**2 > 1e-12 and math.isfinite(norm + second + third)):
        return 0.0
    _, vectors = scipy.linalg.eigh([[first, second], [second, third]], [[1, first], [first, norm]])
    alpha = vectors[1, 0] / vectors[0, 0]
    return float(alpha) if np.isfinite(alpha) else 0.0
