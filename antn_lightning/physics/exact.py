"""Exact diagonalisation, over the configurations of a `Space`."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from antn_lightning.errors import InputError
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import dimensionless, energy_unit
from antn_lightning.progress import progress_bar

_CACHE_ABOVE_SITES = 16


def require_hermitian(operator: Operator) -> None:
    """Refuse an operator that has no ground state."""
    if not operator.is_hermitian:
        raise InputError(
            "the operator is not Hermitian, so it has no ground state. Make the coefficient of "
            "each Pauli string real."
        )


def sparse_matrix(operator: Operator, space: Space | None = None) -> sparse.csr_array:
    """Return the matrix over space.indices(). It is real if the operator is."""
    space = space or Space(operator.n_sites)
    space.require_conserved(operator)
    index = space.indices(bytes_each=30 * len(operator.flips) + 400)
    places = 1 << np.arange(operator.n_sites - 1, -1, -1)
    signs = operator.signs @ places
    coefficients = operator.coefficients.real if operator.is_real else operator.coefficients
    position = np.int32 if len(index) < 2**31 else np.int64
    entries = [(np.empty(0, coefficients.dtype), np.empty(0, position), np.empty(0, position))]
    for f, flips in enumerate(operator.flips @ places):
        values = np.zeros(len(index), coefficients.dtype)
        for t in np.flatnonzero(operator.group == f):
            values += coefficients[t] * (1.0 - 2 * (np.bitwise_count(index & signs[t]) & 1))
        rows = np.flatnonzero(values)
        columns = index[rows] ^ flips
        if len(index) < 2**operator.n_sites:
            place = np.searchsorted(index, columns).clip(max=len(index) - 1)
            inside = index[place] == columns  # Rounding may leave a trace of an element outside.
            rows, columns = rows[inside], place[inside]
        entries.append((values[rows], rows.astype(position), columns.astype(position)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    del entries
    return sparse.csr_array((values, (rows, columns)), shape=(len(index), len(index)))


def ground_state(operator: Operator, space: Space | None = None) -> tuple[float, np.ndarray]:
    """Return the lowest energy and its unit vector over space.indices().

    The largest amplitude is real and positive. A degenerate level gives the same vector each time,
    a random mixture of its states.
    """
    require_hermitian(operator)
    space = space or Space(operator.n_sites)
    key = operator.fingerprint, space.key
    use_cache = operator.n_sites > _CACHE_ABOVE_SITES and space.mask is None
    if use_cache and (stored := load_cached("exact", key)):
        return float(stored["energy"]), stored["vector"]
    scaled = dimensionless(operator)
    matrix = sparse_matrix(scaled, space)
    start = np.random.default_rng(0).normal(size=matrix.shape[0]).astype(matrix.dtype)
    if matrix.shape[0] <= 256:
        levels, vectors = np.linalg.eigh(matrix.toarray())
        lowest = vectors[:, levels < levels[0] + 1e-12]
        vector = lowest @ (lowest.conj().T @ start)
    else:
        vector = _lowest_vector(matrix, np.abs(scaled.coefficients).sum() or 1.0, start)
    vector = vector / vector[np.abs(vector).argmax()]
    vector /= np.linalg.norm(vector)
    energy = energy_unit(operator) * float(np.vdot(vector, matrix @ vector).real)
    energy += operator.trace_mean
    if use_cache:
        save_cached("exact", key, {"energy": energy, "vector": vector})
    return energy, vector


def _lowest_vector(matrix: sparse.csr_array, norm_bound: float, start: np.ndarray) -> np.ndarray:
    """Run ARPACK on a negative definite shift of the matrix: it can miss an eigenvalue of 0."""
    with progress_bar("Exact diagonalisation", None, "product") as bar:

        def apply(vector: np.ndarray) -> np.ndarray:
            bar.update()
            return matrix @ vector / norm_bound - 2 * vector

        shifted = LinearOperator(matrix.shape, matvec=apply, dtype=matrix.dtype)
        return eigsh(shifted, k=1, which="SA", v0=start, tol=1e-13)[1][:, 0]
