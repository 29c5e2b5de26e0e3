"""The states to learn: random Bell pairs, shallow random circuits, or a user's file."""

from dataclasses import dataclass, replace
from os import PathLike, fspath
from typing import Literal

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.arrays import read_arrays, rescaled
from antn_lightning.formats.shots import BIT_ORDERS
from antn_lightning.limits import MAX_SITES, require_choice, require_count, require_memory
from antn_lightning.mps.dense import (
    dense_sites,
    from_arrays,
    require_dense,
    right_canonical,
    split,
)
from antn_lightning.mps.states import MPSState, SparseState, digest
from antn_lightning.progress import progress_bar

__all__ = ["MPSState", "SparseState", "Target"]

MAX_BELL_QUBITS = 44
_PAPER_QUBITS = 16
SHOT_SETTINGS = ("bases_path", "bit_order")  # which say how a file of shots is read


@dataclass(frozen=True)
class Target:
    """The state to learn.

    Args:
        kind: bell pairs each qubit of the first half with a random one of the second half.
            circuit applies layers of random real two-qubit gates. file reads a state from path,
            and shots reads measurements from it, for `Tomography`.
        n_qubits: The size. By default it is that of the file or of shape, or else 16.
        depth: The layers of a circuit. A layer is the odd gates, then the even ones.
        path: A .npy file of 2^n amplitudes, an .npz file of MPS tensors, or a file of shots.
        give_signs: Give the signs away, so that only the moduli of the amplitudes are learned.
        shape: Rows and columns in which a PixelCNN sees the qubits. By default they are a chain.
        bases_path: The bases of the samples in path, row by row, as QuCumber keeps them.
        bit_order: Where qubit 0 is in the bases and outcomes of shots. By default it is on the
            left, but on the right in a plain dictionary of counts, as in Qiskit.
    """

    kind: Literal["bell", "circuit", "file", "shots"] = "file"
    n_qubits: int | None = None
    depth: int = 4
    path: str | None = None
    give_signs: bool = False
    shape: list[int] | None = None
    bases_path: str | None = None
    bit_order: Literal["first_is_left", "first_is_right"] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("bell", "circuit", "file", "shots"))
        require_count("depth", self.depth, 1, 10_000)
        for name in ("path", "bases_path"):
            if isinstance(path := getattr(self, name), PathLike):
                object.__setattr__(self, name, fspath(path))
        if self.bit_order is not None:
            require_choice("bit_order", self.bit_order, BIT_ORDERS)
        for name in SHOT_SETTINGS:
            if getattr(self, name) is not None and self.kind != "shots":
                raise InputError(
                    f"{name} has no effect when kind = {self.kind}. Use kind = shots, or set "
                    f"{name} to null."
                )
        if self.path is not None and self.kind not in ("file", "shots"):
            raise InputError(
                f"path = {self.path} has no effect when kind = {self.kind}. Use kind = file, or "
                "set path to null."
            )
        if self.depth != Target.depth and self.kind != "circuit":
            raise InputError(
                f"depth = {self.depth} has no effect when kind = {self.kind}. Use kind = circuit, "
                "or leave depth out."
            )
        if self.give_signs and self.kind == "shots":
            raise InputError("give_signs has no effect when kind = shots. Leave it out.")
        if self.shape is not None:
            if np.shape(self.shape) != (2,):
                raise InputError(f"shape = {self.shape} is not allowed. Use [rows, columns].")
            for side in self.shape:
                require_count("a side of shape", side, 1, MAX_SITES)
            object.__setattr__(self, "shape", [int(side) for side in self.shape])
        require_count("n_qubits", self._size, 1, MAX_SITES)
        self.grid(self._size)
        if self.kind == "bell" and (self._size % 2 or self._size > MAX_BELL_QUBITS):
            raise InputError(
                f"n_qubits = {self._size} is not allowed for Bell pairs. Use an even number up to "
                f"{MAX_BELL_QUBITS}."
            )

    def grid(self, n_sites: int) -> tuple[int, int]:
        """Return the rows and columns in which a network sees a state of n_sites qubits."""
        rows, cols = self.shape or (1, n_sites)
        if rows * cols != n_sites:
            raise InputError(
                f"shape = {self.shape} has {rows * cols} sites, but the state has {n_sites} "
                "qubits. Change shape, or use null for a chain."
            )
        return rows, cols

    def require_size(self, n_sites: int) -> None:
        """Refuse a file of another size than n_qubits and shape give."""
        if self.n_qubits not in (None, n_sites):
            raise InputError(
                f"n_qubits = {self.n_qubits}, but {self.path} holds {n_sites} qubits. "
                "Use null to take the size from the file."
            )
        self.grid(n_sites)

    def build(self, seed: int = 0) -> SparseState | MPSState:
        """Return the normalised state. The seed picks the pairs or the gates."""
        require_count("seed", seed, 0)
        state: SparseState | MPSState
        if self.kind == "bell":
            state = _bell_pairs(self._size, np.random.default_rng(seed))
        elif self.kind == "circuit":
            state = _circuit(self._size, self.depth, seed)
        elif self.kind == "shots":
            raise InputError("shots are not a state. Use Tomography, or conf/tomography.yaml.")
        elif self.path is None:
            raise InputError(
                "there is no state to learn. Give its file with --model.target.path=state.npy, or "
                "use kind = bell or circuit."
            )
        else:
            state = _read_state(self.path)
        self.require_size(state.n_sites)
        if not self.give_signs:
            return state
        state = state.to_sparse()
        moduli = np.abs(state.amplitudes).astype(complex)
        return replace(state, amplitudes=moduli, origin=f"moduli of {state.fingerprint}")

    @property
    def _size(self) -> int:
        if self.n_qubits is not None:
            return self.n_qubits
        return self.shape[0] * self.shape[1] if self.shape else _PAPER_QUBITS


def _bell_pairs(n: int, rng: np.random.Generator) -> SparseState:
    """Return (|00> + |11>) / sqrt(2) on random pairs across the middle cut."""
    index = np.zeros(1, np.int64)
    for a, b in zip(rng.permutation(n // 2), n // 2 + rng.permutation(n // 2), strict=True):
        index = np.concatenate([index, index | 1 << (n - 1 - a) | 1 << (n - 1 - b)])
    return SparseState(n, np.sort(index), np.full(len(index), len(index) ** -0.5, complex))


def _circuit(n: int, depth: int, seed: int) -> MPSState:
    """Apply brickwork layers to |0...0>. A gate is the Q of a real Gaussian matrix."""
    bonds = [2 ** min(2 * depth, i, n - i, 40) for i in range(n + 1)]
    require_memory(
        48 * sum(bond**2 for bond in bonds) + 256 * max(bonds) ** 2,
        f"A circuit of depth {depth} on {n} qubits",
        "Use a smaller depth.",
    )
    rng = np.random.default_rng(seed)
    mps = [np.array([1.0, 0.0]).reshape(1, 2, 1)] * n
    with progress_bar("Random circuit", depth * (n - 1), "gate") as bar:
        for _ in range(depth):
            for i in [*range(0, n - 1, 2), *range(1, n - 1, 2)]:
                gate = np.linalg.qr(rng.normal(size=(4, 4)))[0]
                left, right = len(mps[i]), mps[i + 1].shape[2]
                pair = gate @ np.tensordot(mps[i], mps[i + 1], 1).reshape(left, 4, right)
                first, second = split(pair.reshape(2 * left, 2 * right))
                mps[i : i + 2] = first.reshape(left, 2, -1), second.reshape(-1, 2, right)
                bar.update()
            mps = right_canonical(mps)
    return MPSState(mps, np.arange(n), f"circuit {n} {depth} {seed}")


def _read_state(path: str) -> SparseState | MPSState:
    content = read_arrays(path)
    if isinstance(content, dict):
        if len(content) != 1 or "tensor_0" in content:
            origin = digest([content[name] for name in sorted(content)])
            return MPSState(*from_arrays(content, path), origin)
        (content,) = content.values()  # A dense vector that was saved with numpy.savez.
    sides = [side for side in content.shape if side != 1]
    if len(sides) > 1 and set(sides) != {2}:
        raise InputError(
            f"{path} holds an array of shape {content.shape}, which is not a state vector. Save "
            "2^n real or complex amplitudes in one row or column, or with shape (2, 2, ..., 2)."
        )
    require_dense(dense_sites(content.size, path))
    vector = rescaled(content, path).ravel()
    return SparseState.from_dense(vector, digest([vector]))
