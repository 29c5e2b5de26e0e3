"""Which vectors a pass through a charge-blocked MPS computes, and in what order.

A track follows a configuration over some consecutive steps, and has a node for each. Row k of x
has track k, its trunk, which takes every step. A branch leaves a trunk, with some spins flipped.
A spin of d values has d - 1 flips, each of which adds its own shift modulo d.
The nodes of a step are sorted by the block that they need, so that each block is one product.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Flips:
    """Where each y differs from its parent, in order of y and then of step."""

    row: Tensor  # (flips,)
    step: Tensor  # (flips,)
    count: Tensor  # (len(y),)
    first: Tensor  # (len(y),), and 0 for a y with no flip
    last: Tensor
    spin: Tensor  # (flips,), that of y
    change: Tensor  # (flips,), from that of its parent
    first_shift: Tensor  # (len(y),), counted from 0
    last_shift: Tensor

    @classmethod
    def between(cls, parents: Tensor, y: Tensor, n_values: int) -> "Flips":
        row, step = (parents ^ y).nonzero().unbind(1)
        count, spin = row.bincount(minlength=len(y)), y[row, step]
        change, end = (spin - parents[row, step]).long(), count.cumsum(0)
        padded = pad(torch.stack([step, change % n_values - 1]), (0, 1))
        first, last = (padded[:, place] * (count > 0) for place in (end - count, end - 1))
        return cls(row, step, count, first[0], last[0], spin, change, first[1], last[1])


class Tracks:
    """The trunks of x, (batch, steps), and then branches, each with a new spin at its start.

    Attributes:
        step, spin: Of each node. The nodes of one track are consecutive.
    """

    def __init__(
        self, x: Tensor, parent: Tensor, start: Tensor, length: Tensor, spin: Tensor
    ) -> None:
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
        self.spin[self._head[batch:]] = spin.to(x.dtype)

    @classmethod
    def trunks(cls, x: Tensor) -> "Tracks":
        none = x.new_empty(0, dtype=torch.long)
        return cls(x, none, none, none, none)

    @classmethod
    def single_flips(cls, x: Tensor, n_values: int) -> "Tracks":
        """Add for each shift a branch of one node for each node of the trunks, in their order."""
        nodes = torch.arange(x.numel(), device=x.device).repeat(n_values - 1)
        spins = torch.cat([(x.flatten() + shift) % n_values for shift in range(1, n_values)])
        return cls(x, nodes // x.shape[1], nodes % x.shape[1], torch.ones_like(nodes), spins)

    @classmethod
    def before_last_flips(
        cls, x: Tensor, parent: Tensor, flips: Flips, n_values: int
    ) -> tuple["Tracks", Tensor]:
        """Follow each y up to its last flip. Returns the tracks, and the track of each y.

        A single flip stays on the trunk, and pairs with a common first flip share a branch.
        """
        (batch, n_steps), n_origins = x.shape, (n_values - 1) * x.numel()
        own = n_origins + torch.arange(len(parent), device=x.device)
        origin = flips.first_shift * x.numel() + parent * n_steps + flips.first
        name = torch.where(flips.count > 2, own, origin)
        longest = parent.new_zeros(n_origins + len(parent))
        longest.scatter_reduce_(0, name, flips.last - flips.first, "amax")
        used = longest.nonzero()[:, 0]
        origins = torch.empty_like(longest).scatter_(0, name, origin)[used]
        nodes = origins % x.numel()
        spins = (x.flatten()[nodes] + 1 + origins // x.numel()) % n_values
        tracks = cls(x, nodes // n_steps, nodes % n_steps, longest[used], spins)
        track = torch.where(flips.count > 1, batch - 1 + (longest > 0).cumsum(0)[name], parent)
        inner = (flips.step > flips.first[flips.row]) & (flips.step < flips.last[flips.row])
        tracks.spin[tracks.node(track[flips.row[inner]], flips.step[inner])] = flips.spin[inner]
        return tracks, track

    def node(self, track: Tensor, step: Tensor) -> Tensor:
        return (self._head - self._start)[track] + step

    def downs_before(self) -> Tensor:
        """Return the sum of the spins on the way to each node."""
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
