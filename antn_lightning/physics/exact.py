"""Exact diagonalisation, over the configurations of a `Space`."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from antn_lightning.errors import InputError
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import reproducible, unit_of
from antn_lightning.progress import progress_bar

_CACHE_ABOVE_SITES = 16  # Below, diagonalising is about as quick as reading the result.
_ELEMENTS_AT_ONCE = 2**20  # terms times rows; more is no faster


def require_hermitian(operator: Operator) -> None:
    """Refuse an operator that has no ground state."""
    if not operator.is_hermitian:
        raise InputError(
            "the operator is not Hermitian, so it has no ground state. Make the coefficient of "
            "each Pauli string real."
        )


def sparse_matrix(operator: Operator, space: Space | None = None) -> sparse.csr_array:
    """Return the matrix over space.indices(). It is real if the operator is."""
    import torch

    from antn_lightning.physics.configurations import from_index, to_index
    from antn_lightning.physics.connections import elements_of

    space, is_real = space or Space(operator.n_sites), operator.is_real
    space.require_conserved(operator)
    index = space.indices(bytes_each=30 * len(operator.flips) + 400)
    patterns = to_index(torch.from_numpy(operator.flips), space.dims).numpy()
    blocks, rows_at_once = [], max(_ELEMENTS_AT_ONCE // (len(operator.group) + 1), 1)
    for part in torch.from_numpy(index).split(rows_at_once):
        real, imag = elements_of(operator, from_index(part, space.dims))
        values = real.numpy() if is_real else torch.complex(real, imag).numpy()
        pattern, rows = (values != 0).nonzero()
        columns = found = part.numpy()[rows] ^ patterns[pattern]
        if not space.is_free:
            columns = np.searchsorted(index, found).clip(max=len(index) - 1)
        inside = index[columns] == found  # Rounding may leave a trace of an element outside.
        places = rows[inside].astype(np.int32), columns[inside].astype(np.int32)
        entries = values[pattern, rows][inside], places
        blocks.append(sparse.csr_array(entries, shape=(len(part), len(index))))
    return sparse.vstack(blocks, format="csr")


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
    scaled = reproducible(operator)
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
    energy = unit_of(operator) * float(np.vdot(vector, matrix @ vector).real)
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
