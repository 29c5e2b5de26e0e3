"""An MPS in charge blocks at its true rank: from a vector or another MPS, and back again."""

from collections import defaultdict
from collections.abc import Container
from itertools import product
from typing import TypeVar

import numpy as np

from antn_lightning.mps.charged.mps import Blocks, ChargedMPS
from antn_lightning.mps.dense import svd
from antn_lightning.physics.lattice import Order
from antn_lightning.physics.space import Conserved

_CUTOFF = 3e-8  # Of the largest Schmidt value. The weight of a smaller one is a rounding error.

Key = TypeVar("Key")


def block_svd(
    parts: dict[int, dict[Key, np.ndarray]], cutoff: float, max_rank: int | None = None
) -> dict[int, tuple[dict[Key, np.ndarray], np.ndarray, np.ndarray]]:
    """Return U, S and V of each charge's stacked blocks, with U cut into blocks again.

    The largest max_rank singular values of all charges are kept, down to `cutoff` of the first.
    """
    svds = {q: svd(np.vstack(list(blocks.values()))) for q, blocks in parts.items()}
    values = np.concatenate([s for _, s, _ in svds.values()])
    owners = np.repeat(list(svds), [len(s) for _, s, _ in svds.values()])
    largest = np.argsort(-values, kind="stable")[:max_rank]
    kept, bases = owners[largest[values[largest] > cutoff * values.max()]].tolist(), {}
    for q, (u, s, v) in svds.items():
        if rank := kept.count(q):
            cuts = np.cumsum([len(block) for block in parts[q].values()])[:-1]
            pieces = np.split(u[:, :rank], cuts)
            bases[q] = dict(zip(parts[q], pieces, strict=True)), s[:rank], v[:rank]
    return bases


def from_amplitudes(
    indices: np.ndarray,
    amplitudes: np.ndarray,
    order: Order,
    conserved: Conserved,
    max_bond: int | None = None,
) -> ChargedMPS:
    """Return the state that has these amplitudes on dense indices, all of one charge."""
    n, blocks = len(order), list[Blocks]()
    # For each charge of a bond: the configurations on its right, and a column for each of them.
    endings, carry = {0: _in_order(indices, order)}, {0: amplitudes[None]}
    for place in reversed(range(n)):
        halves: dict[int, dict[tuple[int, int], np.ndarray]] = {}
        for q, s in product(carry, (0, 1)):
            if (has_spin := endings[q] >> place == s).any():
                halves.setdefault(conserved.charge(q + s), {})[q, s] = has_spin
        parts, rests = dict[int, Blocks](), {}
        for right, chosen in halves.items():
            own = {key: endings[key[0]][columns] % 2**place for key, columns in chosen.items()}
            rests[right], parts[right] = np.unique(np.concatenate(list(own.values()))), {}
            for (q, s), columns in chosen.items():
                part = np.zeros((len(carry[q]), len(rests[right])), amplitudes.dtype)
                part[:, np.searchsorted(rests[right], own[q, s])] = carry[q][:, columns]
                parts[right][q, s] = part
        endings, carry = rests, _split_off(blocks, parts, max_bond)
    return _closed(blocks, carry, next(iter(carry)), conserved, order)


def parts_of(
    vector: np.ndarray, order: Order, conserved: Conserved, max_bond: int, least_weight: float
) -> list[ChargedMPS]:
    """Return a unit vector's part of each charge that has this much weight."""
    charges = conserved.charge(np.bitwise_count(np.arange(len(vector))))
    held = np.flatnonzero(np.bincount(charges, np.abs(vector) ** 2) > least_weight)
    parts = (np.flatnonzero(charges == charge) for charge in held)
    return [from_amplitudes(part, vector[part], order, conserved, max_bond) for part in parts]


def amplitudes_at(mps: ChargedMPS, indices: np.ndarray) -> np.ndarray:
    """Undo `from_amplitudes`."""
    digits = _in_order(indices, mps.order)
    # For each charge of a bond: the configurations on its left, and a row for each of them.
    found: dict[int, tuple[np.ndarray, ...]] = {0: (np.zeros(1, np.int64), np.ones((1, 1)))}
    for k, tensor in enumerate(mps.blocks):
        wanted, parts = digits >> (mps.n_sites - 1 - k), defaultdict[int, list](list)
        for (q, s), block in tensor.items():
            beginnings, rows = found[q]
            kept = np.isin(2 * beginnings + s, wanted)
            parts[mps.conserved.charge(q + s)] += [(2 * beginnings[kept] + s, rows[kept] @ block)]
        found = {q: tuple(map(np.concatenate, zip(*p, strict=True))) for q, p in parts.items()}
    (held, rows), result = found[mps.charge], np.zeros(len(indices), mps.dtype)
    ascending = np.argsort(digits)
    result[ascending[np.searchsorted(digits, held, sorter=ascending)]] = rows[:, 0]
    return result


def overlap(bra: ChargedMPS, ket: ChargedMPS) -> float:
    """Return |<bra|ket>|^2, for the same order and kind of charge."""
    edge: dict[int, np.ndarray] = {0: np.ones((1, 1))}
    for above, below in zip(bra.blocks, ket.blocks, strict=True):
        before, edge = edge, {}
        for q, s in above.keys() & below.keys():
            if q in before:
                right = bra.conserved.charge(q + s)
                edge[right] = edge.get(right, 0) + above[q, s].conj().T @ before[q] @ below[q, s]
    return sum(abs(last.item()) ** 2 for last in edge.values())


def compressed(mps: ChargedMPS, max_bond: int | None = None) -> ChargedMPS:
    """Return the state without the Schmidt values that vanish, or that lie beyond max_bond."""
    return _closed(*_swept(mps, mps.conserved, max_bond), mps.charge, mps.conserved, mps.order)


def left_canonical(mps: ChargedMPS) -> list[Blocks]:
    """Return the blocks of the same state, up to a phase, with orthonormal columns."""
    return _swept(mps, mps.conserved, None)[0]


def heaviest_part(
    mps: ChargedMPS, conserved: Conserved, charges: Container[int], max_bond: int
) -> ChargedMPS | None:
    """Project an MPS without charges on the likeliest of these, if it has weight in any."""
    blocks, carry = _swept(mps, conserved, max_bond)
    weights = {q: abs(last.item()) for q, last in carry.items() if q in charges}
    if not weights:
        return None
    return _closed(blocks, carry, max(weights, key=weights.__getitem__), conserved, mps.order)


def _in_order(indices: np.ndarray, order: Order) -> np.ndarray:
    """Return the dense indices that have the first site of the order as their top digit."""
    digits = np.zeros_like(indices)
    for site in order:
        digits = 2 * digits + (indices >> (len(order) - 1 - site) & 1)
    return digits


def _swept(
    mps: ChargedMPS, conserved: Conserved, max_bond: int | None
) -> tuple[list[Blocks], dict[int, np.ndarray]]:
    """Return left-canonical blocks of this kind of charge, and the amplitude of each total."""
    blocks, carry = list[Blocks](), {0: np.ones((1, 1))}
    for tensor in mps.blocks:
        parts: dict[int, Blocks] = {}
        for q, s in product(carry, (0, 1)):
            if (block := tensor.get((mps.conserved.charge(q), s))) is not None:
                parts.setdefault(conserved.charge(q + s), {})[q, s] = carry[q] @ block
        carry = _split_off(blocks, parts, max_bond)
    return blocks, carry


def _split_off(
    blocks: list[Blocks], parts: dict[int, Blocks], max_bond: int | None
) -> dict[int, np.ndarray]:
    """Append the isometry of the parts to the blocks, and return the rest, scaled to order 1."""
    bases = block_svd(parts, _CUTOFF, max_bond)
    blocks.append({key: u for pieces, _, _ in bases.values() for key, u in pieces.items()})
    scale = max(s[0] for _, s, _ in bases.values())
    return {q: s[:, None] / scale * v for q, (_, s, v) in bases.items()}


def _closed(
    blocks: list[Blocks],
    carry: dict[int, np.ndarray],
    charge: int,
    conserved: Conserved,
    order: Order,
) -> ChargedMPS:
    last = {
        (q, s): block @ carry[charge]
        for (q, s), block in blocks[-1].items()
        if conserved.charge(q + s) == charge
    }
    return ChargedMPS.from_blocks([*blocks[:-1], last], conserved, order)
