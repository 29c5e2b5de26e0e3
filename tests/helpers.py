"""Small states, and oracles that work on dense vectors."""

import functools
import itertools

import numpy as np
import torch
from lightning.pytorch import Trainer
from scipy.stats import chisquare

from antn_lightning import Ansatz, Lattice
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.lattice_network import Design, LatticeNetwork
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.ansatz.settings import build_wavefunction
from antn_lightning.mps.dense import padded, random_mps
from antn_lightning.samplers.guided import Guided
from antn_lightning.wavefunction import Wavefunction

PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
TINY = {"n_layers": 3, "width": 12, "n_heads": 3, "bond_dim": 3}


def all_configurations(n):
    return torch.tensor(list(itertools.product((0, 1), repeat=n)), dtype=torch.int8)


def index_of(x):
    return (x.cpu().numpy().astype(np.int64) << np.arange(x.shape[1])[::-1]).sum(1)


def scramble(psi, seed=0, size=0.1):
    """Give a wavefunction a random MPS and random heads."""
    antn, rng = psi.core, np.random.default_rng(seed)
    bond = max(site.right for site in antn.network.sites)
    antn.set_mps(padded(random_mps(psi.n_sites, bond, rng, antn.is_real), bond))
    for name, parameter in antn.named_parameters():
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
    design = {"phases": [0.0] * n, "is_flip_symmetric": False, "is_complex": False} | design
    design |= {"width": 4, "depth": depth, "modulus": modulus}
    design["charge"] = (n // 2 if modulus == 0 else 0) if charge is None else charge
    with seeded(0):
        network = LatticeNetwork(lattice, design := Design(**design))
        symmetries = design.is_flip_symmetric, design.is_uniform, lattice.symmetries("point")
        psi = Wavefunction(network, Guided(lattice, network.space, *symmetries)).double()
    for name, parameter in psi.named_parameters():
        size = 0.1 if name.startswith("base") else 0.05
        parameter.data += torch.from_numpy(size * rng.standard_normal(parameter.shape))
    return psi


class Table(Amplitude):
    """A dense vector. Unlike a network it costs next to nothing, so statistics can be large."""

    def __init__(self, vector):
        super().__init__()
        self.n_sites = len(vector).bit_length() - 1
        self.is_normalised = bool(np.isclose(np.linalg.norm(vector), 1, rtol=1e-12, atol=0))
        self.rows, self.values = all_configurations(self.n_sites), torch.tensor(vector + 0j).log()
        self.register_buffer("density", torch.tensor(abs(vector) ** 2))

    def forward(self, x):
        return self.values[index_of(x)]

    log_psi = forward

    def rows_in(self, n_bytes=None):
        return 2**16

    def sample(self, uniform):
        running = self.density.cumsum(0)
        return self.rows[torch.searchsorted(running, uniform[:, 0] * running[-1], right=True)]


def amplitudes(log_psi):
    return torch.polar(log_psi.real.exp(), log_psi.imag)


def dense(psi):
    """Return all amplitudes, by the plain forward pass."""
    with torch.no_grad():
        return amplitudes(psi(all_configurations(psi.n_sites))).numpy().astype(complex)


def unit_vector(psi):
    vector = dense(psi)
    return vector / np.linalg.norm(vector)


def moved(vector, permutation, flip=False):
    """Return the amplitudes at g x."""
    return vector[index_of(all_configurations(len(permutation))[:, list(permutation)] ^ int(flip))]


def projection(vector, generators, eigenvalues):
    """Project on an eigenvalue of each of some commuting generators, by the mean of its powers."""
    for (permutation, flip), eigenvalue in zip(generators, eigenvalues, strict=True):
        index, powers = np.arange(len(vector)), [vector]
        while ((index := moved(index, permutation, flip)) != np.arange(len(vector))).any():
            powers.append(vector[index] / eigenvalue ** len(powers))
        vector = np.mean(powers, 0)
    return vector


def follows(x, weights):
    """A chi-squared test at the level 0.001, with the rare configurations pooled."""
    seen = np.bincount(index_of(x), minlength=len(weights))
    expected = len(x) * weights / weights.sum()
    assert seen[expected < 1e-12].sum() == 0
    rare = expected < 5
    pooled = [np.append(counts[~rare], counts[rare].sum() + 5) for counts in (seen, expected)]
    return chisquare(*pooled).pvalue > 1e-3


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
