"""A small network on the earlier spins within a radius, the same at every site.

Its features are linear forms of those spins, times gains that are even under the spin flip:
a Jastrow factor whose couplings depend on the neighbourhood. The gains also know how far the
site is from each edge. No weight belongs to a site, so the network fits any lattice.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish, one_hot

from antn_lightning.ansatz.backbone import Backbone
from antn_lightning.ansatz.cache import Cache

_EDGE_REACH = 4
# The sum of all earlier spins is one more input, limited to this size.
_LARGEST_SUM = 8
# Numbers in one layer's activations that a CPU still handles inside its caches.
_CPU_TILE = 2**17


class Window(Backbone):
    """`depth` layers on a half disc. It does not reach across a periodic boundary."""

    taps: Tensor
    edges: Tensor

    def __init__(
        self, grid: tuple[int, int], width: int, depth: int, radius: float, snake: bool = False
    ) -> None:
        super().__init__()
        self.width = width
        self.register_buffer("taps", _taps(grid, radius, snake), persistent=False)
        self.register_buffer("edges", _edges(grid), persistent=False)
        n_taps = self.taps.shape[1]
        self.floats_per_site = 2 * n_taps + (8 + 4 * depth) * width
        self.odd = nn.Linear(n_taps, width)
        self.even = nn.Linear(n_taps, width, bias=False)
        self.place = nn.Linear(self.edges.shape[1], width, bias=False)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))

    def forward(self, spins: Tensor) -> Tensor:
        edges = self.edges[:, None].to(spins.dtype).expand(-1, spins.shape[1], -1)
        return self._features(self._seen(_inputs(spins), 0, len(spins)), self.place(edges))

    def advance(self, cache: Cache, spins: Tensor, start: int, stop: int) -> Tensor:
        if "places" not in cache.constants:
            cache.constants["places"] = self.place(self.edges.to(spins.dtype))
        if cache.inherits("features", start) and stop == len(spins):
            return self._update(cache, _inputs(spins), start)
        places = cache.constants["places"][start:stop, None]
        features = self._features(self._seen(_inputs(spins), start, stop), places)
        if stop - start == len(spins):
            cache.put("spins", 0, spins[..., None])
            cache.put("features", 0, features)
        return features

    def _update(self, cache: Cache, inputs: Tensor, start: int) -> Tensor:
        """Return the parent's features, recomputed where a site sees something else."""
        n, batch = len(self.taps), inputs.shape[1]
        differs = inputs != _inputs(cache.get("spins", 0, n)[..., 0])
        rows = differs.any(1).nonzero()[:, 0]
        sees = (self.taps[start:, :, None] == rows).any(1)
        step, column = (sees.float() @ differs[rows].float()).nonzero().T.contiguous()
        features, by_column = cache.take("features", start, n), inputs.T.contiguous()
        tile = max(1, _CPU_TILE // self.width) if inputs.is_cpu else len(step) + 1
        for steps, columns in zip(step.split(tile), column.split(tile), strict=True):
            index = self.taps[start:].index_select(0, steps).add_(len(inputs) * columns[:, None])
            seen = by_column.view(-1).index_select(0, index.view(-1)).view_as(index)
            places = cache.constants["places"][start:].index_select(0, steps)
            found = self._features(seen, places)
            features.view(-1, self.width).index_copy_(0, steps * batch + columns, found)
        return features

    def _seen(self, inputs: Tensor, start: int, stop: int) -> Tensor:
        return inputs[self.taps[start:stop]].mT.contiguous()

    def _features(self, seen: Tensor, places: Tensor) -> Tensor:
        # The constants keep the first activations near zero mean and unit variance.
        gains = self.layers[0](self.even(seen).abs() - 0.8) + places
        for layer in self.layers[1:]:
            gains = layer(1.6 * hardswish(gains))
        return hardswish(gains + 1) * self.odd(seen)


def _inputs(spins: Tensor) -> Tensor:
    """Return the spins, a row of zeros, and for each site the sum of the spins before it."""
    sums = spins[:-1].cumsum(0).clamp(-_LARGEST_SUM, _LARGEST_SUM) / 2
    return torch.cat([spins, spins.new_zeros(2, spins.shape[1]), sums])


def _taps(grid: tuple[int, int], radius: float, snake: bool) -> Tensor:
    """Return the rows of `_inputs` that each site sees. Columns run the way it travels."""
    (rows, cols), reach = grid, math.floor(radius)
    n = rows * cols
    offsets = [
        (up, ahead)
        for up in range(reach + 1)
        for ahead in range(-reach, reach + 1)
        if math.hypot(up, ahead) <= radius and (up > 0 or ahead < 0)
    ]
    up, ahead = torch.tensor(offsets).T
    step = torch.arange(n)[:, None]
    row, col = step // cols - up, step % cols + ahead
    inside = (row >= 0) & (col >= 0) & (col < cols)
    if snake:
        col = torch.where(up % 2 == 1, cols - 1 - col, col)
    return torch.cat([torch.where(inside, row * cols + col, n), n + 1 + step], 1)


def _edges(grid: tuple[int, int]) -> Tensor:
    """Return each site's distances from the four edges, one-hot, or zeros if they are large."""
    rows, cols = grid
    step = torch.arange(rows * cols)
    row, col = step // cols, step % cols
    distances = torch.stack([row, rows - 1 - row, col, cols - 1 - col], 1)
    return one_hot(distances.clamp_max(_EDGE_REACH), _EDGE_REACH + 1)[..., :-1].flatten(1)
