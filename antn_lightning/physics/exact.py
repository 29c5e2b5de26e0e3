"""Exact diagonalisation, over the configurations of a `Space`."""

import hashlib
import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from antn_lightning.errors import InputError
from antn_lightning.limits import machine_memory
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.groups import Generator, Group
from antn_lightning.physics.indices import digit_sum
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.physics.units import reproducible, unit_of
from antn_lightning.progress import progress_bar

# The largest space of `lowest_levels`: 22 sites at Sz = 0, whose MPS has the bond 2,048. With 0, no
# budget diagonalises and no reference is computed, which leaves DMRG to be judged on its own.
MAX_STATES = 2**20
# States times flip patterns, for one level on half a core. ARPACK's work adds some patterns.
_ELEMENTS_PER_SECOND, _ARPACK_PATTERNS = 3.5e6, 30
_MOST_DENSE = 256  # states, up to which a full diagonalisation is the quicker
_LEAST_AVOIDED = 0.01  # The weight of an avoided state in a sector: less is only its error.
_CACHE_ABOVE = 2**14  # states. Below, diagonalising is about as quick as reading the result.
_ELEMENTS_AT_ONCE = 2**20  # terms times rows; more is no faster

Character = Sequence[tuple[Generator, complex]]  # generators of a group, each with its eigenvalue


class Eigenstate(NamedTuple):
    """An energy, and a unit vector on these ascending dense indices."""

    energy: float
    indices: np.ndarray
    vector: np.ndarray


def require_hermitian(operator: Operator) -> None:
    """Refuse an operator that has no ground state."""
    if not operator.is_hermitian:
        raise InputError(
            "the operator is not Hermitian, so it has no ground state. Make the coefficient of "
            "each Pauli string real."
        )


def sparse_matrix(operator: Operator, space: Space | None = None) -> sparse.csr_array:
    """Return the matrix over space.indices(). It is real if the operator is."""
    return _matrix(operator, _indices(operator, space))


def ground_state(operator: Operator, space: Space | None = None) -> tuple[float, np.ndarray]:
    """Return the lowest energy and its unit vector over space.indices().

    The largest amplitude is real and positive. A degenerate level gives the same vector each time,
    a random mixture of its states.
    """
    require_hermitian(operator)
    energy, _, vector = next(_ascending(operator, _indices(operator, space), (), math.inf, []))
    return energy, vector


def lowest_levels(
    operator: Operator,
    space: Space,
    count: int = 1,
    character: Character = (),
    seconds: float = math.inf,
    avoided: Sequence[Callable[[np.ndarray], np.ndarray]] = (),
) -> list[Eigenstate] | None:
    """Return the lowest states of a sector, or None if that takes too much time or memory.

    A degenerate level gives each of its states, and a small sector may have fewer than `count`.
    Each state has one value of the operator's charge. Where the spin flip changes that value, the
    state is the half that has more spins up, and projecting it gives the wanted eigenvalue.
    All are orthogonal to the `avoided` states, each of which gives its amplitudes at dense indices.
    """
    require_hermitian(operator)
    n, deadline, conserved = space.most_down, monotonic() + seconds, Conserved.by(operator)
    work = count * (len(operator.flips) + _ARPACK_PATTERNS) * (1 if operator.is_real else 2)
    most = min(_ELEMENTS_PER_SECOND * seconds / work, machine_memory() / 2 / _bytes_each(operator))
    if not space.is_enumerable(int(min(most, MAX_STATES))):
        return None
    index, blocks = _indices(operator, space), []
    charges = conserved.charge(digit_sum(index, space.dims))
    present = np.unique(charges).tolist()
    for charge in sorted(present, key=lambda q: abs(2 * q - n) if conserved is Conserved.U1 else q):
        flipped = conserved.charge(n - charge)
        kept = [(g, value) for g, value in character if flipped == charge or not g[1]]
        if len(kept) == len(character) or charge < flipped or flipped not in present:
            own = index[charges == charge]
            blocks.append(_ascending(operator, own, kept, deadline, [psi(own) for psi in avoided]))

    def height(state: Eigenstate) -> float:
        """Rounded, so that of degenerate states the one with the least |Sz| comes first."""
        return round((state.energy - operator.trace_mean) / unit_of(operator), 10)

    try:
        return list(islice(heapq.merge(*blocks, key=height), count))
    except TimeoutError:
        return None


def _bytes_each(operator: Operator) -> int:
    return 30 * len(operator.flips) + 400


def _indices(operator: Operator, space: Space | None) -> np.ndarray:
    space = space or Space(operator.n_sites, dims=operator.dims)
    space.require_conserved(operator)
    return space.indices(_bytes_each(operator))


def _matrix(operator: Operator, index: np.ndarray) -> sparse.csr_array:
    import torch

    from antn_lightning.physics.configurations import from_index, to_index
    from antn_lightning.physics.connections import elements_of

    # With whole bits for each site, a pattern flips some bits and adds to others.
    dims, is_real, is_half = operator.dims, operator.is_real, np.equal(operator.dims, 2)
    widths = [2 ** (dim - 1).bit_length() for dim in dims]
    units = np.cumprod([1, *widths[:0:-1]])[::-1]
    toggled, added = operator.flips @ (units * is_half), operator.flips @ (units * ~is_half)
    x = from_index(torch.from_numpy(index), dims)
    codes = index if is_half.all() else to_index(x, widths).numpy()
    blocks, rows_at_once = [], max(_ELEMENTS_AT_ONCE // (len(operator.elements.group) + 1), 1)
    for first in range(0, len(index), rows_at_once):
        real, imag = elements_of(operator, part := x[first : first + rows_at_once])
        values = real.numpy() if is_real else torch.complex(real, imag).numpy()
        pattern, rows = (values != 0).nonzero()
        columns = found = (codes[first + rows] ^ toggled[pattern]) + added[pattern]
        if len(index) < math.prod(widths):
            columns = np.searchsorted(codes, found).clip(max=len(index) - 1)
        inside = codes[columns] == found  # Rounding may leave a trace of an element outside.
        places = rows[inside].astype(np.int32), columns[inside].astype(np.int32)
        entries = values[pattern, rows][inside], places
        blocks.append(sparse.csr_array(entries, shape=(len(part), len(index))))
    return sparse.vstack(blocks, format="csr")


def _symmetric_basis(
    dims: Sequence[int], index: np.ndarray, character: Character
) -> sparse.csr_array:
    """Return orthonormal columns, the sum over g of chi(g) |g x> for one x of each orbit."""
    if not character:
        return sparse.eye_array(len(index), format="csr")
    group = Group(len(dims), [generator for generator, _ in character])
    chi = np.real_if_close(group.character([value for _, value in character]))
    firsts = index
    for g in range(len(group)):
        firsts = firsts[group.image(g, firsts, dims) >= firsts]
    images = np.concatenate([group.image(g, firsts, dims) for g in range(len(group))])
    rows = np.searchsorted(index, images).clip(max=len(index) - 1)
    if (index[rows] != images).any():
        raise InputError(
            "the symmetry maps configurations that the parity checks allow to ones that they "
            "forbid. Drop the symmetry or the checks."
        )
    entries = np.repeat(chi, len(firsts)), (rows, np.tile(np.arange(len(firsts)), len(group)))
    sums = sparse.csc_array(entries, shape=(len(index), len(firsts)))
    norms = np.sqrt(abs(sums).power(2).sum(axis=0))
    kept = np.flatnonzero(norms > 0.5)  # The others cancel.
    return sparse.csr_array(sums[:, kept] * (1 / norms[kept]))


def _ascending(
    operator: Operator,
    index: np.ndarray,
    character: Character,
    deadline: float,
    avoided: list[np.ndarray],
) -> Iterator[Eigenstate]:
    """Yield all states. One Krylov space holds one state of a level, so each gets its own."""
    scaled, basis = reproducible(operator), _symmetric_basis(operator.dims, index, character)
    matrix, lower, is_large = None, np.zeros((0, basis.shape[1])), len(index) > _CACHE_ABOVE
    if avoided and basis.shape[1]:
        _, sizes, rows = np.linalg.svd(np.array(avoided) @ basis.conj(), full_matrices=False)
        lower = rows[sizes**2 > _LEAST_AVOIDED]
    while len(lower) < basis.shape[1]:
        digest = hashlib.sha256(index.tobytes() + lower.tobytes()).hexdigest()
        key = operator.fingerprint, digest, list(character)
        if not (found := load_cached("exact", key) if is_large else None):
            if matrix is None:
                matrix = _matrix(scaled, index)
                matrix = sparse.csr_array(basis.conj().T @ matrix @ basis) if character else matrix
            vector = _lowest(matrix, np.abs(scaled.coefficients).sum() or 1.0, lower, deadline)
            found = {"energy": np.vdot(vector, matrix @ vector).real, "vector": vector}
            if is_large:
                save_cached("exact", key, found)
        lower = np.vstack([lower, found["vector"]])
        energy = unit_of(operator) * float(found["energy"]) + operator.trace_mean
        yield Eigenstate(energy, index, basis @ found["vector"])


def _lowest(
    matrix: sparse.csr_array, norm_bound: float, lower: np.ndarray, deadline: float
) -> np.ndarray:
    """Return the lowest unit vector that is orthogonal to the orthonormal rows of lower."""
    size, dtype, bras = matrix.shape[0], np.result_type(matrix.dtype, lower), lower.conj()
    start = np.random.default_rng(len(lower)).normal(size=size).astype(dtype)

    def above(vectors: np.ndarray) -> np.ndarray:
        return vectors - lower.T @ (bras @ vectors) if len(lower) else vectors

    def shifted(vectors: np.ndarray) -> np.ndarray:
        """All levels are negative, and the avoided states have 0, which ARPACK can also miss."""
        if monotonic() > deadline:
            raise TimeoutError
        bar.update()
        vectors = above(vectors)
        return above(matrix @ vectors / norm_bound - 2 * vectors)

    with progress_bar("Exact diagonalisation", None, "product") as bar:
        if size <= _MOST_DENSE:
            levels, vectors = np.linalg.eigh(shifted(np.eye(size)))
            lowest = vectors[:, levels < levels[0] + 1e-13]
            vector = lowest @ (lowest.conj().T @ start)
        else:
            product = LinearOperator(matrix.shape, matvec=shifted, dtype=dtype)
            vector = eigsh(product, k=1, which="SA", v0=above(start), tol=1e-13)[1][:, 0]
    vector = vector / vector[np.abs(vector).argmax()]
    return vector / np.linalg.norm(vector)
