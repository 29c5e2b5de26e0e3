"""Starts for the next level: excitations of the lower states, and other classical minima.

Sweeps cannot move an excitation to another dimer, rung or part of a disconnected model, so they
return whichever they began with. To compare every place, each window of sites of each lower state
is diagonalised anew. A window is as wide as the entanglement allows: eight sites of a product
state, and two of a highly entangled one.

A classical level either lies one flip above a lower one, which a window finds, or is a minimum.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import eigh

from antn_lightning.mps.charged.compress import compressed, left_canonical, overlap
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.charged.starts import mean_charge, product_states, projected
from antn_lightning.mps.dense import MPS, dims_of
from antn_lightning.mps.mpo import MPO, build_mpo
from antn_lightning.physics.space import FLIP_COST

if TYPE_CHECKING:
    from antn_lightning.mps.charged.dmrg import Run

_SIDE = 16  # states on each side of a window's middle, whose square is diagonalised
_SAME = 0.3  # A start that overlaps this much with an earlier one would end where that did.


class _Side(NamedTuple):
    """An orthonormal basis of the sites on one side of a bond, from the chain's end inwards.

    Attributes:
        downs: The charge of each state.
        operator: The Hamiltonian's part on this side, (bra, channel, ket).
        overlaps: With each lower state's part, (bra, its bond).
    """

    tensors: MPS
    downs: np.ndarray
    operator: np.ndarray
    overlaps: list[np.ndarray]


class ExcitedStarts:
    """Numbers the starts of each kind, the most promising first."""

    def __init__(self, run: "Run") -> None:
        self.run, self._until = run, 0.0
        self._streams: dict[str, Iterator[tuple[int, ChargedMPS]]] = {}

    def start(self, kind: str, number: int, until: float) -> ChargedMPS | None:
        """Return a window or a minimum, unless they or the time run out."""
        self._until = until
        if kind not in self._streams:
            self._streams[kind] = enumerate(self._windows() if kind == "window" else self._minima())
        found = next((mps for k, mps in self._streams[kind] if k >= number), None)
        if not self._has_time():
            del self._streams[kind]  # which may have been cut short
        return found

    def _has_time(self) -> bool:
        return self.run.spent < self._until

    def _windows(self) -> Iterator[ChargedMPS]:
        run = self.run
        mpo = build_mpo(run.operator, run.order)
        return excitations(mpo, run.lower, run.charges, self._has_time)

    def _minima(self) -> Iterator[ChargedMPS]:
        run, rng = self.run, np.random.default_rng(self.run.seed)
        earlier = [compressed(mps, _SIDE) for mps in run.lower]
        for spinors in product_states(run.operator, rng):
            down = run.conserved.charge(round(mean_charge(spinors, run.dims)))
            charge = min(run.charges, key=lambda q: abs(q - down))
            start = projected(spinors, run.dims, run.order, run.conserved, charge, rng)
            if not _is_among(start, earlier):
                earlier.append(start)
                yield start


def excitations(
    mpo: MPO, lower: Sequence[ChargedMPS], charges: Container[int], has_time: Callable[[], bool]
) -> Iterator[ChargedMPS]:
    """Yield distinct states of these charges, roughly orthogonal to `lower`, the lowest first.

    The couplings of a site should sum to 1 at most.
    """
    small = [compressed(mps, _SIDE // 2) for mps in lower]
    conserved, order = small[0].conserved, small[0].order
    avoided, found = [mps.to_dense_tensors() for mps in small], []
    flipped = (  # In a weak field, these lie low and far from any of the others.
        ChargedMPS.from_dense_tensors([t[:, ::-1] for t in tensors], order, conserved)
        for tensors in avoided
    )
    for host in (*small, *(mps for mps in flipped if not _is_among(mps, small))):
        for left, right in _windows(host, mpo, avoided):
            if not has_time():
                return
            matrix = np.tensordot(left.operator, right.operator, (1, 1)).swapaxes(1, 2)
            totals = conserved.charge(np.add.outer(left.downs, right.downs))
            pairs = zip(left.overlaps, right.overlaps, strict=True)
            vectors = np.array([a @ b.T for a, b in pairs])
            for charge in filter(charges.__contains__, np.unique(totals).tolist()):
                inside = totals == charge
                kets = vectors[:, inside]
                block = matrix[inside][:, inside] + 2 * FLIP_COST * kets.T @ kets.conj()
                (energy,), vector = eigh(block, subset_by_index=(0, 0))
                centre = np.zeros(inside.shape, vector.dtype)
                centre[inside] = vector[:, 0]
                found.append((energy, left.tensors, centre, right.tensors))
    earlier: list[ChargedMPS] = []
    for _, firsts, centre, lasts in sorted(found, key=lambda window: window[0]):
        tensors = [*firsts[:-1], firsts[-1] @ centre, *_mirrored(lasts)]
        start = compressed(ChargedMPS.from_dense_tensors(tensors, order, conserved))
        if not _is_among(start, earlier):
            earlier.append(start)
            yield start


def _is_among(mps: ChargedMPS, others: Sequence[ChargedMPS]) -> bool:
    return any(overlap(mps, other) > _SAME for other in others)


def _windows(host: ChargedMPS, mpo: MPO, avoided: list[MPS]) -> Iterator[tuple[_Side, _Side]]:
    """Yield the two sides of each bond."""

    def downs(mps: ChargedMPS) -> list[np.ndarray]:
        return [np.repeat(list(sizes), list(sizes.values())) for sizes in mps.sizes]

    turned = ChargedMPS(left_canonical(host), host.conserved, host.order, host.dims)
    lefts = _sides(turned.to_dense_tensors(), downs(turned), mpo, avoided)
    rights = _sides(
        _mirrored(host.to_dense_tensors()),
        [host.charge - charges for charges in reversed(downs(host))],
        [tensor.swapaxes(0, 1) for tensor in reversed(mpo)],
        list(map(_mirrored, avoided)),
    )
    return zip(lefts, reversed(list(rights)), strict=True)


def _sides(tensors: MPS, downs: list[np.ndarray], mpo: MPO, avoided: list[MPS]) -> Iterator[_Side]:
    """Yield a basis for each inner bond: a left-canonical state's, and then some whole sites."""

    def extended(side: _Side, tensor: np.ndarray, charges: np.ndarray) -> _Side:
        k, bra = len(side.tensors), tensor.conj()
        half = np.tensordot(np.tensordot(side.operator, tensor, 1), mpo[k], ((1, 2), (0, 3)))
        overlaps = [
            np.tensordot(bra, np.tensordot(edge, other[k], 1), ((0, 1), (0, 1)))
            for edge, other in zip(side.overlaps, avoided, strict=True)
        ]
        operator = np.tensordot(bra, half, ((0, 1), (0, 3))).swapaxes(1, 2)
        return _Side([*side.tensors, tensor], charges, operator, overlaps)

    frozen = _Side([], downs[0], np.ones((1, 1, 1)), [np.ones((1, 1))] * len(avoided))
    dims = dims_of(tensors)
    for bond in range(1, len(tensors)):
        while len(frozen.downs) * math.prod(dims[(k := len(frozen.tensors)) : bond]) > _SIDE:
            frozen = extended(frozen, tensors[k], downs[k + 1])
        side = frozen
        while len(side.tensors) < bond:
            size, dim = len(side.downs), dims[len(side.tensors)]
            charges = np.add.outer(side.downs, range(dim)).ravel()
            side = extended(side, np.eye(dim * size).reshape(size, dim, -1), charges)
        yield side


def _mirrored(tensors: MPS) -> MPS:
    return [tensor.transpose(2, 1, 0) for tensor in reversed(tensors)]
