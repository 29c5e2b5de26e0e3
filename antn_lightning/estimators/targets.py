"""A state to learn, as something that can be sampled and evaluated on a device."""

import math

import torch
from torch import Tensor, nn

from antn_lightning.mps.targets import SparseState
from antn_lightning.physics.configurations import from_index, to_index
from antn_lightning.samplers.streams import Batch, Draw, Source, drawn_places


class SparseTarget(nn.Module, Source):
    """A state given by its nonzero amplitudes."""

    index: Tensor
    log_abs: Tensor
    phase: Tensor
    cumulative: Tensor
    n_uniforms = 1

    def __init__(self, state: SparseState) -> None:
        super().__init__()
        self.n_sites = state.n_sites
        amplitudes = torch.from_numpy(state.amplitudes)
        self.register_buffer("index", torch.from_numpy(state.index))
        self.register_buffer("log_abs", amplitudes.abs().log())
        self.register_buffer("phase", amplitudes.angle())
        self.register_buffer("cumulative", amplitudes.abs().square().cumsum(0))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def device(self) -> torch.device:
        return self.index.device

    def support(self, rows: range) -> Batch:
        """Return these configurations of the support, weighted by their probabilities."""
        own = slice(rows.start, rows.stop)
        weights = (2 * self.log_abs[own]).exp()
        return Batch(from_index(self.index[own], self.n_sites), weights, torch.ones_like(weights))

    def draw(self, uniform: Tensor) -> Draw:
        return Draw(from_index(self.index[drawn_places(self.cumulative, uniform)], self.n_sites))

    def log_psi(self, x: Tensor) -> Tensor:
        index = to_index(x)
        place = torch.searchsorted(self.index, index).clamp_max(len(self) - 1)
        log_abs = self.log_abs[place].masked_fill(self.index[place] != index, -math.inf)
        return torch.complex(log_abs, self.phase[place])
