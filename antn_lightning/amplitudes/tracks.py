"""Which vectors a pass through a charge-blocked MPS computes, and in what order.

A track follows a configuration over some consecutive steps, and has a node for each. Row k of x
has track k, its trunk, which takes every step. A branch leaves a trunk, with some spins flipped.
The nodes of a step are sorted by the block that they need, so that each block is one product.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Flips:
    """Where each y differs from its parent, in order of y and then of step."""

    row: Tensor  # (flips,)
    step: Tensor  # (flips,)
    count: Tensor  # (len(y),)
    first: Tensor  # (len(y),), and 0 for a y with no flip
    last: Tensor

    @classmethod
    def between(cls, parents: Tensor, y: Tensor) -> "Flips":
        row, step = (parents ^ y).nonzero().unbind(1)
        count = row.bincount(minlength=len(y))
        end, padded = count.cumsum(0), torch.cat([step, step.new_zeros(1)])
        return cls(
            row, step, count, padded[end - count] * (count > 0), padded[end - 1] * (count > 0)
        )


class Tracks:
    """The trunks of x, (batch, steps), and then branches, each flipped at its start.

    Attributes:
        step, spin: Of each node. The nodes of one track are consecutive.
    """

    def __init__(self, x: Tensor, parent: Tensor, start: Tensor, length: Tensor) -> None:
        self._x, (batch, n_steps) = x, x.shape
        trunks = torch.arange(batch, device=x.device)
        self._parent = torch.cat([trunks, parent])
        self._start = torch.cat([torch.zeros_like(trunks), start])
        length = torch.cat([torch.full_like(trunks, n_steps), length])
        self._head = length.cumsum(0) - length
        self._track = torch.repeat_interleave(length)
        nodes = torch.arange(len(self._track), device=x.device)
        self.step = nodes + self._of_nodes(self._start - self._head)
        self.spin = x.flatten().index_select(0, self._of_nodes(self._parent * n_steps) + self.step)
        self.spin[self._head[batch:]] ^= 1

    @classmethod
    def trunks(cls, x: Tensor) -> "Tracks":
        none = x.new_empty(0, dtype=torch.long)
        return cls(x, none, none, none)

    @classmethod
    def single_flips(cls, x: Tensor) -> "Tracks":
        """Add a branch of one node for each node of the trunks, in the same order."""
        nodes = torch.arange(x.numel(), device=x.device)
        return cls(x, nodes // x.shape[1], nodes % x.shape[1], torch.ones_like(nodes))

    @classmethod
    def before_last_flips(cls, x: Tensor, parent: Tensor, flips: Flips) -> tuple["Tracks", Tensor]:
        """Follow each y up to its last flip. Returns the tracks, and the track of each y.

        A single flip stays on the trunk, and pairs with a common first flip share a branch.
        """
        batch, n_steps = x.shape
        own = x.numel() + torch.arange(len(parent), device=x.device)
        origin = parent * n_steps + flips.first
        name = torch.where(flips.count > 2, own, origin)
        longest = parent.new_zeros(x.numel() + len(parent))
        longest.scatter_reduce_(0, name, flips.last - flips.first, "amax")
        used = longest.nonzero()[:, 0]
        origins = torch.empty_like(longest).scatter_(0, name, origin)[used]
        tracks = cls(x, origins // n_steps, origins % n_steps, longest[used])
        track = torch.where(flips.count > 1, batch - 1 + (longest > 0).cumsum(0)[name], parent)
        inner = (flips.step > flips.first[flips.row]) & (flips.step < flips.last[flips.row])
        tracks.spin[tracks.node(track[flips.row[inner]], flips.step[inner])] ^= 1
        return tracks, track

    def node(self, track: Tensor, step: Tensor) -> Tensor:
        return (self._head - self._start)[track] + step

    def downs_before(self) -> Tensor:
        """Return how many spins point down on the way to each node."""
        spin = self.spin.long()
        running = spin.cumsum(0) - spin
        trunk = self._parent * self._x.shape[1]
        at_start = running[trunk + self._start] - running[trunk]
        return running + self._of_nodes(at_start - running[self._head])

    def schedule(self, kind: Tensor, n_kinds: int) -> "Schedule":
        """Sort the nodes by step, and within a step by kind."""
        n_steps = self._x.shape[1]
        key = (self.step * n_kinds + kind).int()
        order = key.argsort(stable=True)
        counts = key.bincount(minlength=n_steps * n_kinds).view(n_steps, n_kinds)
        totals = counts.sum(1)
        rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(key), device=key.device))
        place = rank - (totals.cumsum(0) - totals).index_select(0, self.step)
        source = place.roll(1)
        fork = self._parent * n_steps + self._start - 1
        source[self._head] = place[fork] * (self._start > 0)
        return Schedule(
            counts.tolist(), source.index_select(0, order).split(totals.tolist()), place
        )

    def _of_nodes(self, of_tracks: Tensor) -> Tensor:
        return of_tracks.index_select(0, self._track)


@dataclass(frozen=True)
class Schedule:
    """The rows of each step.

    Attributes:
        counts: For each step, how many rows there are of each kind.
        sources: For each step, the row of the step before that each of its rows continues.
        place: The row of each node within its step.
    """

    counts: list[list[int]]
    sources: tuple[Tensor, ...]
    place: Tensor
