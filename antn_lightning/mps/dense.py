"""Matrix product states as lists of (left, spin, right) arrays, with outer bonds of 1.

Right-canonical means that each tensor, as a (left, spin * right) matrix, has orthonormal rows.
Real tensors stay float64 and complex ones complex128. No function changes its argument.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from antn_lightning.errors import InputError
from antn_lightning.files import write_atomically
from antn_lightning.formats.arrays import read_arrays, rescaled
from antn_lightning.limits import (
    MAX_BOND_DIM,
    MAX_DENSE_SITES,
    MAX_SITES,
    require_count,
    require_memory,
)
from antn_lightning.physics.lattice import Order, checked_order

MPS = list[np.ndarray]
Dims = int | Sequence[int]  # the dimension of each tensor's spin, or a number of spins 1/2

_CUTOFF = 1e-14  # Singular values below this fraction of the largest are rounding errors.


def dims_of(mps: MPS) -> list[int]:
    return [tensor.shape[1] for tensor in mps]


def listed(dims: Dims) -> list[int]:
    return list(dims) if isinstance(dims, Sequence) else [2] * dims


def bond_dims(dims: Dims, bond_dim: int) -> list[int]:
    """Return the n + 1 bonds of an MPS that is as large as bond_dim and the ends allow."""
    require_count("bond_dim", bond_dim, 1, MAX_BOND_DIM)
    lefts, rights = (
        list(accumulate(chain, lambda bond, dim: min(bond * dim, int(bond_dim)), initial=1))
        for chain in (listed(dims), listed(dims)[::-1])
    )
    return list(map(min, lefts, rights[::-1]))


def right_canonical(mps: MPS) -> MPS:
    """Return the same state, with the same phase, normalised and right-canonical."""
    result, carry = [], np.ones((1, 1))
    for tensor in reversed(mps):
        tensor = rescaled(rescaled(tensor, "the MPS") @ carry, "the MPS")
        q, r = np.linalg.qr(tensor.reshape(len(tensor), -1).T)
        result.append(q.T.reshape(-1, *tensor.shape[1:]))
        carry = r.T
    result[-1] = result[-1] * (carry / np.abs(carry))
    return result[::-1]


def truncate(mps: MPS, bond_dim: int) -> MPS:
    """Keep the bond_dim largest Schmidt values at each bond. The result is right-canonical."""
    require_count("bond_dim", bond_dim, 1, MAX_BOND_DIM)
    result, carry = [], np.ones((1, 1))
    for tensor in reversed(_mirrored(right_canonical(_mirrored(mps)))):
        tensor = tensor @ carry
        carry, rows = split(tensor.reshape(len(tensor), -1), bond_dim)
        result.append(rows.reshape(-1, *tensor.shape[1:]))
    result[-1] = result[-1] * carry
    return result[::-1]


def padded(mps: MPS, bond_dim: int) -> MPS:
    """Return right-canonical tensors with exactly the shapes of bond_dims.

    The state is the same, unless it needs a larger bond and so is truncated. The added rows
    complete each isometry, and nothing on their left leads to them.
    """
    dims = _affordable_dims(dims_of(mps), bond_dim)
    result = []
    for tensor, left, right in zip(truncate(mps, bond_dim), dims, dims[1:], strict=False):
        rows = np.pad(tensor, ((0, 0), (0, 0), (0, right - tensor.shape[2]))).reshape(
            len(tensor), -1
        )
        if len(rows) < left:
            complement = np.linalg.qr(rows.T, mode="complete")[0].T
            rows = np.concatenate([rows, complement[len(rows) : left]])
        result.append(rows.reshape(left, -1, right))
    return result


def added(first: MPS, second: MPS) -> MPS:
    """Return the sum of two chains whose first and last axes are bonds. It is not normalised."""
    result = []
    for a, b in zip(first, second, strict=True):
        shape = len(a) + len(b), *a.shape[1:-1], a.shape[-1] + b.shape[-1]
        result.append(np.zeros(shape, np.result_type(a, b)))
        result[-1][: len(a), ..., : a.shape[-1]], result[-1][len(a) :, ..., a.shape[-1] :] = a, b
    result[0] = result[0].sum(0, keepdims=True)
    result[-1] = result[-1].sum(-1, keepdims=True)
    return result


def overlap(bra: MPS, ket: MPS) -> complex:
    """Return <bra|ket>."""
    edge = np.ones((1, 1))
    for a, b in zip(bra, ket, strict=True):
        edge = np.tensordot(a.conj(), np.tensordot(edge, b, 1), ((0, 1), (0, 1)))
    return complex(edge.item())


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # The fast driver fails to converge on rare matrices.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def split(matrix: np.ndarray, max_rank: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return (U S, V) of a truncated singular value decomposition, with S of unit norm."""
    u, s, v = svd(matrix)
    s = s[s > _CUTOFF * s[0]][:max_rank]
    return u[:, : len(s)] * (s / np.linalg.norm(s)), v[: len(s)]


def from_dense(vector: np.ndarray, bond_dim: int | None = None) -> MPS:
    """Return the right-canonical MPS of a vector: exact, or truncated to bond_dim."""
    if bond_dim is not None:
        require_count("bond_dim", bond_dim, 1, MAX_BOND_DIM)
    n = dense_sites(np.size(vector), "the vector")
    result, carry = [], rescaled(np.asarray(vector), "the vector").reshape(-1, 1)
    for _ in range(n):
        right = carry.shape[1]
        carry, rows = split(carry.reshape(-1, 2 * right), bond_dim)
        result.append(rows.reshape(-1, 2, right))
    result[-1] = result[-1] * carry
    return result[::-1]


def to_dense(mps: MPS) -> np.ndarray:
    """Return the 2^n amplitudes, with the first tensor as the most significant bit."""
    require_dense(len(mps))
    left = right = np.ones((1, 1))
    for tensor in mps[: len(mps) // 2]:
        left = np.tensordot(left, tensor, 1).reshape(-1, tensor.shape[2])
    for tensor in reversed(mps[len(mps) // 2 :]):
        right = (tensor @ right).reshape(len(tensor), -1)
    return (left @ right).ravel()


def dense_sites(size: int, what: str) -> int:
    """Return n for a vector of 2^n amplitudes, or refuse another length."""
    if size < 2 or size & (size - 1):
        raise InputError(
            f"{what} has {size:,} amplitudes, which is not 2^n for n qubits. Give one amplitude "
            "for every configuration, zeros included."
        )
    return size.bit_length() - 1


def require_dense(n_sites: int) -> None:
    """Refuse a dense vector that is too large to work on."""
    if n_sites > MAX_DENSE_SITES:
        raise InputError(
            f"this needs a dense vector on {n_sites} sites, and the limit is {MAX_DENSE_SITES}. "
            "Use fewer sites, or keep the state as an MPS in its own site order."
        )
    require_memory(64 * 2**n_sites, f"A dense vector on {n_sites} sites", "Use fewer sites.")


def random_mps(spins: Dims, bond_dim: int, rng: np.random.Generator, real: bool = False) -> MPS:
    """Return a right-canonical MPS made from Gaussian tensors."""
    dims, units = _affordable_dims(spins, bond_dim), np.array([1, 0 if real else 1j])
    tensors = [
        rng.normal(size=(dims[i], d, dims[i + 1], 2)) @ units for i, d in enumerate(listed(spins))
    ]
    return right_canonical(tensors)


def product_mps(dims: Dims) -> MPS:
    """Return the uniform superposition of all configurations."""
    return [np.full((1, dim, 1), (1 / dim) ** 0.5) for dim in listed(dims)]


def from_quimb(mps: Any) -> MPS:
    """Return the tensors of an open quimb MatrixProductState, whatever their index order."""
    if not hasattr(mps, "site_ind"):
        raise InputError(f"a {type(mps).__name__} is not an MPS. Give a quimb MatrixProductState.")
    if mps.L > 2 and set(mps[0].inds) & set(mps[mps.L - 1].inds):
        raise InputError("the quimb MPS is cyclic. Give one with open ends.")
    tensors = []
    for i in range(mps.L):
        left, right = (
            [index for index in mps[min(i, k)].inds if index in mps[max(i, k)].inds]
            if 0 <= k < mps.L
            else []
            for k in (i - 1, i + 1)
        )
        tensor = mps[i].transpose(*left, mps.site_ind(i), *right)
        n_left = int(np.prod(tensor.shape[: len(left)]))
        tensors.append(np.array(tensor.data).reshape(n_left, tensor.shape[len(left)], -1))
    return _checked(tensors, "the quimb MPS", [max(dim, 2) for dim in dims_of(tensors)])


def save_mps(path: str | Path, mps: MPS, order: Order | None = None) -> None:
    """Write an .npz file with tensor_0, tensor_1, ... and the physical site of each as order."""
    arrays: dict[str, Any] = {**to_arrays(mps), "order": checked_order(order, len(mps))}
    write_atomically(Path(path), lambda file: np.savez(file, **arrays))


def load_mps(path: str | Path, dims: Sequence[int] = ()) -> tuple[MPS, np.ndarray]:
    """Return the state in an .npz file, normalised and right-canonical, and its site order.

    `dims` are those that its first tensors must have. The others must have 2.
    """
    arrays = read_arrays(path)
    if not isinstance(arrays, dict):
        raise InputError(f"{path} holds one array. Save an MPS with numpy.savez(path, *tensors).")
    return from_arrays(arrays, str(path), dims)


def to_arrays(mps: MPS) -> dict[str, np.ndarray]:
    """Name the tensors as an .npz file does."""
    return {f"tensor_{i}": tensor for i, tensor in enumerate(mps)}


def from_arrays(
    arrays: Mapping[str, np.ndarray], source: str, dims: Sequence[int] = ()
) -> tuple[MPS, np.ndarray]:
    """Return the right-canonical MPS and the site order that the arrays of an .npz file hold."""
    found = [name for name in arrays if re.fullmatch(r"(tensor|arr)_[0-9]+", name)]
    names = [f"{found[0].partition('_')[0]}_{i}" for i in range(len(found))]
    if not found or set(found) != set(names):
        raise InputError(
            f"{source} holds the arrays {list(arrays)[:12]}, which are not an MPS. Name the "
            "tensors tensor_0, tensor_1, ... without a gap, or save a vector with numpy.save."
        )
    tensors = _checked([arrays[name] for name in names], source, dims)
    tensors = [rescaled(tensor, f"tensor {i} of {source}") for i, tensor in enumerate(tensors)]
    order = checked_order(arrays.get("order"), len(tensors))
    try:
        return right_canonical(tensors), order
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _checked(tensors: MPS, source: str, dims: Sequence[int]) -> MPS:
    """Give the end tensors their outer bonds, and refuse shapes that do not chain."""
    require_count(f"the number of tensors in {source}", len(tensors), 1, MAX_SITES)
    result, bond = [], 1
    for i, given in enumerate(tensors):
        is_last, dim = i == len(tensors) - 1, dims[i] if i < len(dims) else 2
        tensor = given[None] if i == 0 and given.ndim < 3 else given
        tensor = tensor[..., None] if is_last and tensor.ndim == 2 else tensor
        if tensor.ndim != 3 or tensor.shape[:2] != (bond, dim) or is_last and tensor.shape[2] != 1:
            raise InputError(
                f"tensor {i} of {source} has shape {given.shape}, where ({bond}, {dim}, "
                f"{1 if is_last else 'any'}) is needed. Order the indices as (left, spin, right), "
                "with equal bonds between neighbours. A dense vector is saved with numpy.save."
            )
        result.append(tensor)
        bond = tensor.shape[2]
    return result


def _affordable_dims(spins: Dims, bond_dim: int) -> list[int]:
    dims = bond_dims(spins, bond_dim)
    n_bytes = 64 * sum(left * right for left, right in zip(dims, dims[1:], strict=False))
    require_memory(n_bytes, f"An MPS with bond_dim = {bond_dim}", "Use a smaller bond_dim.")
    return dims


def _mirrored(mps: MPS) -> MPS:
    return [tensor.transpose(2, 1, 0) for tensor in reversed(mps)]
