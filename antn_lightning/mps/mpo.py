"""Matrix product operators as lists of (left, right, row, column) arrays, with open ends.

A bond counts the states of an automaton that reads a term site by site: channel 0 is "not begun",
the last channel is "finished", and each one between is a beginning that some terms share.
"""

from collections.abc import Sequence

import numpy as np

from antn_lightning.limits import require_memory
from antn_lightning.mps.dense import MPS, added
from antn_lightning.physics.operator import Operator

MPO = list[np.ndarray]

# Z^sign X^flip at index flip + 2 * sign.
_FACTORS = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, 1], [-1, 0]]], float
)


def build_mpo(operator: Operator, order: np.ndarray) -> MPO:
    """Return the exact MPO whose k-th tensor acts on site order[k]. It is real if it can be."""
    n = operator.n_sites
    coefficients = operator.coefficients.real if operator.is_real else operator.coefficients
    channels: list[dict[tuple[int, int], int]] = [{} for _ in range(n)]  # Right of each site.
    endings = []
    for group, signs, c in zip(operator.group, operator.signs, coefficients, strict=True):
        factors = (operator.flips[group] + 2 * signs)[order]
        acts = np.flatnonzero(factors).tolist() or [0]
        channel = 0
        for k, factor in enumerate(factors[acts[0] : acts[-1]].tolist(), acts[0]):
            channel = channels[k].setdefault((channel, factor), len(channels[k]) + 1)
        endings.append((acts[-1], channel, c * _FACTORS[factors[acts[-1]]]))
    dims = [2] + [len(bond) + 2 for bond in channels]
    require_memory(
        256 * sum(dim**2 for dim in dims),
        f"An MPO of bond {max(dims):,}",
        "Use fewer long-range terms, or start without DMRG.",
    )
    mpo = [np.zeros((dims[k], dims[k + 1], 2, 2), coefficients.dtype) for k in range(n)]
    for tensor, bond in zip(mpo, channels, strict=True):
        tensor[0, 0] = tensor[-1, -1] = _FACTORS[0]
        for (left, factor), right in bond.items():
            tensor[left, right] = _FACTORS[factor]
    for k, channel, matrix in endings:
        mpo[k][channel, -1] += matrix
    return _closed(mpo)


def sz_mpo(n_sites: int, offset: float = 0.0) -> MPO:
    """Return Sz - offset."""
    z, one = _FACTORS[2] / 2 - offset / n_sites * _FACTORS[0], _FACTORS[0]
    return _closed([np.array([[one, z], [0 * z, one]])] * n_sites)


def with_sz_penalty(mpo: MPO, strength: float, total_sz: float) -> MPO:
    """Return mpo + strength (Sz - total_sz)^2, for an MPO from build_mpo. It adds one channel."""
    n, result = len(mpo), []
    z = _FACTORS[2] / 2 - total_sz / n * _FACTORS[0]
    for k, tensor in enumerate(mpo):
        tensor = tensor.copy()
        tensor[0, -1] += strength * z @ z
        if k > 0:
            tensor = np.insert(tensor, 1, 0, axis=0)
            tensor[1, -1] = 2 * strength * z
        if k < n - 1:
            tensor = np.insert(tensor, 1, 0, axis=1)
            tensor[0, 1] = z
        if 0 < k < n - 1:
            tensor[1, 1] = _FACTORS[0]
        result.append(tensor)
    return result


def diagonal_mpo(values: MPS) -> MPO:
    """Return the diagonal operator whose elements are this MPS's amplitudes."""
    return [np.einsum("lsr,st->lrst", tensor, _FACTORS[0]) for tensor in values]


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
