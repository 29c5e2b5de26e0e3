"""The tensors of a wavefunction, for work that only an MPS can do."""

import numpy as np

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.heads import Site
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.limits import require_memory
from antn_lightning.mps.dense import MPS

_ROUNDING = 1e-4


def mps_part(psi: Wavefunction) -> MPS:
    """Return the tensors that the network corrects, in sampling order and the physical basis."""
    if isinstance(psi.network, BlockedMPS):
        mps = psi.network.to_mps()
        n_bytes = 64 * mps.n_sites * mps.bond_dim**2
        require_memory(n_bytes, f"a dense MPS of bond {mps.bond_dim}", "Use a smaller bond_dim.")
        return mps.to_dense_tensors()
    sites = [site for site in psi.network.sites if isinstance(site, Site)]
    pairs = zip(sites, psi.sublattice.tolist(), strict=True)
    return [site.get_tensor() * np.array([[1], [1 - 2 * on]]) for site, on in pairs]


def as_mps(psi: Wavefunction) -> MPS | None:
    """Return the right-canonical tensors of a state that is no more than an MPS."""
    network = psi.network
    if psi.n_images > 1 or not psi.is_normalised or network.first_up or network.mask is not None:
        return None
    named = network.named_parameters()
    if any(weight.any() for name, weight in named if ".head." in name or "shared." in name):
        return None
    rows = [tensor.reshape(len(tensor), -1) for tensor in mps_part(psi)]
    if any(np.abs(m @ m.conj().T - np.eye(len(m))).max() > _ROUNDING for m in rows):
        return None  # the network normalises each site, so other tensors mean another state
    return [matrix.reshape(len(matrix), 2, -1) for matrix in rows]
