"""Matrix product operators as lists of (left, right, row, column) arrays, with open ends.

A bond counts the states of an automaton that reads a term site by site: channel 0 is "not begun",
the last channel is "finished", and each one between is a beginning that some terms share.
"""

from collections.abc import Sequence

import numpy as np

from antn_lightning.limits import require_memory
from antn_lightning.mps.dense import MPS, added
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.strings import real_matrix

MPO = list[np.ndarray]


def build_mpo(operator: Operator, order: np.ndarray) -> MPO:
    """Return the exact MPO whose k-th tensor acts on site order[k]. It is real if it can be."""
    n, steps = operator.n_sites, np.argsort(order).tolist()
    sizes = [operator.dims[site] for site in order]
    coefficients = operator.coefficients.real if operator.is_real else operator.coefficients
    channels: list[dict[tuple[int, int], int]] = [{} for _ in range(n)]  # Right of each site.
    endings = []
    for factors, c in zip(operator.factors, coefficients, strict=True):
        acts, channel = {steps[site]: index for site, index in factors} or {0: 0}, 0
        for k in range(min(acts), last := max(acts)):
            channel = channels[k].setdefault((channel, acts.get(k, 0)), len(channels[k]) + 1)
        endings.append((last, channel, c * real_matrix(sizes[last], acts[last])))
    dims = [2] + [len(bond) + 2 for bond in channels]
    require_memory(
        64 * max(sizes) ** 2 * sum(dim**2 for dim in dims),
        f"An MPO of bond {max(dims):,}",
        "Use fewer long-range terms, or start without DMRG.",
    )
    mpo = [np.zeros((*dims[k : k + 2], d, d), coefficients.dtype) for k, d in enumerate(sizes)]
    for tensor, bond, size in zip(mpo, channels, sizes, strict=True):
        tensor[0, 0] = tensor[-1, -1] = np.eye(size)
        for (left, factor), right in bond.items():
            tensor[left, right] = real_matrix(size, factor)
    for k, channel, matrix in endings:
        mpo[k][channel, -1] += matrix
    return _closed(mpo)


def sz_mpo(dims: Sequence[int], offset: float = 0.0) -> MPO:
    """Return Sz - offset, for these dimensions of the tensors."""
    pairs = ((np.eye(dim), _sz(dim, offset / len(dims))) for dim in dims)
    return _closed([np.array([[one, z], [0 * z, one]]) for one, z in pairs])


def with_sz_penalty(mpo: MPO, strength: float, total_sz: float) -> MPO:
    """Return mpo + strength (Sz - total_sz)^2, for an MPO from build_mpo. It adds one channel."""
    n, result = len(mpo), []
    for k, tensor in enumerate(mpo):
        tensor, z = tensor.copy(), _sz(tensor.shape[2], total_sz / n)
        tensor[0, -1] += strength * z @ z
        if k > 0:
            tensor = np.insert(tensor, 1, 0, axis=0)
            tensor[1, -1] = 2 * strength * z
        if k < n - 1:
            tensor = np.insert(tensor, 1, 0, axis=1)
            tensor[0, 1] = z
        if 0 < k < n - 1:
            tensor[1, 1] = np.eye(len(z))
        result.append(tensor)
    return result


def _sz(dim: int, offset: float) -> np.ndarray:
    return np.diag((dim - 1) / 2 - np.arange(dim) - offset)


def diagonal_mpo(values: MPS) -> MPO:
    """Return the diagonal operator whose elements are this MPS's amplitudes."""
    return [np.einsum("lsr,st->lrst", tensor, np.eye(tensor.shape[1])) for tensor in values]


def mpo_sum(first: MPO, second: MPO) -> MPO:
    chains = ([np.moveaxis(tensor, 1, -1) for tensor in mpo] for mpo in (first, second))
    return [np.moveaxis(tensor, -1, 1) for tensor in added(*chains)]


def expectation(mps: MPS, mpos: Sequence[MPO]) -> float:
    """Return the real part of <mps|product of the MPOs|mps> for a normalised state."""
    edge = np.ones((1,) * (len(mpos) + 2))  # (bra, a bond for each MPO, ket)
    for k, tensor in enumerate(mps):
        edge = np.tensordot(edge, tensor.conj(), (0, 0)).swapaxes(-1, -2)  # (..., bra, spin)
        for mpo in mpos:
            edge = np.tensordot(edge, mpo[k], ((0, -1), (0, 2)))  # (..., new bond, spin)
        edge = np.tensordot(edge, tensor, ((0, -1), (0, 1)))
    return float(edge.real.item())


def _closed(mpo: MPO) -> MPO:
    """Start in the first channel and end in the last."""
    mpo[0] = mpo[0][:1]
    mpo[-1] = mpo[-1][:, -1:]
    return mpo
