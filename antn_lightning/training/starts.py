"""The first MPS tensors, where they do not depend on the problem."""

import numpy as np

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.errors import InputError
from antn_lightning.estimators.sampling import Stream, generator
from antn_lightning.physics.mps import load_mps, padded, product_mps, random_mps, truncate


def simple_start(ansatz: Ansatz, order: list[int], seed: int) -> list[np.ndarray] | None:
    """Return the tensors for start = file, random, product or none; otherwise None."""
    n, bond_dim = len(order), ansatz.bond_dim
    if ansatz.start == "random":
        return padded(random_mps(n, bond_dim, generator(seed, Stream.START), ansatz.real), bond_dim)
    if ansatz.start in ("product", "none"):
        tensors = padded(product_mps(n), bond_dim)
        return tensors if ansatz.start == "product" else [0 * tensor for tensor in tensors]
    if ansatz.start_path is None:
        return None
    tensors, saved_order = load_mps(ansatz.start_path)
    if len(tensors) != n:
        raise InputError(
            f"start_path = {ansatz.start_path} has {len(tensors)} sites, and the problem has {n}."
        )
    if list(saved_order) != order:
        raise InputError(
            f"the tensors in {ansatz.start_path} are not in the order {ansatz.order}. "
            "Set ansatz.order to the one that the file was made with."
        )
    return padded(truncate(tensors, bond_dim), bond_dim)
