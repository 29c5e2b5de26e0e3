"""From a mean-field Hamiltonian to a pair product, and from that to one with more freedom."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csgraph

from antn_lightning.amplitudes.pair_product import PairProduct, Tables, as_parts
from antn_lightning.physics.exchange import as_exchange
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.mean_field import MeanField, repeated, translations_of
from antn_lightning.physics.stencil import Stencil

_NOISE = 0.002  # in A. It takes a start off the nodes and the saddle that its symmetry gives it.
_BINS = 2  # of distance, for each spacing of the lattice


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
    moves, gauges = field.gauges(repeated(translations_of(hamiltonian), freedom.period))
    if earlier is None:
        orbitals = torch.from_numpy(field.orbitals())
    else:
        orbitals = earlier.orbitals().detach().cpu()
    steps, distances = _steps(hamiltonian)
    radii = np.sort(distances, 1)[:, min(freedom.reach, len(distances)) - 1, None]
    is_near, cell = distances <= radii, np.unique(moves.min(0) // 2)  # in whole shells
    i, j = is_near[cell].nonzero()
    rows, columns = 2 * cell[i, None] + [0, 0, 1, 1], 2 * j[:, None] + [0, 1, 0, 1]
    entries = torch.from_numpy(np.stack([rows.ravel(), columns.ravel()]))
    # Near pairs share a Jastrow coupling if they are one step apart, and far ones one distance.
    kinds = np.where(is_near | is_near.T, np.minimum(steps, steps.T), -(_BINS * distances).round())
    classes = torch.from_numpy(np.unique(kinds, return_inverse=True)[1])
    start, phases = as_parts(orbitals), as_parts(torch.from_numpy(gauges).to(orbitals.dtype))
    tables = Tables(start, torch.from_numpy(moves), phases, entries, classes)
    psi = PairProduct(tables, int(classes.max()) + 1, field.n_down, field.order is None)
    with torch.no_grad():
        if earlier is None:
            noise = np.random.default_rng(seed).normal(0, _NOISE, psi.change.shape)
            psi.change.copy_(torch.from_numpy(noise))
            psi.recentre()
        else:
            psi.jastrow[classes] = earlier.jastrow[earlier.classes].to(psi.jastrow)
    return psi


def n_free(psi: PairProduct) -> int:
    """Return about how many weights matter. Three quarters of A only mix like orbitals."""
    return len(psi.change) // 4 + len(psi.jastrow)


def _steps(hamiltonian: Hamiltonian) -> tuple[np.ndarray, np.ndarray]:
    """Return a label for the step between each two sites, and its length. A graph counts bonds."""
    model, n = as_exchange(hamiltonian.operator), hamiltonian.n_sites
    assert model is not None
    if hamiltonian.lattice.geometry == "graph":
        bonds = csgraph.shortest_path(model.hop != 0, unweighted=True)
        return np.arange(n * n).reshape(n, n), np.minimum(bonds, n)
    stencil = Stencil(hamiltonian.lattice)
    return stencil.classes, stencil.distances[stencil.classes].round(3)
