"""Small states, and oracles that work on dense vectors."""

import functools
import itertools

import numpy as np
import torch
from lightning.pytorch import Trainer

from antn_lightning import Ansatz, Lattice
from antn_lightning.ansatz.guided import GuidedState
from antn_lightning.ansatz.settings import build_wavefunction
from antn_lightning.mps.dense import padded, random_mps

PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
TINY = {"n_layers": 3, "width": 12, "n_heads": 3, "bond_dim": 3}


def all_configurations(n):
    return torch.tensor(list(itertools.product((0, 1), repeat=n)), dtype=torch.int8)


def index_of(x):
    return (x.cpu().numpy().astype(np.int64) << np.arange(x.shape[1])[::-1]).sum(1)


def scramble(psi, seed=0, size=0.1):
    """Give a wavefunction a random MPS and random heads."""
    bond = max(site.right for site in psi.network.sites)
    rng = np.random.default_rng(seed)
    psi.set_mps(padded(random_mps(psi.n_sites, bond, rng, psi.network.parts == 1), bond))
    for name, parameter in psi.named_parameters():
        if ".head." in name or ".shared." in name:
            parameter.data.copy_(torch.from_numpy(size * rng.standard_normal(parameter.shape)))
    return psi


def random_state(shape, seed=0, sublattice=None, mask=None, **settings):
    """Return a float64 wavefunction in which every part matters."""
    lattice = shape if isinstance(shape, Lattice) else Lattice(shape)
    psi = build_wavefunction(Ansatz(**TINY | settings), lattice, sublattice, mask, seed)
    return scramble(psi.double(), seed)


def guided_state(lattice, depth=2, charge=None, modulus=0, **design):
    """Return a float64 lattice network with zeros and all its parts, and an untrained guide."""
    n, rng = lattice.n_sites, np.random.default_rng(0)
    design = {"turns": [0.0] * n, "is_even": False, "is_complex": False} | design
    design |= {"width": 4, "depth": depth, "modulus": modulus}
    design["charge"] = (n // 2 if modulus == 0 else 0) if charge is None else charge
    settings = {"design": design, "isometries": lattice.symmetries("point")}
    psi = GuidedState.from_settings(settings, lattice).double()
    for name, parameter in psi.named_parameters():
        size = 0.1 if name.startswith("network") else 0.05
        parameter.data += torch.from_numpy(size * rng.standard_normal(parameter.shape))
    return psi


def amplitudes(log_psi):
    return torch.polar(log_psi.real.exp(), log_psi.imag)


def dense(psi):
    """Return all amplitudes, by the plain forward pass."""
    with torch.no_grad():
        return amplitudes(psi(all_configurations(psi.n_sites))).numpy().astype(complex)


def kron_matrix(n, terms):
    """Return the matrix of (coefficient, "X0 Y1") terms, by Kronecker products."""
    total = np.zeros((2**n, 2**n), complex)
    for coefficient, string in terms:
        factors = [np.eye(2)] * n
        for word in string.split():
            factors[int(word[1:])] = factors[int(word[1:])] @ PAULI[word[0]]
        total += coefficient * functools.reduce(np.kron, factors)
    return total


def dot(i, j, weight=1):
    return [(weight, f"{p}{i} {p}{j}") for p in "XYZ"]


def quiet_trainer(**settings):
    defaults = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(**defaults | settings)
