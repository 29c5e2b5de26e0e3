"""The gated PixelCNN of van den Oord et al. (2016), with dilations.

A vertical stack sees the rows above a site and a horizontal stack the sites before it in its
row. The masked halves of the 3x3 kernels are not stored, which leaves 2x3 and 1x2.

Activations are laid out as (row, column, batch, channel), with each row in its direction of
travel. In snake order the row above is therefore read backwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, embedding_bag, pad

from antn_lightning.amplitudes.matmul import add_product, affine, convolution, suits_convolution
from antn_lightning.ansatz.backbone import Backbone
from antn_lightning.ansatz.cache import Cache

_N_PATCHES = 3**6  # six spins, each up, down or off the lattice


class _Layer(nn.Module):
    def __init__(self, channels: int, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.vertical = nn.Linear(6 * channels, 2 * width)  # (above, level) x (left, centre, right)
        self.link = nn.Linear(2 * width, 2 * width, bias=False)
        self.horizontal = nn.Linear(2 * channels, 2 * width)  # (left, centre)
        self.output = nn.Linear(width, width)


class _Weights(NamedTuple):
    """A layer's weights as (inputs, outputs) matrices, rescaled for `_minus_gate`."""

    vertical: Tensor
    vertical_bias: Tensor
    link: Tensor
    linked: Tensor  # the vertical kernels followed by the link
    linked_bias: Tensor
    left: Tensor
    centre: Tensor
    horizontal_bias: Tensor
    output: Tensor
    output_bias: Tensor


class _Tables(NamedTuple):
    """The first two vertical layers, worked out for every patch of spins that the first can see.

    Row 0 is a site off the lattice. The second layer has such a block for each of its six taps.
    """

    first_link: Tensor
    second_link: Tensor
    second_vertical: Tensor


class PixelCNN(Backbone):
    """One gated layer for each dilation, on a grid of rows and columns."""

    def __init__(
        self, grid: tuple[int, int], width: int, dilations: Sequence[int], snake: bool = False
    ) -> None:
        super().__init__()
        self.rows, self.cols = grid
        self.width, self.snake = width, snake
        self.floats_per_site = 24 * width * len(dilations)
        self.layers = nn.ModuleList(
            _Layer(width if depth else 1, width, dilation)
            for depth, dilation in enumerate(dilations)
        )

    def _layers(self) -> list[_Layer]:
        return [layer for layer in self.layers if isinstance(layer, _Layer)]

    def floats_to_resume(self, n_sites: int) -> int:
        waiting = sum(min(layer.dilation, self.rows) for layer in self._layers()[2:])
        in_rows = 2 * self.cols * (len(self.layers) + waiting)
        return self.width * (n_sites + max(n_sites, in_rows))

    def forward(self, spins: Tensor) -> Tensor:
        image = spins.reshape(self.rows, self.cols, -1, 1)
        v, h = self._from_above(image, 1), _from_left(image, 1)
        for depth, layer in enumerate(self._layers()):
            d = layer.dilation
            vertical = layer.vertical(_taps(self._from_above(v, d), v, d))
            horizontal = layer.horizontal(torch.cat([_from_left(h, d), h], -1))
            output = layer.output(_gate(horizontal + layer.link(vertical)))
            v, h = _gate(vertical), h + output if depth else output
        return h.flatten(0, 1)

    def _from_above(self, image: Tensor, distance: int) -> Tensor:
        """Return at each site the value `distance` rows above it, or 0."""
        shifted = pad(image, (0, 0, 0, 0, 0, 0, distance, 0))[: self.rows]
        return shifted.flip(1) if self.snake and distance % 2 else shifted

    def advance(self, cache: Cache, spins: Tensor, start: int, stop: int) -> Tensor:
        if "weights" not in cache.constants:
            weights = [self._weights(i) for i in range(len(self.layers))]
            cache.constants["weights"] = [_Weights(*(t.to(spins) for t in w)) for w in weights]
            cache.constants["tables"] = _Tables(*(t.to(spins) for t in _tables(weights)))
            cache.constants["places"] = 3 ** torch.arange(5, -1, -1, device=spins.device)
        features = []
        while start < stop:
            row, col = divmod(start, self.cols)
            if col == 0 and not cache.inherits(("link", 0), start):
                self._vertical_stack(cache, spins, row)
            end = min(stop, (row + 1) * self.cols)
            features.append(self._horizontal_stack(cache, spins, start, end))
            start = end
        return features[0] if len(features) == 1 else torch.cat(features)

    def _weights(self, depth: int) -> _Weights:
        layer = self._layers()[depth]
        double = layer.link.weight.new_ones(2 * self.width)
        double[: self.width] = 2
        # Past the first layer, the vertical input is a `_minus_gate`.
        vertical = layer.vertical.weight.T * (-1 if depth else 1) * double
        bias = layer.vertical.bias * double
        link = layer.link.weight.T * double / double[:, None]
        left, centre = (layer.horizontal.weight.T * double).contiguous().chunk(2)
        return _Weights(
            vertical=vertical.contiguous(),
            vertical_bias=bias,
            link=link.contiguous(),
            linked=vertical @ link,
            linked_bias=bias @ link + layer.horizontal.bias * double,
            left=left,
            centre=centre,
            horizontal_bias=layer.horizontal.bias * double,
            output=(-layer.output.weight.T).contiguous(),
            output_bias=layer.output.bias,
        )

    def _vertical_stack(self, cache: Cache, spins: Tensor, row: int) -> None:
        """Store each layer's link into this row, and this row's share of the rows below.

        Handing the share down at once lets a branch reuse it for every unchanged row.
        """
        start, stop, weights = row * self.cols, (row + 1) * self.cols, cache.constants["weights"]
        first = 2 if self.has_whole_inputs else 0
        v = self._looked_up(cache, spins, row) if first else self._spins_above(spins, row, 1)
        for depth, layer in enumerate(self._layers()[first:], first):
            w, d, is_last = weights[depth], layer.dilation, depth == len(weights) - 1
            # Nothing needs the last vertical stack but its link, so the two are one product.
            kernels, bias = (w.linked, w.linked_bias) if is_last else (w.vertical, w.vertical_bias)
            above, level = kernels.view(2, 3, v.shape[2], -1)
            if row + d < self.rows:
                source = v.flip(0) if self.snake and d % 2 else v
                share = _convolve(bias, source, above, d)
                cache.put(("above", depth), start + d * self.cols, share)
            base = cache.take(("above", depth), start, stop) if row >= d else bias
            vertical = _convolve(base, v, level, d)
            if is_last:
                cache.put(("link", depth), start, vertical)
            else:
                cache.put(("link", depth), start, affine(w.horizontal_bias, vertical, w.link))
                v = _minus_gate(vertical)

    def _looked_up(self, cache: Cache, spins: Tensor, row: int) -> Tensor:
        """Store the links of the first two layers, and return the input of any third."""
        start = row * self.cols
        tables, places = cache.constants["tables"], cache.constants["places"]
        patches = self._patches(spins, row, places)
        cache.put(("link", 0), start, embedding(patches[..., 0], tables.first_link))
        if len(self.layers) == 1:
            return patches
        d = self._layers()[1].dilation
        earlier = self._patches(spins, row - d, places) if row >= d else torch.zeros_like(patches)
        taps = _taps(earlier.flip(0) if self.snake and d % 2 else earlier, patches, d)
        taps = taps.add(torch.arange(6, device=taps.device), alpha=1 + _N_PATCHES)
        cache.put(("link", 1), start, _sum_of_rows(tables.second_link, taps))
        if len(self.layers) == 2:
            return patches
        return _minus_gate(_sum_of_rows(tables.second_vertical, taps))

    def _patches(self, spins: Tensor, row: int, places: Tensor) -> Tensor:
        """Return the row of `_Tables` for each site of this row, (cols, batch, 1)."""
        d = self._layers()[0].dilation
        taps = _taps(self._spins_above(spins, row, 1 + d), self._spins_above(spins, row, 1), d)
        return (taps.long() * places).sum(-1, keepdim=True) + (1 + _N_PATCHES // 2)

    def _spins_above(self, spins: Tensor, row: int, distance: int) -> Tensor:
        """Return the spins `distance` rows above this row, in its direction, or zeros."""
        if row < distance:
            return spins.new_zeros(self.cols, spins.shape[1], 1)
        found = spins[(row - distance) * self.cols :][: self.cols, :, None]
        return found.flip(0) if self.snake and distance % 2 else found

    def _horizontal_stack(self, cache: Cache, spins: Tensor, start: int, stop: int) -> Tensor:
        """Return the features of the sites from start to stop, which lie in one row."""
        edge = start - start % self.cols
        h = spins[max(start - 1, edge) : stop - 1, :, None]
        if start == edge:
            h = pad(h, (0, 0, 0, 0, 1, 0))
        for depth, layer in enumerate(self._layers()):
            w, d = cache.constants["weights"][depth], layer.dilation
            total = cache.take(("link", depth), start, stop)
            add_product(total, h, w.centre)
            if d < len(h):
                add_product(total[d:], h[:-d], w.left)
            first, last = max(start - d, edge), min(stop - d, start)
            if first < last:
                earlier = cache.get(("input", depth), first, last)
                add_product(total[first + d - start : last + d - start], earlier, w.left)
            if cache.keep or stop % self.cols:
                cache.put(("input", depth), start, h)
            output = affine(w.output_bias, _minus_gate(total), w.output)
            h = output.add_(h) if depth else output
        return h


def _tables(weights: Sequence[_Weights]) -> _Tables:
    first = weights[0]
    values = torch.arange(-1, 2, dtype=first.vertical.dtype, device=first.vertical.device)
    patches = torch.cartesian_prod(*[values] * 6)
    first_link = pad(torch.addmm(first.linked_bias, patches, first.linked), (0, 0, 1, 0))
    if len(weights) == 1:
        return _Tables(first_link, first_link[:0], first_link[:0])
    v = pad(_minus_gate(torch.addmm(first.vertical_bias, patches, first.vertical)), (0, 0, 1, 0))

    def blocks(kernels: Tensor, bias: Tensor) -> Tensor:
        return (v @ kernels.view(6, v.shape[1], -1) + bias / 6).flatten(0, 1)

    w = weights[1]
    return _Tables(first_link, blocks(w.linked, w.linked_bias), blocks(w.vertical, w.vertical_bias))


def _sum_of_rows(table: Tensor, rows: Tensor) -> Tensor:
    return embedding_bag(rows.flatten(0, 1), table, mode="sum").view(*rows.shape[:2], -1)


def _taps(above: Tensor, level: Tensor, d: int) -> Tensor:
    """Join the six inputs of a vertical kernel along the channels."""
    padded = (pad(row, (0, 0, 0, 0, d, d)) for row in (above, level))
    cols = level.shape[-3]
    return torch.cat([row.narrow(-3, at, cols) for row in padded for at in (0, d, 2 * d)], -1)


def _from_left(image: Tensor, distance: int) -> Tensor:
    """Return at each site the value `distance` columns to its left, or 0."""
    return pad(image, (0, 0, 0, 0, distance, 0)).narrow(-3, 0, image.shape[-3])


def _gate(x: Tensor) -> Tensor:
    a, b = x.chunk(2, -1)
    return (2 * torch.sigmoid(2 * a) - 1) * torch.sigmoid(b)  # tanh(a), five times as fast


def _minus_gate(x: Tensor) -> Tensor:
    """Return -tanh(a) sigmoid(b) from x = (2a, b), with one sigmoid. Overwrites x."""
    a, b = (x.sigmoid() if x.requires_grad else x.sigmoid_()).chunk(2, -1)
    return torch.addcmul(b, a, b, value=-2)


def _convolve(base: Tensor, x: Tensor, kernel: Tensor, d: int) -> Tensor:
    """Return base plus a three-tap convolution along a row. Overwrites base unless it is a bias."""
    if suits_convolution(x, x.shape[1], 3 * kernel.shape[2]):
        if base.ndim == 1:
            return convolution(x, kernel, base, d)
        return base.add_(convolution(x, kernel, None, d))
    total = (affine if base.ndim == 1 else add_product)(base, x, kernel[1])
    if d < len(x):
        add_product(total[d:], x[:-d], kernel[0])
        add_product(total[:-d], x[d:], kernel[2])
    return total
