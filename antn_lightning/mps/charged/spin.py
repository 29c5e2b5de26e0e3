"""The total spin of an MPS in charge blocks, by exact contraction."""

import numpy as np

from antn_lightning.formats.matrices import raising
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.su2.mps import MultipletMPS

Edge = dict[int, np.ndarray]  # a (bra, ket) matrix for each charge of the ket


def spin_squared(mps: ChargedMPS) -> float:
    """Return <S^2> = the sum of S(S + 1), and that over i < j of 2 Sz_i Sz_j + 2 Re S-_i S+_j.

    The tensors are right-canonical, so a pair's term is a trace once its second site is passed.
    """
    if isinstance(mps, MultipletMPS):
        return mps.twice_spin * (mps.twice_spin + 2) / 4
    norm: Edge = {0: np.ones((1, 1))}
    with_z: Edge = {}
    lowered: Edge = {}
    total = sum((dim**2 - 1) / 4 for dim in mps.dims)
    for blocks, dim in zip(mps.blocks, mps.dims, strict=True):
        ladder = raising(dim).diagonal(1)
        edges: tuple[Edge, Edge, Edge] = {}, {}, {}
        for (q, s), ket in blocks.items():
            right, z = mps.conserved.charge(q + s), (dim - 1) / 2 - s
            half = norm[q] @ ket
            through = ket.conj().T @ half
            _add(edges[0], right, through)
            _add(edges[1], right, z * through)
            if q in with_z:
                _add(edges[1], right, through := ket.conj().T @ with_z[q] @ ket)
                total += 2 * z * through.trace().real
            if (bra := blocks.get((q, s + 1))) is not None:
                _add(edges[2], right, ladder[s] * bra.conj().T @ half)
            if q in lowered:
                half, above = lowered[q] @ ket, mps.conserved.charge(q + 1)
                if (bra := blocks.get((above, s))) is not None:
                    _add(edges[2], right, bra.conj().T @ half)
                if (bra := blocks.get((above, s - 1))) is not None:
                    total += 2 * ladder[s - 1] * np.vdot(bra, half).real
        norm, with_z, lowered = edges
    return float(total)


def _add(edge: Edge, charge: int, matrix: np.ndarray) -> None:
    edge[charge] = edge.get(charge, 0) + matrix
