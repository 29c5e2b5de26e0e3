"""The frozen baseline: the paper's ANTN as it would first be written, in eager PyTorch.

It has masked 3x3 convolutions, one forward pass for each sampled site, and one for each
connected configuration. Do not optimise it: every speed ratio is measured against this file.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

DILATIONS = (1, 2, 1, 4, 1, 2, 1)
CHUNK = 256


class MaskedConv(nn.Conv2d):
    """A convolution whose last row, or last column if it has one row, is masked."""

    mask: Tensor

    def __init__(self, channels: int, width: int, rows: int, dilation: int) -> None:
        super().__init__(channels, width, (rows, 3), padding="same", dilation=dilation)
        mask = torch.ones(rows, 3)
        mask[(2,) if rows == 3 else (0, 2)] = 0
        self.register_buffer("mask", mask)

    def forward(self, input: Tensor) -> Tensor:
        return conv2d(input, self.weight * self.mask, self.bias, 1, "same", self.dilation)


def gate(x: Tensor) -> Tensor:
    a, b = x.chunk(2, 1)
    return torch.tanh(a) * torch.sigmoid(b)


class GatedLayer(nn.Module):
    def __init__(self, channels: int, width: int, dilation: int) -> None:
        super().__init__()
        self.vertical = MaskedConv(channels, 2 * width, 3, dilation)
        self.horizontal = MaskedConv(channels, 2 * width, 1, dilation)
        self.link = nn.Conv2d(2 * width, 2 * width, 1, bias=False)
        self.output = nn.Conv2d(width, width, 1)
        self.residual = channels == width

    def forward(self, v: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        vertical = self.vertical(v)
        output = self.output(gate(self.horizontal(h) + self.link(vertical)))
        return gate(vertical), h + output if self.residual else output


class TextbookANTN(nn.Module):
    """The elementwise construction on a square lattice, from (left, 2, right) MPS tensors."""

    def __init__(self, side: int, tensors: list[Tensor], width: int = 48) -> None:
        super().__init__()
        self.side = side
        self.layers = nn.ModuleList(
            GatedLayer(width if k else 1, width, d) for k, d in enumerate(DILATIONS)
        )
        self.mps = nn.ParameterList(torch.view_as_real(t.to(torch.complex64)) for t in tensors)
        self.heads = nn.ModuleList(nn.Linear(width, 2 * t.numel()) for t in tensors)
        for parameter in self.heads.parameters():
            nn.init.zeros_(parameter)

    def features(self, x: Tensor) -> Tensor:
        image = (1.0 - 2 * x).view(-1, 1, self.side, self.side)
        v, h = pad(image, (0, 0, 1, -1)), pad(image, (1, -1))
        for layer in self.layers:
            v, h = layer(v, h)
        return h.flatten(2)

    def options(self, site: int, left: Tensor, features: Tensor) -> Tensor:
        correction = self.heads[site](features[:, :, site]).view(-1, *self.mps[site].shape)
        return torch.einsum(
            "ba,basc->bsc", left, torch.view_as_complex(self.mps[site] + correction)
        )

    def forward(self, x: Tensor) -> Tensor:
        features, rows = self.features(x), torch.arange(len(x))
        left, log_p = torch.ones(len(x), 1, dtype=torch.complex64), torch.zeros(len(x))
        for site in range(x.shape[1]):
            options = self.options(site, left, features)
            weights = options.abs().square().sum(2)
            chosen = weights[rows, x[:, site]]
            log_p = log_p + torch.log(chosen / weights.sum(1))
            left = options[rows, x[:, site]] / chosen.sqrt()[:, None]
        return torch.complex(log_p / 2, left[:, 0].angle())

    @torch.no_grad()
    def sample(self, batch: int) -> Tensor:
        x, rows = torch.zeros(batch, self.side**2, dtype=torch.long), torch.arange(batch)
        left = torch.ones(batch, 1, dtype=torch.complex64)
        for site in range(x.shape[1]):
            options = self.options(site, left, self.features(x))
            weights = options.abs().square().sum(2)
            x[:, site] = torch.multinomial(weights, 1)[:, 0]
            left = options[rows, x[:, site]] / weights[rows, x[:, site]].sqrt()[:, None]
        return x

    @torch.no_grad()
    def local_energies(self, x: Tensor, bonds: list[tuple[int, int, float]]) -> Tensor:
        first, second, coupling = (torch.tensor(column) for column in zip(*bonds, strict=True))
        differ = x[:, first] != x[:, second]
        row, bond = differ.nonzero().T
        y, rows = x[row], torch.arange(len(row))
        y[rows, first[bond]] ^= 1
        y[rows, second[bond]] ^= 1
        ratios = (torch.cat([self(part) for part in y.split(CHUNK)]) - self(x)[row]).exp()
        diagonal = ((1.0 - 2 * differ) @ coupling).to(ratios.dtype)
        return diagonal.index_add(0, row, 2 * coupling[bond] * ratios)

    def step(
        self, batch: int, bonds: list[tuple[int, int, float]], optimizer: torch.optim.Optimizer
    ) -> None:
        parts = [self.sample(len(part)) for part in torch.arange(batch).split(CHUNK)]
        energies = torch.cat([self.local_energies(x, bonds) for x in parts])
        optimizer.zero_grad()
        for x, residuals in zip(parts, (energies - energies.mean()).split(CHUNK), strict=True):
            (2 * (residuals * self(x).conj()).real.sum() / batch).backward()
        optimizer.step()
