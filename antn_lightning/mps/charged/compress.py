"""An MPS in charge blocks at its true rank: from a vector or another MPS, and back again."""

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import product
from typing import TypeVar

import numpy as np

from antn_lightning.mps.charged.mps import Blocks, ChargedMPS
from antn_lightning.mps.dense import svd
from antn_lightning.physics.indices import digit_sum, rearranged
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
    site_dims: Sequence[int] = (),
    max_bond: int | None = None,
) -> ChargedMPS:
    """Return the state that has these amplitudes on dense indices, all of one charge."""
    site_dims, blocks = site_dims or (2,) * len(order), list[Blocks]()
    dims = [site_dims[site] for site in order]
    # For each charge of a bond: the configurations on its right, and a column for each of them.
    endings, carry = {0: rearranged(indices, order, site_dims)}, {0: amplitudes[None]}
    for k, dim in enumerate(dims):
        place = math.prod(dims[k + 1 :])
        halves: dict[int, dict[tuple[int, int], np.ndarray]] = {}
        for q, s in product(carry, range(dim)):
            if (has_spin := endings[q] // place == s).any():
                halves.setdefault(conserved.charge(q + s), {})[q, s] = has_spin
        parts, rests = dict[int, Blocks](), {}
        for right, chosen in halves.items():
            own = {key: endings[key[0]][columns] % place for key, columns in chosen.items()}
            rests[right], parts[right] = np.unique(np.concatenate(list(own.values()))), {}
            for (q, s), columns in chosen.items():
                part = np.zeros((len(carry[q]), len(rests[right])), amplitudes.dtype)
                part[:, np.searchsorted(rests[right], own[q, s])] = carry[q][:, columns]
                parts[right][q, s] = part
        endings, carry = rests, _split_off(blocks, parts, max_bond)
    return _closed(blocks, carry, next(iter(carry)), conserved, order, dims)


def parts_of(
    vector: np.ndarray,
    order: Order,
    conserved: Conserved,
    max_bond: int,
    least_weight: float,
    site_dims: Sequence[int] = (),
) -> list[ChargedMPS]:
    """Return a unit vector's part of each charge that has this much weight."""
    dims = site_dims or (2,) * len(order)
    charges = conserved.charge(digit_sum(np.arange(len(vector)), dims))
    held = np.flatnonzero(np.bincount(charges, np.abs(vector) ** 2) > least_weight)
    parts = (np.flatnonzero(charges == charge) for charge in held)
    return [from_amplitudes(part, vector[part], order, conserved, dims, max_bond) for part in parts]


def amplitudes_at(mps: ChargedMPS, indices: np.ndarray) -> np.ndarray:
    """Undo `from_amplitudes`."""
    digits = rearranged(indices, mps.order, mps.space.dims)
    # For each charge of a bond: the configurations on its left, and a row for each of them.
    found: dict[int, tuple[np.ndarray, ...]] = {0: (np.zeros(1, np.int64), np.ones((1, 1)))}
    for k, tensor in enumerate(mps.blocks):
        wanted, parts = digits // math.prod(mps.dims[k + 1 :]), defaultdict[int, list](list)
        for (q, s), block in tensor.items():
            beginnings, rows = found[q]
            kept = np.isin(longer := mps.dims[k] * beginnings + s, wanted)
            parts[mps.conserved.charge(q + s)] += [(longer[kept], rows[kept] @ block)]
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
    return _closed(
        *_swept(mps, mps.conserved, max_bond), mps.charge, mps.conserved, mps.order, mps.dims
    )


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
    return _closed(
        blocks, carry, max(weights, key=weights.__getitem__), conserved, mps.order, mps.dims
    )


def _swept(
    mps: ChargedMPS, conserved: Conserved, max_bond: int | None
) -> tuple[list[Blocks], dict[int, np.ndarray]]:
    """Return left-canonical blocks of this kind of charge, and the amplitude of each total."""
    blocks, carry = list[Blocks](), {0: np.ones((1, 1))}
    for tensor, dim in zip(mps.blocks, mps.dims, strict=True):
        parts: dict[int, Blocks] = {}
        for q, s in product(carry, range(dim)):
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
    dims: Sequence[int],
) -> ChargedMPS:
    last = {
        (q, s): block @ carry[charge]
        for (q, s), block in blocks[-1].items()
        if conserved.charge(q + s) == charge
    }
    return ChargedMPS.from_blocks([*blocks[:-1], last], conserved, order, dims)
