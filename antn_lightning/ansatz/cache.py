"""The activations of a prefix, shared by every configuration that continues it."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class _Piece(NamedTuple):
    tensor: Tensor  # (sites, batch, channels)
    first: int
    generation: int


class Cache:
    """Tensors of shape (sites, batch, channels), stored by key and site.

    A branch continues chosen rows of its parent. It copies nothing until it is read.

    Attributes:
        origin: Before this site, the configurations equal those of the parent.
        keep: False if no branch will leave this walk, so `advance` may drop what it has used.
        constants: Room for what depends on the weights alone, shared with all branches.
    """

    def __init__(self, n_sites: int, keep: bool = True) -> None:
        self.n_sites = n_sites
        self.origin = -1
        self.keep = keep
        self.constants: dict[Hashable, Any] = {}
        self._pieces: dict[Hashable, list[_Piece | None]] = {}
        self._rows: list[Tensor] = []  # for each earlier generation, the rows that we continue

    def branch(self, rows: Tensor, origin: int, keep: bool = True) -> "Cache":
        """Return the cache of configurations that agree with these rows before site `origin`."""
        child = Cache(self.n_sites, keep)
        child.origin, child.constants = origin, self.constants
        child._pieces = {key: list(pieces) for key, pieces in self._pieces.items()}
        child._rows = [earlier[rows] for earlier in self._rows] + [rows]
        return child

    def put(self, key: Hashable, first: int, tensor: Tensor) -> None:
        """Store the activations of the sites from `first` on."""
        pieces = self._pieces.setdefault(key, [None] * self.n_sites)
        pieces[first : first + len(tensor)] = [_Piece(tensor, first, len(self._rows))] * len(tensor)

    def inherits(self, key: Hashable, site: int) -> bool:
        """Tell whether the parent's activation at this site is there and holds for this branch."""
        return site <= self.origin and key in self._pieces and self._pieces[key][site] is not None

    def get(self, key: Hashable, start: int, stop: int) -> Tensor:
        """Return the activations of these sites, for reading only."""
        parts = []
        for _, run in itertools.groupby(self._pieces[key][start:stop], id):
            piece, *rest = run
            assert piece is not None
            part = piece.tensor
            if 1 + len(rest) < len(part):
                part = part.narrow(0, start - piece.first, 1 + len(rest))
            if piece.generation < len(self._rows):
                part = _select_rows(part, self._rows[piece.generation])
            parts.append(part)
            start += len(part)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def take(self, key: Hashable, start: int, stop: int) -> Tensor:
        """Return the activations of these sites as a tensor that the caller may overwrite."""
        tensor, piece = self.get(key, start, stop), self._pieces[key][start]
        if not self.keep:
            self._pieces[key][start:stop] = [None] * (stop - start)
        elif piece is not None and piece.generation == len(self._rows):
            return tensor.clone()
        return tensor


def _select_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """Return tensor[:, rows], by the much faster selection along the first axis of a matrix."""
    sites, batch, channels = tensor.shape
    if sites > 1:
        offsets = torch.arange(0, sites * batch, batch, device=rows.device)
        rows = (offsets[:, None] + rows).flatten()
    return tensor.reshape(-1, channels).index_select(0, rows).view(sites, -1, channels)
