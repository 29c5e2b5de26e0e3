"""A frozen MPS with a conserved charge, whose tensors may be in any order of the sites.

The charge of a bond is the number of down spins before it, modulo `modulus` unless that is 0. A
configuration fixes it on every bond, so an amplitude touches one block of each tensor. A vector
holds only that block's entries, padded with zeros to the widest block of its bond. It has unit
length, or is zero, and its log length is carried beside it in float64.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import Any, TypeVar

import torch
from torch import Tensor

from antn_lightning.amplitudes import memory
from antn_lightning.amplitudes.base import Amplitude, Pass
from antn_lightning.amplitudes.tracks import Flips, Schedule, Tracks
from antn_lightning.mps.charged.mps import Blocks, ChargedMPS
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.progress import tracked

_CPU_BYTES = 2**29
# The indices that plan one vector at one step.
_NODE_BYTES = 80
# More configurations than this at once only overflow a CPU's caches.
_CPU_ROWS = 2**13

Count = TypeVar("Count", int, Tensor)


class BlockedMPS(Amplitude):
    """A normalised, right-canonical MPS with no parameters. Its entries start as zeros.

    Args:
        sizes: For each of the sites + 1 bonds, the dimension of each charge.
        modulus: 0 for a conserved Sz, 2 for a conserved parity, 1 for no charge.
        is_complex: Whether each entry is a pair of real numbers.
        order: The physical site of each step.
        work_bytes: Roughly the most memory that a call takes beside its arguments. By default
            what suits the device.
        dims: The number of values of each step's spin. By default 2.
    """

    kind, is_normalised, is_frozen_mps = "mps", True, True
    entries: Tensor
    lowest: Tensor
    sites: Tensor

    def __init__(
        self,
        sizes: Sequence[Mapping[int, int] | list[tuple[int, int]]],
        modulus: int,
        is_complex: bool,
        order: Sequence[int] | None = None,
        work_bytes: int | None = None,
        dims: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.sizes = [{int(q): int(size) for q, size in sorted(dict(b).items())} for b in sizes]
        if len(sizes) < 2 or self.sizes[0] != {0: 1} or list(self.sizes[-1].values()) != [1]:
            raise ValueError("an MPS has one state on each end bond, and the first has charge 0.")
        self.conserved, self.is_real = Conserved(modulus), not is_complex
        self._work_bytes = work_bytes
        self.n_sites, self.parts = len(sizes) - 1, 2 if is_complex else 1
        self.order = list(range(self.n_sites)) if order is None else [int(site) for site in order]
        (self.charge,), self.step_dims = self.sizes[-1], list(dims or [2] * self.n_sites)
        self._space = Space.of_charge(self.conserved, self.charge, self.order, self.step_dims)
        self._n_values = self._space.n_values
        self._widths = [max(bond.values()) for bond in self.sizes]
        # A block's kind counts its spin, then its slot. The end slots take the absent charges.
        self._slots = max(max(bond) - min(bond) for bond in self.sizes) + 3
        self._n_kinds = self._n_values * self._slots
        n_entries = self._lay_out()
        self.register_buffer("entries", torch.zeros(n_entries, self.parts, dtype=torch.float32))
        lowest = torch.tensor([min(bond) for bond in self.sizes])
        self.register_buffer("lowest", lowest, persistent=False)
        self.register_buffer("sites", torch.tensor(self.order), persistent=False)

    def _lay_out(self) -> int:
        """Give each block its place among the entries, and return their number."""
        self._layout: list[dict[int, tuple[int, int, int]]] = [{} for _ in self.order]
        offset = 0
        for step, (left, right) in enumerate(pairwise(self.sizes)):
            for q, spin in product(left, range(self.step_dims[step])):
                if columns := right.get(self.conserved.charge(q + spin)):
                    self._layout[step][self._kind(step, q, spin)] = offset, left[q], columns
                    offset += left[q] * columns
        return offset

    @classmethod
    def from_mps(
        cls, mps: ChargedMPS, dtype: torch.dtype = torch.float32, work_bytes: int | None = None
    ) -> "BlockedMPS":
        """Copy an MPS, rounding it to this real dtype."""
        is_complex = any(b.dtype.kind == "c" for tensor in mps.blocks for b in tensor.values())
        self = cls(
            mps.sizes, mps.conserved.value, is_complex, list(mps.order), work_bytes, mps.dims
        )
        numbers = self.to(dtype)._numbers()
        for step, tensor in enumerate(mps.blocks):
            for (q, spin), block in tensor.items():
                offset, rows, columns = self._layout[step][self._kind(step, q, spin)]
                numbers[offset : offset + rows * columns] = torch.tensor(block.ravel())
        return self

    def as_mps(self) -> ChargedMPS:
        """Undo `from_mps`, up to its rounding."""
        numbers = self._numbers().cpu().numpy().astype(float if self.is_real else complex)
        blocks: list[Blocks] = [{} for _ in self.order]
        for step, left in enumerate(self.sizes[:-1]):
            for q, spin in product(left, range(self.step_dims[step])):
                if place := self._layout[step].get(self._kind(step, q, spin)):
                    offset, rows, columns = place
                    blocks[step][q, spin] = numbers[offset:][: rows * columns].reshape(rows, -1)
        return ChargedMPS.from_blocks(blocks, self.conserved, self.order, self.step_dims)

    def settings(self) -> dict[str, Any]:
        shape: dict[str, Any] = {
            "sizes": [list(bond.items()) for bond in self.sizes],
            "order": self.order,
        }
        shape |= {"modulus": self.conserved.value, "is_complex": not self.is_real}
        return shape | ({"dims": self.step_dims} if self._n_values > 2 else {})

    @property
    def space(self) -> Space:
        return self._space

    @property
    def work_bytes(self) -> int:
        fitted = memory.work_bytes(self.entries.device)
        return self._work_bytes or (min(fitted, _CPU_BYTES) if self.entries.is_cpu else fitted)

    @property
    def _most_rows(self) -> int:
        return _CPU_ROWS if self.entries.is_cpu else self.work_bytes

    def rows_in(self, n_bytes: float | None = None) -> int:
        """Return how many configurations a plain pass fits into n_bytes, or into `work_bytes`."""
        each = self.n_sites * _NODE_BYTES + 6 * self._vector_bytes
        return max(1, min(self._most_rows, int(n_bytes or self.work_bytes) // each))

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        parts = self._in_order(x).split(self.micro_batch) if len(x) else ()
        return torch.cat([self._no_values(0), *(self._plain(part) for part in tracked(parts))])

    def fastest_pass(self, n_rows: int) -> Pass:
        return self, n_rows

    @torch.no_grad()
    def sample(self, uniform: Tensor) -> Tensor:
        parts = tracked(uniform[:, :-1].split(self.micro_batch))
        return torch.cat([self._draw(part) for part in parts])[:, self.sites.argsort()]

    @torch.no_grad()
    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """y costs only the steps from its first flip to its last. x may have no amplitude."""
        x, y = self._in_order(x), self._in_order(y)
        of_x, of_y = self._no_values(len(x)), self._no_values(len(y))
        parent, by_parent = parent.sort(stable=True)
        n_bytes = self.work_bytes * self.micro_batch // self.rows_in()
        for (low, begin), (high, end) in tracked(
            list(pairwise(self._cuts(len(x), parent, n_bytes)))
        ):
            rows = by_parent[begin:end]
            own = self._near(x[low:high], parent[begin:end] - low, y.index_select(0, rows))
            of_x[low:high], of_y[rows] = own
        return of_x, of_y

    def _in_order(self, x: Tensor) -> Tensor:
        return x.to(torch.int8).T.contiguous()[self.sites].T.contiguous()

    def _cuts(self, batch: int, parent: Tensor, n_bytes: int) -> list[tuple[int, int]]:
        """Return where to cut x and the sorted y, for pieces that fit into n_bytes."""
        children = parent.bincount(minlength=batch)
        of_x = self.n_sites * (self._n_values - 1) * (self._vector_bytes + 3 * _NODE_BYTES)
        of_y = 3 * self._vector_bytes + self.n_sites * _NODE_BYTES // 2
        cost = (of_x + of_y * children).clamp_min(n_bytes // self._most_rows).cumsum(0)
        total = int(cost[-1]) if batch else 0
        piece = (cost - 1) * math.ceil(total / max(n_bytes, 1)) // max(total, 1)
        ends = piece.unique_consecutive(return_counts=True)[1].cumsum(0)
        return [(0, 0), *zip(ends.tolist(), children.cumsum(0)[ends - 1].tolist(), strict=True)]

    def _plain(self, x: Tensor) -> Tensor:
        schedule = self._schedule(Tracks.trunks(x))
        for bond in self._sweep(schedule):
            vectors, logs = bond
        rows = schedule.place.view_as(x)[:, -1]
        return self._log(vectors[rows, 0], logs[rows])

    def _near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Close each y at its last flip: its left vector, times the right vector of that flip."""
        rights = self._flipped_rights(x)
        flips = Flips.between(x.index_select(0, parent), y, self._n_values)
        tracks, track = Tracks.before_last_flips(x, parent, flips, self._n_values)
        schedule = self._schedule(tracks)
        place = schedule.place[tracks.node(track, flips.last - 1)] * (flips.last > 0)
        order = flips.last.argsort(stable=True)
        counts = flips.last.bincount(minlength=self.n_sites).tolist()
        lefts, values, scales = self._sweep(schedule), [], []
        ends = (flips.last_shift * len(x) + parent)[order]
        for rows, parents in zip(place[order].split(counts), ends.split(counts), strict=True):
            (left, left_logs), (right, right_logs) = next(lefts), rights.pop()
            values.append(left.index_select(0, rows).mul_(right.index_select(0, parents)).sum(1))
            scales.append(left_logs.index_select(0, rows) + right_logs.index_select(0, parents))
        vectors, logs = next(lefts)
        rows = schedule.place[: x.numel()].view_as(x)[:, -1]
        of_x, of_y = self._log(vectors[rows, 0], logs[rows]), self._no_values(len(y))
        of_y[order] = self._log(torch.cat(values), torch.cat(scales))
        charges = self.conserved.charge(x.sum(1)[parent].index_add_(0, flips.row, flips.change))
        of_y.masked_fill_(charges != self.charge, -math.inf)
        return of_x, torch.where(flips.count > 0, of_y, of_x[parent])

    def _flipped_rights(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return, last site first, the right vectors that start with each flip of that site."""
        schedule = self._schedule(Tracks.single_flips(x.flip(1), self._n_values), backwards=True)
        places = schedule.place[x.numel() :].view(-1, self.n_sites).T.contiguous()
        bonds = self._sweep(schedule, backwards=True)
        next(bonds)
        return [
            (vectors.index_select(0, rows), logs.index_select(0, rows))
            for rows, (vectors, logs) in zip(places, bonds, strict=True)
        ]

    def _schedule(self, tracks: Tracks, backwards: bool = False) -> Schedule:
        """Sort by block. From the right, charges count back from the state's, not from x's."""
        charges, lowest = tracks.downs_before(), self.lowest[:-1]
        if backwards:
            charges, lowest = self.charge - charges - tracks.spin, lowest.flip(0)
        slots = self.conserved.charge(charges) - (lowest - 1).index_select(0, tracks.step)
        kinds = slots.clamp_(0, self._slots - 1).mul_(self._n_values).add_(tracks.spin)
        return tracks.schedule(kinds, self._n_kinds)

    def _sweep(
        self, schedule: Schedule, backwards: bool = False
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the vectors of every bond, (rows, width), and their log lengths."""
        vectors = self._numbers().new_ones(1, 1)
        logs = vectors.new_zeros(1, dtype=torch.float64)
        yield vectors, logs
        steps = range(self.n_sites)[:: -1 if backwards else 1]
        for step, counts, source in zip(steps, schedule.counts, schedule.sources, strict=True):
            vectors = self._through(step, vectors.index_select(0, source), counts, backwards)
            logs = logs.index_select(0, source).add_(_normalise(vectors).log_())
            yield vectors, logs

    def _through(
        self, step: int, vectors: Tensor, counts: Sequence[int], backwards: bool = False
    ) -> Tensor:
        """Multiply each run of rows by its block. `counts` gives the run of each kind."""
        result = vectors.new_zeros(len(vectors), self._widths[step + (not backwards)])
        numbers, layout, end = self._numbers(), self._layout[step], 0
        for kind, count in enumerate(counts):
            begin, end = end, end + count
            if count and kind in layout:
                offset, rows, columns = layout[kind]
                block = numbers[offset : offset + rows * columns].view(rows, columns)
                if backwards:
                    block, rows, columns = block.T, columns, rows
                torch.mm(vectors[begin:end, :rows], block, out=result[begin:end, :columns])
        return result

    def _draw(self, uniform: Tensor) -> Tensor:
        x = self.lowest.new_empty(uniform.shape, dtype=torch.int8)
        rows = torch.arange(len(x), device=x.device)
        vectors, charges, place = self._numbers().new_ones(1, 1), 0 * rows, 0 * rows
        values = torch.arange(self._n_values, device=x.device)[:, None]
        for step in range(self.n_sites):
            kinds, order = self._kind(step, charges, values).flatten().sort(stable=True)
            vectors = vectors.index_select(0, place.repeat(len(values))[order])
            vectors = self._through(step, vectors, kinds.bincount().tolist())
            options = order.argsort().view(len(values), -1)
            running = _normalise(vectors).double().square()[options].cumsum(0)
            spin = (uniform[:, step] >= running[:-1] / running[-1]).sum(0)
            x[:, step], place = spin, options[spin, rows]
            charges = self.conserved.charge(charges + spin)
        return x

    def _kind(self, step: int, charge: Count, spin: Count) -> Count:
        return self._n_values * (charge - min(self.sizes[step]) + 1) + spin

    def _numbers(self) -> Tensor:
        return self.entries[:, 0] if self.is_real else torch.view_as_complex(self.entries)

    @property
    def _vector_bytes(self) -> int:
        return max(self._widths) * self.parts * self.entries.element_size()

    def _no_values(self, count: int) -> Tensor:
        return self.entries.new_empty(count, dtype=self.entries.dtype.to_complex())

    def _log(self, values: Tensor, logs: Tensor) -> Tensor:
        return torch.complex((logs + values.abs().log()).to(self.entries.dtype), values.angle())


def _normalise(vectors: Tensor) -> Tensor:
    """Scale each row to unit length in place, and return the lengths. A zero row stays zero."""
    real = torch.view_as_real(vectors).flatten(1) if vectors.is_complex() else vectors
    lengths = torch.linalg.vector_norm(real, dim=1)
    real.mul_(lengths.reciprocal().nan_to_num_(posinf=0)[:, None])
    return lengths
