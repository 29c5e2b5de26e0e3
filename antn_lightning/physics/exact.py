"""Exact diagonalisation, in the full basis or in one sector of the total Sz."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from antn_lightning.errors import InputError
from antn_lightning.limits import require_memory, require_number
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import progress_bar

MAX_INDEX_SITES = 62  # A dense index is an int64.
_CACHE_ABOVE_SITES = 16
_WAY_OUT = "Use fewer sites, or a sector of total_sz."


def n_down(n_sites: int, total_sz: float) -> int:
    """Return the number of down spins, which are the 1s, in a configuration of this total Sz."""
    require_number("total_sz", total_sz)
    count = n_sites / 2 - total_sz
    if count == int(count) and 0 <= count <= n_sites:
        return int(count)
    near = dict.fromkeys(min(max(k, 0), n_sites) for k in (math.floor(count), math.ceil(count)))
    choices = " or ".join(f"{n_sites / 2 - k:g}" for k in near)
    raise InputError(
        f"total_sz = {total_sz:g} is impossible on {n_sites} sites. Use {choices}, or null for "
        "no constraint."
    )


def require_sector(operator: Operator, total_sz: float | None) -> None:
    """Refuse a total Sz that is impossible, or that the operator does not conserve."""
    if total_sz is None:
        return
    if not operator.conserves_sz:
        raise InputError(
            f"total_sz = {total_sz:g} has no meaning: the Hamiltonian does not conserve Sz. "
            "Use null for no constraint."
        )
    n_down(operator.n_sites, total_sz)


def require_hermitian(operator: Operator) -> None:
    """Refuse an operator that has no ground state."""
    if not operator.is_hermitian:
        raise InputError(
            "the operator is not Hermitian, so it has no ground state. Make the coefficient of "
            "each Pauli string real."
        )


def basis_size(n_sites: int, total_sz: float | None = None) -> int:
    """Return the number of configurations."""
    return 2**n_sites if total_sz is None else math.comb(n_sites, n_down(n_sites, total_sz))


def basis(n_sites: int, total_sz: float | None = None) -> np.ndarray:
    """Return every configuration, (D, n_sites) int8, in ascending dense index."""
    index = _indices(n_sites, total_sz, bytes_each=n_sites + 24)
    configurations = np.empty((len(index), n_sites), np.int8)
    for site in range(n_sites):
        configurations[:, site] = index >> (n_sites - 1 - site) & 1
    return configurations


def sparse_matrix(operator: Operator, total_sz: float | None = None) -> sparse.csr_array:
    """Return the matrix over basis(n_sites, total_sz). It is real if the operator is."""
    require_sector(operator, total_sz)
    index = _indices(operator.n_sites, total_sz, bytes_each=30 * len(operator.flips) + 400)
    places = 1 << np.arange(operator.n_sites - 1, -1, -1)
    signs = operator.signs @ places
    coefficients = operator.coefficients.real if operator.is_real else operator.coefficients
    position = np.int32 if len(index) < 2**31 else np.int64
    entries = [(np.empty(0, coefficients.dtype), np.empty(0, position), np.empty(0, position))]
    for f, flips in enumerate(operator.flips @ places):
        values = np.zeros(len(index), coefficients.dtype)
        for t in np.flatnonzero(operator.group == f):
            values += coefficients[t] * (1.0 - 2 * (np.bitwise_count(index & signs[t]) & 1))
        if total_sz is not None:  # Rounding may leave a trace of an element outside the sector.
            values[np.bitwise_count(index ^ flips) != np.bitwise_count(index[0])] = 0
        rows = np.flatnonzero(values)
        columns = rows ^ flips if total_sz is None else np.searchsorted(index, index[rows] ^ flips)
        entries.append((values[rows], rows.astype(position), columns.astype(position)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    del entries
    return sparse.csr_array((values, (rows, columns)), shape=(len(index), len(index)))


def ground_state(operator: Operator, total_sz: float | None = None) -> tuple[float, np.ndarray]:
    """Return the lowest energy and its unit vector over basis(n_sites, total_sz).

    The largest amplitude is real and positive. A degenerate level gives the same vector each time.
    """
    require_hermitian(operator)
    require_sector(operator, total_sz)
    key = operator.fingerprint, None if total_sz is None else n_down(operator.n_sites, total_sz)
    use_cache = operator.n_sites > _CACHE_ABOVE_SITES
    if use_cache and (stored := load_cached("exact", key)):
        return float(stored["energy"]), stored["vector"]
    matrix = sparse_matrix(operator, total_sz)
    if matrix.shape[0] <= 256:
        vector = np.linalg.eigh(matrix.toarray())[1][:, 0]
    else:
        vector = _lowest_vector(matrix, np.abs(operator.coefficients).sum() or 1.0)
    vector = vector / vector[np.abs(vector).argmax()]
    vector /= np.linalg.norm(vector)
    energy = float(np.vdot(vector, matrix @ vector).real)
    if use_cache:
        save_cached("exact", key, {"energy": energy, "vector": vector})
    return energy, vector


def _lowest_vector(matrix: sparse.csr_array, norm_bound: float) -> np.ndarray:
    """Run ARPACK on a negative definite shift of the matrix: it can miss an eigenvalue of 0."""
    start = np.random.default_rng(0).normal(size=matrix.shape[0]).astype(matrix.dtype)
    with progress_bar("Exact diagonalisation", None, "product") as bar:

        def apply(vector: np.ndarray) -> np.ndarray:
            bar.update()
            return matrix @ vector / norm_bound - 2 * vector

        shifted = LinearOperator(matrix.shape, matvec=apply, dtype=matrix.dtype)
        return eigsh(shifted, k=1, which="SA", v0=start, tol=1e-13)[1][:, 0]


def _indices(n_sites: int, total_sz: float | None, bytes_each: int) -> np.ndarray:
    """Return the ascending dense indices of a basis, if there is room for the work on it."""
    if n_sites > MAX_INDEX_SITES:
        raise InputError(f"{n_sites} sites are too many to enumerate. Use fewer sites, or sample.")
    size = basis_size(n_sites, total_sz)
    require_memory(size * bytes_each, f"A basis of {size:,} states", _WAY_OUT)
    if total_sz is None:
        return np.arange(size)
    wanted, none = n_down(n_sites, total_sz), np.empty(0, np.int64)
    by_count = {0: np.zeros(1, np.int64)}
    for bit in range(n_sites):
        reachable = range(max(0, wanted - (n_sites - 1 - bit)), wanted + 1)
        by_count = {
            k: np.concatenate([by_count.get(k, none), by_count.get(k - 1, none) | 1 << bit])
            for k in reachable
        }
    return by_count[wanted]
