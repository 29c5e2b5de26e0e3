"""quimb's DMRG sweeps on plain arrays. Importing this module imports quimb, which is slow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import quimb
import quimb.tensor as qtn

from antn_lightning.mps.dense import MPS, from_quimb, right_canonical
from antn_lightning.mps.mpo import MPO

# Up to _LARGE_VECTOR entries a product costs less than quimb's overhead, so a step takes more.
_KRYLOV_SIZE, _KRYLOV_SIZE_AT_LARGE_BOND = 8, 5
_LARGE_VECTOR = 4096


class _Sweeper(qtn.DMRG2):
    """DMRG2 with a local solver that reports each step and draws no random numbers."""

    on_step: Callable[[], object]

    def _eigs(self, A: Any, B: Any = None, v0: Any = None) -> tuple[np.ndarray, Any]:
        self.on_step()
        energy, vector = _lanczos(A, np.asarray(v0).ravel())
        return np.array(energy), quimb.qarray(vector[:, None])


def sweep(mpo: MPO, mps: MPS, bond_dim: int, sites: int, on_step: Callable[[], object]) -> MPS:
    """Sweep right and back, optimising 1 or 2 sites at a time. Return a right-canonical MPS."""
    dtype = np.result_type(*{tensor.dtype for tensor in [*mpo, *mps]})
    kets, operators = ([tensor.astype(dtype) for tensor in chain] for chain in (mps, mpo))
    kets[0], kets[-1] = kets[0][0], kets[-1][..., 0]
    operators[0], operators[-1] = operators[0][0], operators[-1][:, 0]
    # quimb's DMRG joins the ket to the upper index of the MPO, which is therefore the column.
    solver = _Sweeper(
        qtn.MatrixProductOperator(operators, shape="lrdu"),
        bond_dims=bond_dim,
        p0=qtn.MatrixProductState(kets, shape="lpr"),
    )
    solver.on_step = on_step
    solver.bsz = min(sites, len(mps) - 1)  # quimb cannot sweep left over a single block.
    solver.opts["local_eig_ham_dense"] = bond_dim <= 8
    for direction in "RL":
        solver.sweep(direction, canonize=False, max_bond=bond_dim, cutoff=0.0, method="svd")
    return right_canonical(from_quimb(solver.state))


def _lanczos(matrix: Any, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the lowest Ritz pair of a small Krylov space. Later sweeps refine it."""
    vectors, images = [start / np.linalg.norm(start)], []
    size = _KRYLOV_SIZE if len(start) <= _LARGE_VECTOR else _KRYLOV_SIZE_AT_LARGE_BOND
    while True:
        images.append(np.asarray(matrix @ vectors[-1]).ravel())
        space, residual = np.array(vectors), images[-1]
        for _ in range(2):
            residual = residual - (space.conj() @ residual) @ space
        norm = np.linalg.norm(residual)
        if len(vectors) == size or norm <= 1e-12 * np.linalg.norm(images[-1]):
            energies, weights = np.linalg.eigh(space.conj() @ np.array(images).T)
            return energies[0], weights[:, 0] @ space
        vectors.append(residual / norm)
