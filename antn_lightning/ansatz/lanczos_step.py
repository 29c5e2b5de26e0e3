"""A Lanczos step whose size a small network chooses for each configuration.

With r = (H - E) psi, and q the density that psi's samples are drawn from, the new state is

    phi(x) = psi(x) + z / sqrt(1 + |z|^2 / (c^2 q(x))),    z = a r(x) + b psi(x).

The network gives the real a, b and 0 < c < 1 from numbers that the symmetries of q and H leave
alone, so phi stays in the sector of psi. A plain Lanczos step has no bound c, and its energy has
heavy tails where q is small. Here, if |psi|^2 <= q, a sample's weight |phi|^2 / q is below 4.
"""

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor, nn

from antn_lightning.physics.operator import Operator

MOST_WEIGHT = 4
_N_FEATURES = 6
# A feature that varies by less than this is constant but for rounding.
_LEAST_SPREAD = 1e-2
_TINY = 1e-30


@dataclass
class Surroundings:
    """What one local energy tells about configurations x. All have one shape, in double precision.

    Attributes:
        psi: psi(x) / sqrt(q(x)), complex. It is 0 where q is, as are `applied` and `reach`.
        applied: (H psi)(x) / sqrt(q(x)), complex.
        diagonal: <x|H|x>.
        reach: The sum of |<x|H|y>| sqrt(q(y) / q(x)) over every other y.
        log_density: log q(x).
        plain: The local energy of the unprojected state, averaged over the images of x by their
            probabilities. Its mean is that state's energy.
    """

    psi: Tensor
    applied: Tensor
    diagonal: Tensor
    reach: Tensor
    log_density: Tensor
    plain: Tensor

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, index: Tensor | slice | tuple[slice, int]) -> "Surroundings":
        return Surroundings(*(tensor[index] for tensor in self.tensors()))


class LanczosStep(nn.Module):
    """Gives (phi - psi) / sqrt(q), which is zero until it is trained. Call `calibrate` first.

    Attributes:
        energy: The E of the residual r.
        unit: The energy in whose inverse a is measured.
        spread: The typical size of r / sqrt(q).
    """

    WIDTH = 16
    energy: Tensor
    unit: Tensor
    spread: Tensor
    centres: Tensor
    widths: Tensor

    def __init__(self, width: int = WIDTH) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(_N_FEATURES, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.head = nn.Linear(width, 3)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        for name in ("energy", "unit", "spread"):
            self.register_buffer(name, torch.ones(()))
        self.register_buffer("centres", torch.zeros(_N_FEATURES))
        self.register_buffer("widths", torch.ones(_N_FEATURES))

    @torch.no_grad()
    def calibrate(self, samples: Surroundings, unit: float) -> None:
        """Take E and the scales of the inputs from (batch,) samples of q."""
        psi = samples.psi
        self.energy.copy_((psi.conj() * samples.applied).real.sum() / psi.abs().square().sum())
        self.unit.fill_(unit)
        self.spread.copy_(self.residual(samples).abs().mean().clamp_min(_TINY))
        features = self._features(samples)
        self.centres.copy_(features.mean(0))
        self.widths.copy_(2 * (features - self.centres).abs().mean(0).clamp_min(_LEAST_SPREAD))

    def residual(self, around: Surroundings) -> Tensor:
        """Return r / sqrt(q)."""
        return around.applied - self.energy * around.psi

    def forward(self, around: Surroundings) -> Tensor:
        inputs = ((self._features(around) - self.centres) / self.widths).asinh()
        a, b, c = self.head(self.hidden(inputs.to(self.centres.dtype))).double().unbind(-1)
        z = (a * self.residual(around) + b * self.spread * around.psi) / self.unit
        bound = c.sigmoid()
        return z * (bound / (bound.square() + z.real.square() + z.imag.square() + _TINY).sqrt())

    def _features(self, around: Surroundings) -> Tensor:
        residual = self.residual(around) / self.spread
        features = [
            around.psi.abs().square(),
            (around.psi.conj() * residual).real,
            residual.abs(),
            (around.diagonal - self.energy) / self.unit,
            (around.reach / self.unit).log1p(),
            around.log_density.nan_to_num(neginf=0),
        ]
        return torch.stack(features, -1)


def excitation_scale(hamiltonian: Operator) -> float:
    """Return twice the size of the terms for each site: about what a local error costs."""
    acts = hamiltonian.flips[hamiltonian.group].any(1) | hamiltonian.signs.any(1)
    return 2 * float(np.abs(hamiltonian.coefficients[acts]).sum()) / hamiltonian.n_sites or 1.0
