"""From a mean-field Hamiltonian to a pair product, and from that to one with more freedom."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from antn_lightning.amplitudes.pair_product import PairProduct, Tables
from antn_lightning.physics.exchange import as_exchange
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.mean_field import MeanField, translations_of
from antn_lightning.physics.stencil import Stencil

_NOISE = 0.002  # in A. It takes a start off the nodes and the saddle that its symmetry gives it.


class Freedom(NamedTuple):
    """A repeats after `period` cells along each axis, and joins a site to about `reach` others."""

    period: int
    reach: int


def pair_product(
    hamiltonian: Hamiltonian,
    field: MeanField,
    freedom: Freedom,
    seed: int,
    earlier: PairProduct | None = None,
) -> PairProduct:
    """Return the ground state of the field with a little noise, or the same state as `earlier`."""
    translations = repeated = translations_of(hamiltonian)
    for _ in range(freedom.period - 1):
        repeated = np.take_along_axis(translations, repeated, 1)
    moves, gauges = field.gauges(np.unique(repeated, axis=0))
    if earlier is None:
        orbitals = torch.from_numpy(field.orbitals())
    else:
        orbitals = torch.linalg.qr(earlier.orbitals().detach().cpu())[0]
    classes = _pair_classes(hamiltonian)
    entries = _entries(hamiltonian, np.unique(moves.min(0) // 2), freedom.reach)
    start, phases = _parts(orbitals), _parts(torch.from_numpy(gauges).to(orbitals.dtype))
    tables = Tables(start, torch.from_numpy(moves), phases, entries, classes)
    psi = PairProduct(tables, int(classes.max()) + 1, field.n_down, field.order is None)
    with torch.no_grad():
        if earlier is None:
            noise = np.random.default_rng(seed).normal(0, _NOISE, psi.change.shape)
            psi.change.copy_(torch.from_numpy(noise))
        else:
            psi.jastrow.copy_(earlier.jastrow)
    return psi


def _entries(hamiltonian: Hamiltonian, cell: np.ndarray, reach: int) -> Tensor:
    """Join both rows of each site of the cell to those of its nearest sites, in whole shells."""
    model = as_exchange(hamiltonian.operator)
    assert model is not None
    if hamiltonian.lattice.geometry == "graph":
        distances = csgraph.shortest_path(model.hop != 0, unweighted=True, indices=cell)
    else:
        stencil = Stencil(hamiltonian.lattice)
        distances = stencil.distances[stencil.classes[cell]].round(3)
    radii = np.sort(distances, 1)[:, min(reach, hamiltonian.n_sites) - 1, None]
    i, j = (distances <= radii).nonzero()
    rows, columns = 2 * cell[i, None] + [0, 0, 1, 1], 2 * j[:, None] + [0, 1, 0, 1]
    return torch.from_numpy(np.stack([rows.ravel(), columns.ravel()]))


def _pair_classes(hamiltonian: Hamiltonian) -> Tensor:
    """Pairs of sites share a Jastrow coupling if they are the same step apart."""
    n, lattice = hamiltonian.n_sites, hamiltonian.lattice
    is_graph = lattice.geometry == "graph"
    classes = np.arange(n * n).reshape(n, n) if is_graph else Stencil(lattice).classes
    return torch.from_numpy(np.unique(np.minimum(classes, classes.T), return_inverse=True)[1])


def _parts(numbers: Tensor) -> Tensor:
    return (
        torch.view_as_real(numbers).clone() if numbers.is_complex() else numbers[..., None].clone()
    )
