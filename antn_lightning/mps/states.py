"""The two forms of a normalised target state: its non-zero amplitudes, or an MPS."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from antn_lightning.mps.dense import MPS, from_dense, require_dense, to_dense, truncate
from antn_lightning.physics.lattice import Order, checked_order


@dataclass(frozen=True, eq=False)
class SparseState:
    """The ascending dense indices of the support, (S,) int64, and the amplitudes, complex128.

    origin, if given, identifies the state in place of numbers whose rounding varies by machine.
    """

    n_sites: int
    index: np.ndarray
    amplitudes: np.ndarray
    origin: str = ""

    @classmethod
    def from_dense(cls, vector: np.ndarray, origin: str = "") -> "SparseState":
        """Normalise a vector of 2^n amplitudes and keep those that are not zero."""
        vector = vector / np.linalg.norm(vector)
        index = np.flatnonzero(vector)
        return cls(len(vector).bit_length() - 1, index, vector[index].astype(complex), origin)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.origin or [np.array(self.n_sites), self.index, self.amplitudes])

    def to_dense(self) -> np.ndarray:
        """Return all 2^n amplitudes."""
        require_dense(self.n_sites)
        vector = np.zeros(2**self.n_sites, complex)
        vector[self.index] = self.amplitudes
        return vector

    def to_sparse(self) -> "SparseState":
        return self

    def to_mps(self, bond_dim: int, order: Order | None = None) -> MPS:
        """Return the state truncated to bond_dim, with tensor k on site order[k]."""
        tensor = self.to_dense().reshape((2,) * self.n_sites)
        tensor = tensor if self.amplitudes.imag.any() else tensor.real
        return from_dense(tensor.transpose(checked_order(order, self.n_sites)).ravel(), bond_dim)


@dataclass(frozen=True, eq=False)
class MPSState:
    """A right-canonical MPS whose tensor k is on site order[k]. origin is as in SparseState."""

    mps: MPS
    order: np.ndarray
    origin: str = ""

    @property
    def n_sites(self) -> int:
        return len(self.mps)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.origin or [self.order, *self.mps])

    def to_dense(self) -> np.ndarray:
        """Return all 2^n amplitudes, in the physical site order."""
        tensor = to_dense(self.mps).reshape((2,) * self.n_sites)
        return tensor.transpose(np.argsort(self.order)).ravel()

    def to_sparse(self) -> SparseState:
        return SparseState.from_dense(self.to_dense(), self.origin)

    def to_mps(self, bond_dim: int, order: Order | None = None) -> MPS:
        """Return the state truncated to bond_dim, with tensor k on site order[k]."""
        if np.array_equal(checked_order(order, self.n_sites), self.order):
            return truncate(self.mps, bond_dim)
        return self.to_sparse().to_mps(bond_dim, order)


def digest(content: str | list[np.ndarray]) -> str:
    """Return the SHA-256 of a text, or of the shapes and bytes of arrays."""
    if isinstance(content, str):
        return hashlib.sha256(content.encode()).hexdigest()
    sha = hashlib.sha256()
    for array in content:
        sha.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return sha.hexdigest()
