"""Small pair products with random weights, and dense algebra in their Sz sector."""

import numpy as np
import torch
from helpers import all_configurations, dense, kron_matrix

import antn_lightning as antn
from antn_lightning.physics.mean_field import MeanField, mean_fields
from antn_lightning.training.budget.pair_design import Freedom, pair_product

# An XXZ model with second neighbours, unequal fields and a constant, so that every term counts.
MODEL = antn.Hamiltonian(
    antn.Lattice((2, 4)), "xxz", j2=-0.4, delta=0.7, hz=0.3, terms=["0.2 Z1", "1.5"]
)
KINDS = {  # whether it is paired, whether it is real, and its down spins
    "singlet": (True, True, 4),
    "magnetised": (True, True, 3),
    "complex singlet": (True, False, 5),
    "collinear": (False, True, 4),
    "spiral": (False, False, 3),
}


def random_pairs(kind, model=MODEL, size=0.3):
    is_paired, is_real, n_down = KINDS[kind]
    rng, singlet = np.random.default_rng(0), mean_fields(model, n_down)[0]
    angles = rng.normal(size=model.n_sites)
    order = None if is_paired else np.sign(angles) if is_real else np.exp(1j * angles)
    hopping = singlet.hopping.astype(float if is_real else complex)
    field = MeanField(hopping, singlet.signs, n_down, order)
    psi = pair_product(model, field, Freedom(1, model.n_sites), 0)
    with torch.no_grad():
        for weights in psi.parameters():
            weights.copy_(torch.from_numpy(size * rng.normal(size=weights.shape)))
    return psi


def sector(psi):
    """Return the configurations of the state's Sz, and their places in a dense vector."""
    x = all_configurations(psi.n_sites)
    places = (x.sum(1) == psi.core.n_down).nonzero()[:, 0]
    return x[places], places.numpy()


def dense_powers(psi, operator, count):
    matrix, vectors = kron_matrix(psi.n_sites, operator.terms), [dense(psi)]
    for _ in range(count):
        vectors.append(matrix @ vectors[-1])
    return np.array(vectors)
