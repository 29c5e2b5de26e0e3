"""Matrix product states that store only the blocks which a conserved charge allows.

The charge of a bond is that of the spins on its left. A configuration fixes it on every bond, so
its amplitude is a product of one block of each tensor.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.arrays import rescaled
from antn_lightning.formats.objects import descending_states
from antn_lightning.mps.dense import MPS, dims_of
from antn_lightning.physics.lattice import Order, checked_order, checked_permutation
from antn_lightning.physics.space import Conserved, Space

Blocks = dict[tuple[int, int], np.ndarray]
RightOf = Callable[[int, int], int]  # from the key of a block to that of its columns

_SMALL_BLOCK = 2**12  # entries. Up to here, a name in an archive takes longer than the numbers.
_TENPY_CHARGES = {"Sz": Conserved.U1, "dipole": Conserved.U1, "parity": Conserved.Z2}


@dataclass(frozen=True, eq=False)
class ChargedMPS:
    """A normalised, right-canonical MPS in float64 or complex128.

    blocks[k][q, s] is the (left, right) matrix of site order[k] for the left charge q and the spin
    s, where 0 is up. Its right charge is conserved.charge(q + s). A missing block is zero.
    dims[k] is the number of values of s.
    """

    blocks: Sequence[Blocks]
    conserved: Conserved
    order: np.ndarray
    dims: Sequence[int]

    @property
    def n_sites(self) -> int:
        return len(self.blocks)

    @property
    def dtype(self) -> np.dtype:
        return next(iter(self.stored[0].values())).dtype

    @cached_property
    def sizes(self) -> list[dict[int, int]]:
        """The dimension of each charge, ascending, on each of the n_sites + 1 bonds."""
        rights = (
            {self.conserved.charge(q + s): block.shape[1] for (q, s), block in tensor.items()}
            for tensor in self.blocks
        )
        return [{0: 1}, *(dict(sorted(bond.items())) for bond in rights)]

    @property
    def space(self) -> Space:
        return Space.of_charge(self.conserved, self.charge, self.order, self.dims)

    @property
    def stored(self) -> Sequence[Blocks]:
        """The blocks that take its memory."""
        return self.blocks

    @property
    def bond_dims(self) -> list[int]:
        return [sum(bond.values()) for bond in self.sizes]

    @property
    def bond_dim(self) -> int:
        return max(self.bond_dims)

    @property
    def charge(self) -> int:
        """The charge of the whole state."""
        return next(iter(self.sizes[-1]))

    def dense_tensor(self, k: int) -> np.ndarray:
        """Return tensor k as (left, spin, right), with the charges of each bond ascending."""
        left, right = slices(self.sizes[k]), slices(self.sizes[k + 1])
        shape = sum(self.sizes[k].values()), self.dims[k], sum(self.sizes[k + 1].values())
        tensor = np.zeros(shape, self.dtype)
        for (q, s), block in self.blocks[k].items():
            tensor[left[q], s, right[self.conserved.charge(q + s)]] = block
        return tensor

    def to_dense_tensors(self) -> MPS:
        """Return the same state as a plain right-canonical MPS, in visiting order."""
        return [self.dense_tensor(k) for k in range(self.n_sites)]

    @classmethod
    def uncharged(cls, mps: MPS, order: np.ndarray) -> "ChargedMPS":
        """Return right-canonical dense tensors as they are, with one block for each spin."""
        blocks = [{(0, s): tensor[:, s] for s in range(tensor.shape[1])} for tensor in mps]
        return cls(blocks, Conserved.NONE, order, dims_of(mps))

    @classmethod
    def from_dense_tensors(
        cls,
        tensors: Iterable[np.ndarray],
        order: Order | None = None,
        conserved: Conserved = Conserved.NONE,
    ) -> "ChargedMPS":
        """Return the state of (left, spin, right) tensors in any gauge.

        With a conserved charge, the exact zeros must give each bond index a single charge.
        """
        blocks, rows, dims = [], {0: np.ones(1, bool)}, []
        for k, given in enumerate(tensors):
            tensor = rescaled(given, f"tensor {k} of the MPS")
            columns: dict[int, np.ndarray] = {}
            dims.append(tensor.shape[1])
            parts = {(q, s): tensor[rows[q], s] for q in rows for s in range(dims[k])}
            parts = {key: part for key, part in parts.items() if part.any()}
            for (q, s), part in parts.items():
                right = conserved.charge(q + s)
                columns[right] = columns.get(right, False) | part.any(axis=0)
            if np.max(sum(columns.values())) > 1:
                raise InputError(f"tensor {k} of the MPS mixes charges. Conserve none.")
            rows = columns
            blocks.append(
                {(q, s): part[:, rows[conserved.charge(q + s)]] for (q, s), part in parts.items()}
            )
        return cls.from_blocks(blocks, conserved, order, dims)

    @classmethod
    def from_blocks(
        cls,
        blocks: Iterable[Blocks],
        conserved: Conserved,
        order: Order | None = None,
        dims: Sequence[int] = (),
    ) -> "ChargedMPS":
        """Return the state of blocks in any gauge, without those that no configuration uses."""
        kept, charges = [], {0}
        for tensor in blocks:
            kept.append({(q, s): block for (q, s), block in tensor.items() if q in charges})
            charges = {conserved.charge(q + s) for q, s in kept[-1]}
        kept = right_canonical(kept, conserved.after)
        return cls(kept, conserved, checked_order(order, len(kept)), list(dims or [2] * len(kept)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Name the arrays as an .npz file does: modulus, order, block_<k>_<q>_<s> and dims."""
        return {"modulus": np.array(self.conserved.value)} | self._named()

    def _named(self) -> dict[str, np.ndarray]:
        arrays = {"order": self.order}
        for k, tensor in enumerate(self.stored):
            arrays |= {f"block_{k}_{q}_{s}": block for (q, s), block in tensor.items()}
        return arrays | ({"dims": np.array(self.dims)} if max(self.dims) > 2 else {})

    def packed(self) -> dict[str, np.ndarray]:
        """Do as to_arrays, with all small blocks in one array. A long chain has many thousands."""
        arrays, table, entries = self.to_arrays(), [], [np.zeros(0, self.dtype)]
        for k, tensor in enumerate(self.stored):
            for (q, s), block in tensor.items():
                if block.size <= _SMALL_BLOCK:
                    table.append((k, q, s, *block.shape))
                    entries.append(arrays.pop(f"block_{k}_{q}_{s}").ravel())
        return arrays | {"small_blocks": np.array(table), "small_entries": np.concatenate(entries)}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], source: str = "the file"
    ) -> "ChargedMPS":
        """Undo to_arrays or packed, or refuse what neither has made. Other names are ignored."""
        if "modulus" not in arrays or arrays["modulus"].tolist() not in (0, 1, 2):
            raise _damaged(source)
        blocks, order, dims = read_blocks(arrays, source)
        if any(s >= dim for tensor, dim in zip(blocks, dims, strict=True) for _, s in tensor):
            raise _damaged(source)
        mps = cls(blocks, Conserved(int(arrays["modulus"])), order, dims)
        mps.require_sound(source, mps.conserved.after)
        return mps

    @classmethod
    def from_tenpy(cls, mps: Any, sites: Order | None = None) -> "ChargedMPS":
        """Return the state of a finite TeNPy MPS of spins, whose tensor k is site sites[k]."""
        conserved = _tenpy_charge(mps)
        order = None if sites is None else checked_permutation("sites", sites, mps.L)
        return cls.from_dense_tensors(
            (_tenpy_tensor(mps, k) for k in range(mps.L)), order, conserved
        )

    def require_sound(self, source: str, right_of: RightOf) -> None:
        """Refuse stored blocks unless they chain, share a type, and have rows of unit norm."""
        if not self.stored or not all(self.stored):
            raise _damaged(source)
        left = {min(self.stored[0])[0]: 1}
        for tensor in self.stored:
            right = {right_of(*key): block.shape[1] for key, block in tensor.items()}
            norms = {q: np.zeros(size) for q, size in left.items()}
            for (q, s), block in tensor.items():
                if block.shape != (left.get(q), right[right_of(q, s)]) or block.dtype != self.dtype:
                    raise _damaged(source)
                norms[q] += np.linalg.norm(block, axis=1) ** 2
            if not all(np.allclose(norm, 1) for norm in norms.values()):
                raise _damaged(source)
            left = right
        if list(left.values()) != [1]:
            raise _damaged(source)


def read_blocks(
    arrays: Mapping[str, np.ndarray], source: str
) -> tuple[list[Blocks], np.ndarray, list[int]]:
    """Return the stored blocks, the order and the dims, from `to_arrays` or `packed`."""
    try:
        order = checked_order(arrays["order"], arrays["order"].size)
        dims = np.reshape(arrays.get("dims", [2] * len(order)), len(order)).astype(int).tolist()
        small = dict(_unpacked(arrays)) if "small_blocks" in arrays else {}
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise _damaged(source) from None
    blocks: list[Blocks] = [{} for _ in order]
    for name, block in {**arrays, **small}.items():
        if match := re.fullmatch(r"block_([0-9]{1,9})_([0-9]{1,9})_([0-9]{1,9})", name):
            k, q, s = map(int, match.groups())
            if k >= len(order) or block.ndim != 2 or block.dtype not in (float, complex):
                raise _damaged(source)
            blocks[k][q, s] = block
    return [dict(sorted(tensor.items())) for tensor in blocks], order, dims


def _damaged(source: str) -> InputError:
    return InputError(
        f"{source} is not a right-canonical MPS in charge blocks, or is damaged. Save it again."
    )


def _unpacked(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    entries, end = arrays["small_entries"], 0
    for k, q, s, rows, columns in arrays["small_blocks"].tolist():
        end += rows * columns
        yield f"block_{k}_{q}_{s}", entries[end - rows * columns : end].reshape(rows, columns)


def slices(sizes: dict[int, int]) -> dict[int, slice]:
    ends = accumulate(sizes.values())
    return {q: slice(end - sizes[q], end) for q, end in zip(sizes, ends, strict=True)}


def right_canonical(blocks: list[Blocks], right_of: RightOf) -> list[Blocks]:
    """Normalise in place, keeping the phase, and drop the charges that lead nowhere."""
    dtype = np.result_type(*{block.dtype for tensor in blocks for block in tensor.values()}, float)
    carry = {right_of(q, s): np.ones((1, 1), dtype) for q, s in blocks[-1]}
    for k in reversed(range(len(blocks))):
        parts: dict[int, dict[int, np.ndarray]] = {}
        for (q, s), block in sorted(blocks[k].items()):
            if (right := right_of(q, s)) in carry:
                parts.setdefault(q, {})[s] = block @ carry[right]
        blocks[k], carry = {}, {}
        for q, spins in parts.items():
            isometry, triangle = np.linalg.qr(np.hstack(list(spins.values())).T)
            cuts = np.cumsum([part.shape[1] for part in spins.values()])[:-1]
            for s, columns in zip(spins, np.split(isometry, cuts), strict=True):
                blocks[k][q, s] = np.ascontiguousarray(columns.T)
            carry[q] = triangle.T
        if not (scale := max((np.abs(matrix).max() for matrix in carry.values()), default=0)):
            raise InputError(
                "the MPS is zero everywhere, so it is no state. Check how it was made."
            )
        carry = {q: matrix / scale for q, matrix in carry.items()}
    blocks[0] = {key: block * carry[key[0]] for key, block in blocks[0].items()}
    return blocks


def _tenpy_charge(mps: Any) -> Conserved:
    """Return what a TeNPy MPS conserves, or refuse one that is no finite chain of spins."""
    from tenpy.networks import mps as networks
    from tenpy.networks.site import SpinHalfSite, SpinSite

    if not isinstance(mps, networks.MPS) or mps.get_B(0, None).rank != 3:
        raise InputError(
            f"a {type(mps).__name__} is not the MPS of a pure state. Give a tenpy.networks.mps.MPS."
        )
    if mps.bc != "finite":
        raise InputError(
            f"the TeNPy MPS has bc = {mps.bc!r}, so it is no state of a finite lattice. Make it "
            "with bc_MPS = 'finite'."
        )
    for k, site in enumerate(mps.sites):
        if not isinstance(site, SpinSite | SpinHalfSite):
            raise InputError(
                f"site {k} of the TeNPy MPS is a {type(site).__name__} with {site.dim} states, not "
                "a spin. Use SpinHalfSite or SpinSite, and undo any grouping with group_split()."
            )
    kinds = {_TENPY_CHARGES.get(site.conserve, Conserved.NONE) for site in mps.sites}
    return kinds.pop() if len(kinds) == 1 and mps.chinfo.qnumber else Conserved.NONE


def _tenpy_tensor(mps: Any, k: int) -> np.ndarray:
    """Return tensor k with spin up first, and with the Schmidt values that its left bond lacks."""
    form = None if k == 0 or None in mps.form else (1 - mps.form[k - 1][1], None)
    tensor = mps.get_B(k, form).transpose(["vL", "p", "vR"]).to_ndarray()
    return tensor[:, descending_states(mps.sites[k])]
