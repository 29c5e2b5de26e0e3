"""The operators of a block of sites in its multiplets, and those of the block with one more site.

A Heisenberg model needs the block's own energy, and a few sums of its spins: the channels, which
are the singular vectors of the couplings across its end.
"""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from antn_lightning.mps.charged.mps import Blocks, slices
from antn_lightning.mps.dense import svd
from antn_lightning.mps.su2.coupling import fusions, of_block, of_product, of_site, sign
from antn_lightning.mps.su2.mps import Sizes

Matrices = dict[int, np.ndarray]  # one for each spin
Precision = Any  # np.float32 or np.float64

_CUTOFF = 1e-13  # Singular values below this fraction of the largest are rounding errors.


class Channels(NamedTuple):
    """The sites of a block that are coupled to others, and (sites, channels) weights."""

    sites: np.ndarray
    weights: np.ndarray

    def with_site(self, site: int) -> "Channels":
        """Return them with the spin of one more site as the last channel."""
        weights = np.pad(self.weights, (0, 1))
        weights[-1, -1] = 1
        return Channels(np.append(self.sites, site), weights)

    def between(self, matrix: np.ndarray, other: "Channels") -> np.ndarray:
        """Return a matrix over the sites as one from these channels to the other's."""
        return self.weights.T @ matrix[np.ix_(self.sites, other.sites)] @ other.weights

    def into(self, other: "Channels") -> np.ndarray:
        """Return the other's channels as columns in these."""
        return self.weights.T @ np.equal.outer(self.sites, other.sites) @ other.weights


def channels_of(couplings: np.ndarray) -> tuple[list[Channels], list[Channels]]:
    """Return those on the left of each bond, and those on its right. Each has at least one."""
    lefts, rights = [], []
    for k in range(len(couplings) + 1):
        across = couplings[:k, k:]
        rows, columns = np.flatnonzero(across.any(1)), np.flatnonzero(across.any(0))
        u, v = np.zeros((2, 0, 1))
        if len(rows):
            u, s, v = svd(across[np.ix_(rows, columns)])
            u, v = u[:, s > _CUTOFF * s[0]], v[s > _CUTOFF * s[0]].T
        lefts.append(Channels(rows, u))
        rights.append(Channels(columns + k, v))
    return lefts, rights


class Block(NamedTuple):
    """`spins[bra, ket]` is (bra, channel, ket), and is stored only for bra >= ket."""

    energy: Matrices
    spins: Blocks

    @classmethod
    def empty(cls, spin: int) -> "Block":
        return cls({spin: np.zeros((1, 1))}, {})

    @property
    def sizes(self) -> Sizes:
        return {j: len(matrix) for j, matrix in self.energy.items()}

    def in_single(self) -> "Block":
        return self._replace(spins={k: v.astype(np.float32) for k, v in self.spins.items()})

    def mixed(self, mixing: np.ndarray, dtype: Precision) -> Blocks:
        """Return all spin operators, in the channels that are the rows of `mixing`."""
        found: Blocks = {}
        for (bra, ket), stored in self.spins.items():
            found[bra, ket] = mixing.astype(dtype) @ stored.astype(dtype, copy=False)
            if bra != ket:
                found[ket, bra] = np.multiply(found[bra, ket].T, sign(bra, ket), order="C")
        return found


class Enlarged:
    """A block and the next site. A state has a matrix for each spin, with the rows of `rows`.

    Args:
        coupling: That of each of the block's channels to the site.
        allowed: The spins of the next bond.
    """

    def __init__(
        self,
        block: Block,
        spin: int,
        coupling: np.ndarray,
        allowed: Container[int],
        dtype: Precision,
    ) -> None:
        self.spin, self.dtype, self.width, sizes = spin, dtype, len(coupling) + 1, block.sizes
        spins = sorted({j for left in sizes for j in fusions(left, spin) if j in allowed})
        parts = {
            j: {left: sizes[left] for left in fusions(j, spin) if left in sizes} for j in spins
        }
        self.rows = {j: slices(part) for j, part in parts.items()}
        self.heights = {j: sum(part.values()) for j, part in parts.items()}
        # The last channel holds the sum that the site couples to, until `applied` puts the site's
        # own spin there.
        self._spins = block.mixed(np.vstack([np.eye(len(coupling)), coupling]), dtype)
        self.energy: Matrices = {j: np.zeros((n, n), dtype) for j, n in self.heights.items()}
        for j, rows in self.rows.items():
            for left in rows:
                self.energy[j][rows[left], rows[left]] = block.energy[left]
            for (bra, ket), operator in self._spins.items():
                if bra in rows and ket in rows:
                    factor = of_product(bra, ket, spin, j)
                    self.energy[j][rows[bra], rows[ket]] += factor * operator[:, -1]

    def fused(self, tensor: Blocks, widths: Sizes) -> Matrices:
        """Return a tensor's blocks as a state. Those that it lacks are zero."""
        state = {j: np.zeros((self.heights[j], n)) for j, n in widths.items() if j in self.rows}
        for (left, j), block in tensor.items():
            state[j][self.rows[j][left]] = block
        return state

    def split(self, state: Matrices) -> Blocks:
        """Undo `fused`."""
        return {(i, j): state[j][rows] for j in state for i, rows in self.rows[j].items()}

    def applied(self, state: Matrices, bras: Container[int], is_half: bool = False) -> Blocks:
        """Return each channel times the state, (row, channel, column), for each two spins.

        `is_half` leaves out those that `Block` does not store.
        """
        found: Blocks = {}
        for ket, matrix in state.items():
            matrix, own = matrix.astype(self.dtype, copy=False), self.rows[ket]
            targets = [j for j in fusions(ket, 2) if j in self.rows and j in bras]
            targets = [j for j in targets if j >= ket or not is_half]
            for j in targets:
                found[j, ket] = np.empty((self.heights[j], self.width, matrix.shape[1]), self.dtype)
            for left in {left for j in targets for left in self.rows[j]}:
                outputs = {
                    j: found[j, ket][self.rows[j][left]] for j in targets if left in self.rows[j]
                }
                self._add_up(left, ket, {i: matrix[own[i]] for i in own}, outputs)
                for j, output in outputs.items():
                    site = (
                        of_site(left, self.spin, j, ket) * matrix[own[left]] if left in own else 0
                    )
                    output[:, -1] = site
        return found

    def renormalised(self, basis: Matrices, mixing: np.ndarray) -> Block:
        """Return the block of these orthonormal columns, with the columns of mixing as channels."""
        energy = {j: product(a.T, product(self.energy[j], a)) for j, a in basis.items()}
        spins = {}
        for (bra, ket), half in self.applied(basis, basis, is_half=True).items():
            whole = product(basis[bra].T, half.reshape(len(half), -1))
            spins[bra, ket] = mixing.T @ whole.reshape(len(whole), self.width, -1)
        return Block(energy, spins)

    def _add_up(self, left: int, ket: int, parts: Matrices, outputs: Matrices) -> None:
        """Fill the rows of one spin of the block, in the outputs of each spin of the whole."""
        sources = [i for i in parts if (left, i) in self._spins]
        factors = [[of_block(left, i, self.spin, j, ket) for i in sources] for j in outputs]
        first, is_direct = next(iter(outputs.values())), len(outputs) == 1
        terms = first[None] if is_direct else np.empty((len(sources), *first.shape), self.dtype)
        for k, i in enumerate(sources):
            operator = self._spins[left, i].reshape(-1, len(parts[i]))
            term = terms[0 if is_direct else k].reshape(len(operator), -1)
            product(
                operator, parts[i], term, factors[0][k] if is_direct else 1, is_direct and k > 0
            )
        for row, output in zip(factors, outputs.values(), strict=True):
            if not sources:
                output[:] = 0
            elif not is_direct:
                np.dot(np.array(row, self.dtype), terms.reshape(len(row), -1), output.reshape(-1))


def product(
    a: np.ndarray,
    b: np.ndarray,
    out: np.ndarray | None = None,
    factor: float = 1.0,
    adds: bool = False,
) -> np.ndarray:
    """Return factor a b, or add it to `out`. SciPy's BLAS has the threads, and wants columns."""
    (a, a_turned), (b, b_turned) = ((m.T, 0) if m.flags.c_contiguous else (m, 1) for m in (a, b))
    total = None if out is None else out.T
    return _GEMM[a.dtype.char](factor, b, a, adds, total, b_turned, a_turned, True).T


_GEMM = {char: get_blas_funcs("gemm", dtype=char) for char in "fd"}
