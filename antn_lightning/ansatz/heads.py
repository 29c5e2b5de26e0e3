"""One site of the ANTN: its MPS tensor and the network's correction to it.

The batch is the last axis here, so that the arithmetic on small bonds runs along memory. A left
vector is (part, bond, batch). The parts are the real one and, unless the state is real, the
imaginary one.
"""

import numpy as np
import torch
from torch import Tensor, nn

_ODDS_RANGES = (2, 4, 8)
_LEAST_WEIGHT = 1e-12


class ColumnLinear(nn.Linear):
    """A linear layer on (..., channels, batch)."""

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 3:
            weights = self.weight.expand(len(input), -1, -1)
            if self.bias is None:
                return torch.bmm(weights, input)
            return torch.baddbmm(self.bias[:, None], weights, input)
        return torch.addmm(self.bias[:, None], self.weight, input)


class Site(nn.Module):
    """The tensor M[left, spin, right] of a plain MPS, whose spin has `dim` values."""

    def __init__(
        self, left: int, right: int, width: int = 0, real: bool = False, dim: int = 2
    ) -> None:
        super().__init__()
        self.left, self.right, self.parts, self.dim = left, right, 1 if real else 2, dim
        self.mps = ColumnLinear(left, dim * self.parts * right, bias=False)  # (part, spin, right)
        nn.init.zeros_(self.mps.weight)
        self.has_head = self.n_outputs() > 0
        if self.has_head:
            self.head = ColumnLinear(width, self.n_outputs())
            nn.init.zeros_(self.head.weight)

    def n_outputs(self) -> int:
        """Return how many real numbers the network supplies."""
        return 0

    def correct(self, product: Tensor, left: Tensor, output: Tensor) -> Tensor:
        """Add the correction to left times M.

        The product is (part of left, part of M, spin, right, batch); the output is
        (n_outputs, batch).
        """
        return product

    def forward(self, left: Tensor, features: Tensor | None) -> Tensor:
        """Return the next left vector for each spin, unnormalised: (part, spin, right, batch)."""
        product = self.mps(left).view(self.parts, self.parts, self.dim, self.right, -1)
        if self.has_head and features is not None:
            product = self.correct(product, left, self.head(features.T))
        if self.parts == 1:
            return product.squeeze(0)
        real_real, real_imag, imag_real, imag_imag = product.flatten(0, 1)
        if torch.is_grad_enabled():
            return torch.stack([real_real - imag_imag, real_imag + imag_real])
        real_real.sub_(imag_imag)
        real_imag.add_(imag_real)
        return product[0]

    def get_tensor(self) -> np.ndarray:
        """Return M as a (left, spin, right) array in double precision."""
        parts = self.mps.weight.detach().double().cpu().numpy()
        parts = parts.reshape(self.parts, self.dim, self.right, -1)
        return (parts[0] if self.parts == 1 else parts[0] + 1j * parts[1]).transpose(2, 0, 1)

    @torch.no_grad()
    def set_tensor(self, tensor: np.ndarray) -> None:
        """Set M from a (left, spin, right) array. Values that it lacks get zeros."""
        tensor = np.pad(tensor, ((0, 0), (0, self.dim - tensor.shape[1]), (0, 0)))
        parts = np.stack([tensor.real, tensor.imag][: self.parts]).transpose(0, 2, 3, 1)
        self.mps.weight.copy_(torch.from_numpy(parts.reshape(-1, self.left).copy()))


class ElementwiseSite(Site):
    """M[left, spin, right] + f[left, spin, right]."""

    def n_outputs(self) -> int:
        return self.mps.weight.numel()

    def correct(self, product: Tensor, left: Tensor, output: Tensor) -> Tensor:
        correction = left[:, :, None] * output.view(self.left, self.mps.out_features, -1)
        return product + correction.sum(1).view_as(product)


class BlockwiseSite(Site):
    """M[left, spin, right] + f[spin]. The shift multiplies the sum of the left vector."""

    def n_outputs(self) -> int:
        return self.dim * self.parts

    def correct(self, product: Tensor, left: Tensor, output: Tensor) -> Tensor:
        return product + left.sum(1)[:, None, None, None] * output.view(self.parts, self.dim, 1, -1)


class ScaledSite(Site):
    """M[left, spin, right] (1 + a[spin, right] + i b[spin]), with real a and b."""

    def n_outputs(self) -> int:
        return self.dim * (self.right + self.parts - 1)

    def correct(self, product: Tensor, left: Tensor, output: Tensor) -> Tensor:
        if self.parts == 1:
            return torch.addcmul(product, product, output.view_as(product))
        scale, turn = output.split([self.dim * self.right, self.dim])
        real, imag = product.unbind(1)
        scale, turn = 1 + scale.view(self.dim, self.right, -1), turn[:, None]
        return torch.stack([real * scale - imag * turn, imag * scale + real * turn], 1)


class SharedHead(nn.Module):
    """One head for all sites: it tilts the odds of the next spin and gives each value a phase.

    A larger spin has such odds between each value and the next.

    With `gated`, it also decides how far to trust the MPS: it rescales the MPS's own log odds,
    with a factor for each of three ranges of their size.
    """

    def __init__(self, width: int, real: bool, gated: bool, dim: int = 2) -> None:
        super().__init__()
        self.linear = ColumnLinear(width, dim - 1 + dim * (not real))
        self.gates = ColumnLinear(width, len(_ODDS_RANGES)) if gated else None
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, weights: Tensor, features: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the tilted weights and the phases, both (steps, spin, batch)."""
        output, dim = self.linear(features.mT), weights.shape[1]
        # The odds change sign under the spin flip, as the window's features do. Gates must not.
        gates = None if self.gates is None else self.gates(features.abs().mul(0.4).mT)
        logs, tilted = weights if gates is None else weights.clamp_min(_LEAST_WEIGHT).log(), weights
        for k in range(dim - 1):
            tilt = output[:, k : k + 1]
            if gates is not None:
                odds = logs[:, k] - logs[:, k + 1]
                limited = torch.stack([odds.clamp(-size, size) for size in _ODDS_RANGES], 1)
                pieces = limited.diff(dim=1, prepend=torch.zeros_like(tilt))
                tilt = tilt + (pieces * gates).sum(1, keepdim=True)
            tilted = tilted * torch.sigmoid(
                torch.cat([tilt] * (k + 1) + [-tilt] * (dim - k - 1), 1)
            )
        return tilted, output[:, dim - 1 :] if output.shape[1] >= dim else None


CONSTRUCTIONS = {
    "elementwise": ElementwiseSite,
    "blockwise": BlockwiseSite,
    "scaled": ScaledSite,
    "shared": Site,  # with a SharedHead
}
