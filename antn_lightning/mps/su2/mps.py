"""A matrix product state of one total spin, stored as a block for each pair of multiplets.

The spin of a bond is that of all sites on its right. So the first bond has the total spin, and the
last has 0. A bond's Sz is the negative of theirs.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from antn_lightning.mps.charged.compress import block_svd, left_canonical
from antn_lightning.mps.charged.mps import (
    Blocks,
    ChargedMPS,
    read_blocks,
    right_canonical,
    slices,
)
from antn_lightning.mps.su2.coupling import amplitude_factor, bond_spins, fusions
from antn_lightning.physics.space import Conserved

Sizes = dict[int, int]

_SEED = 1e-7  # the size of the random part of a projection, which is all if the state has none
_CUTOFF = 1e-12
# The lowest total spin is taken whose weight for each of its states is this share of the largest.
_LEAST_SHARE = 0.25


class MultipletMPS(ChargedMPS):
    """It serves as the `ChargedMPS` of its member with one Sz, whose tensors it makes on demand.

    Attributes:
        reduced: For each site, the real, right-canonical (left, right) matrix of each two spins.
        twice_sz: That of the whole state.
    """

    def __init__(
        self, reduced: list[Blocks], order: np.ndarray, dims: Sequence[int], twice_sz: int
    ) -> None:
        super().__init__(_Expansion(self), Conserved.U1, order, dims)
        self.reduced, self.twice_sz, self.spins = reduced, twice_sz, [dim - 1 for dim in dims]

    @classmethod
    def from_reduced(
        cls, blocks: list[Blocks], order: np.ndarray, dims: Sequence[int], twice_sz: int
    ) -> "MultipletMPS":
        """Return the state of blocks in any gauge, without those that no configuration uses."""
        kept, spins = [], {left for left, _ in blocks[0]}
        for tensor in blocks:
            kept.append({key: block for key, block in tensor.items() if key[0] in spins})
            spins = {right for _, right in kept[-1]}
        return cls(right_canonical(kept, lambda _, right: right), order, dims, twice_sz)

    @property
    def twice_spin(self) -> int:
        return next(iter(self.reduced[0]))[0]

    @cached_property
    def multiplets(self) -> list[Sizes]:
        """How many each bond has of each spin, the largest spin first."""
        lefts = ({left: len(block) for (left, _), block in t.items()} for t in self.reduced)
        return [*(dict(sorted(bond.items(), reverse=True)) for bond in lefts), {0: 1}]

    @cached_property
    def sizes(self) -> list[Sizes]:
        return expanded_sizes(self.multiplets, self.spins, self.twice_sz)

    @property
    def stored(self) -> Sequence[Blocks]:
        return self.reduced

    @property
    def bond_dims(self) -> list[int]:
        """In multiplets."""
        return [sum(bond.values()) for bond in self.multiplets]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"twice_sz": np.array(self.twice_sz)} | self._named()

    def expanded(self, k: int) -> Blocks:
        """Return tensor k in blocks of Sz. Each has the multiplets that reach its Sz, in turn."""
        (lefts, rights), spin, blocks = self.multiplets[k : k + 2], self.spins[k], {}
        rows, columns, offset = slices(lefts), slices(rights), sum(self.spins[:k]) - self.twice_sz
        for q, height in self.sizes[k].items():
            for value in (v for v in range(spin + 1) if q + v in self.sizes[k + 1]):
                blocks[q, value] = block = np.zeros((height, self.sizes[k + 1][q + value]))
                for (left, right), matrix in self.reduced[k].items():
                    if factor := amplitude_factor(left, offset - 2 * q, spin, value, right):
                        block[rows[left], columns[right]] = factor * matrix
        return blocks


class _Expansion(Sequence[Blocks]):
    def __init__(self, mps: MultipletMPS) -> None:
        self._mps = mps

    def __len__(self) -> int:
        return len(self._mps.reduced)

    def __getitem__(self, k: Any) -> Any:
        return self._mps.expanded(range(len(self))[k])


def read_mps(arrays: Mapping[str, np.ndarray], source: str = "the file") -> ChargedMPS:
    """Undo `packed`, of a state with multiplets or without."""
    if "twice_sz" not in arrays:
        return ChargedMPS.from_arrays(arrays, source)
    mps = MultipletMPS(*read_blocks(arrays, source), int(arrays["twice_sz"]))
    mps.require_sound(source, lambda _, right: right)
    return mps


def expanded_sizes(multiplets: Sequence[Sizes], spins: Sequence[int], twice_sz: int) -> list[Sizes]:
    """Return the dimension of each charge on each bond."""
    sizes, offset = [{0: 1}], -twice_sz
    for bond, spin in zip(multiplets[1:], spins, strict=True):
        charges, offset = range(min(sizes[-1]), max(sizes[-1]) + spin + 1), offset + spin
        counts = {q: sum(n for j, n in bond.items() if j >= abs(offset - 2 * q)) for q in charges}
        sizes.append({q: count for q, count in counts.items() if count})
    return sizes


def with_total_spin(
    mps: ChargedMPS, twice_spin: int | None, bond: int, rng: np.random.Generator
) -> MultipletMPS:
    """Project a real state of one Sz on a total spin, keeping this many multiplets.

    Without a spin, it is the one at which the state's tower of rotations begins. A little noise
    gives a result even where the state has no weight.
    """
    spins = [dim - 1 for dim in mps.dims]
    twice_sz = sum(spins) - 2 * mps.charge
    allowed = None if twice_spin is None else bond_spins(spins, twice_spin)
    carry, offset, reduced = {mps.charge: {0: np.ones((1, 1))}}, sum(spins) - twice_sz, []
    for k, tensor in reversed(list(enumerate(left_canonical(mps)))):
        offset -= spins[k]
        rights = {j: part.shape[1] for parts in carry.values() for j, part in parts.items()}
        lefts = {j for right in rights for j in fusions(right, spins[k])}
        parts = {
            left: dict(_in_multiplets(tensor, carry, rights, left, spins[k], offset, rng))
            for left in (lefts if allowed is None else lefts & allowed[k])
        }
        bases = block_svd(parts, _CUTOFF, bond)
        scale, carry, blocks = max(s[0] for _, s, _ in bases.values()), {}, Blocks()
        for left, (rows, s, v) in bases.items():
            own = slices({j: n for j, n in rights.items() if j in fusions(left, spins[k])})
            blocks |= {(left, right): v[:, columns] for right, columns in own.items()}
            for q, u in rows.items():
                carry.setdefault(q, {})[left] = u * (s / scale)
        reduced.append(blocks)
    shares = {j: np.vdot(part, part) / (j + 1) for j, part in carry[0].items()}
    lowest = min(j for j, share in shares.items() if share >= _LEAST_SHARE * max(shares.values()))
    first = {
        key: carry[0][lowest] @ block for key, block in reduced.pop().items() if key[0] == lowest
    }
    return MultipletMPS.from_reduced([first, *reduced[::-1]], mps.order, mps.dims, twice_sz)


def _in_multiplets(
    tensor: Blocks,
    carry: dict[int, dict[int, np.ndarray]],
    rights: Sizes,
    left: int,
    spin: int,
    offset: int,
    rng: np.random.Generator,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield for each charge the states on the right of a bond, in its multiplets of one spin."""
    own = slices({j: n for j, n in rights.items() if j in fusions(left, spin)})
    width = max(columns.stop for columns in own.values())
    yield -1, _SEED * rng.standard_normal((1, width))  # for a spin that no charge reaches
    for q, height in {q: len(block) for (q, _), block in tensor.items()}.items():
        if abs(m := offset - 2 * q) > left:
            continue
        part = _SEED * rng.standard_normal((height, width))
        for value in (v for v in range(spin + 1) if (q, v) in tensor):
            for right, matrix in carry.get(q + value, {}).items():
                if right in own:
                    factor = amplitude_factor(left, m, spin, value, right)
                    part[:, own[right]] += factor * tensor[q, value].real @ matrix
        yield q, part
