"""Two-point functions, and all that is a linear combination of them.

Each combination is formed sample by sample, so its error bar includes the covariances.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from antn_lightning.estimators.local_values import local_values, spin_products
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.physics.bonds import Bond
from antn_lightning.physics.hamiltonian import Hamiltonian, per_spin
from antn_lightning.physics.lattice import Lattice, two_colouring
from antn_lightning.physics.operator import Operator
from antn_lightning.wavefunction import Wavefunction


def correlations(
    psi: Wavefunction,
    lattice: Lattice,
    hamiltonian: Hamiltonian | None,
    monte_carlo: MonteCarlo,
    n_samples: int,
) -> dict[str, dict[str, Any]]:
    """Return the `mean` and `error` of each quantity, as numbers or nested lists."""
    n = lattice.n_sites
    first, second = np.triu_indices(n, 1)
    pair = np.diag(len(first) + np.arange(n))  # the diagonal points past the pairs
    pair[first, second] = pair[second, first] = np.arange(len(first))
    bonds, scale = hamiltonian.bonds() if hamiltonian else [], per_spin(hamiltonian, psi.dims)
    spins = (np.array(psi.dims) - 1) / 2
    squares = scale**2 * spins * (spins + 1)
    orders = _order_weights(lattice, hamiltonian, first, second)
    axis, plane = _momenta(lattice), _plane(lattice)
    separations = (lattice.positions[first] - lattice.positions[second]) / lattice.spacing
    separations, separation = np.unique(separations.round(9), axis=0, return_inverse=True)
    q = np.stack(np.meshgrid(axis, [0.0] if _is_line(lattice) else axis), -1).reshape(-1, 2)
    q = lattice.spacing * q @ plane
    # A bond is Jy S.S + (Jz - Jy) ZZ + V n n, and perhaps a rest.
    _, jy, jz = np.reshape([bond.matrix.diagonal() for bond in bonds], (-1, 3)).T
    rests = {k: op for k, b in enumerate(bonds) if hamiltonian and (op := _rest(hamiltonian, b))}

    def moved(array: Any) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(psi.device)

    ends, waves = moved(np.stack([first, second])), moved(np.cos(separations @ q.T))
    i, j = moved(np.array([bond[:2] for bond in bonds], np.int64).reshape(-1, 2).T)
    bond_pairs, densities = moved(pair)[i, j], moved([bond.density for bond in bonds])
    of_dot, of_zz, own = moved(jy), moved(jz - jy), squares.sum()

    def values(psi: Wavefunction, x: Tensor) -> dict[str, Tensor]:
        dot, z = scale**2 * spin_products(psi, x, *ends), scale * (moved(spins) - x)
        zz = z[:, ends[0]] * z[:, ends[1]]
        binned = dot.new_zeros(len(x), len(waves)).index_add_(1, moved(separation.ravel()), dot)
        energies = of_dot * dot[:, bond_pairs] + of_zz * zz[:, bond_pairs]
        energies += densities * x[:, i] * x[:, j]
        for k, rest in rests.items():
            energies[:, k] += local_values(psi, rest, x).real
        return {
            "spin_correlations": torch.cat([dot, moved(squares).expand(len(x), -1)], 1),
            "zz_correlations": torch.cat([zz, z.square()], 1),
            "magnetization": z,
            "bond_energies": energies,
            "structure_factor": own / n + 2 / n * binned @ waves,
            "total_spin_squared": (own + 2 * dot.sum(1, keepdim=True)) / scale**2,
        } | {name: (own + 2 * dot @ moved(w)[:, None]) / n**2 for name, w in orders.items()}

    sizes = {"spin_correlations": len(first) + n, "zz_correlations": len(first) + n}
    sizes |= {"magnetization": n, "bond_energies": len(bonds), "structure_factor": len(q)}
    sizes |= dict.fromkeys(["total_spin_squared", *orders], 1)
    result = monte_carlo.average(
        psi,
        n_samples,
        lambda psi, x: torch.cat(list(values(psi, x).values()), 1),
        sum(sizes.values()),
    ).compute()
    # In an exact multiplet the total spin has no noise but the rounding of its n^2 / 2 ratios.
    spin = sum(sizes.values()) - 1 - len(orders)
    result["error"][spin].clamp_(min=4 * (spins @ spins) * torch.finfo(psi.dtype).eps)

    shapes = {
        "spin_correlations": pair,
        "zz_correlations": pair,
        "magnetization": np.arange(n),
        "bond_energies": np.arange(len(bonds)),
        "structure_factor": np.arange(len(q)).reshape(-1, len(axis)),
    }
    found: dict[str, dict[str, Any]] = {name: {} for name in sizes}
    for key in ("mean", "error"):
        for name, part in zip(sizes, result[key].real.split(list(sizes.values())), strict=True):
            found[name][key] = part.cpu().numpy()[shapes.get(name, 0)].tolist()
    found["structure_factor"]["q"] = axis.tolist()
    if plane.shape[1] == 3:
        found["structure_factor"]["plane"] = plane.tolist()
    if lattice.geometry == "graph":
        del found["structure_factor"]
    found["bond_energies"]["bonds"] = [[int(bond.i), int(bond.j)] for bond in bonds]
    if not bonds:
        del found["bond_energies"]
    return found


def _rest(hamiltonian: Hamiltonian, bond: Bond) -> Operator | None:
    _, y, z = bond.matrix.diagonal()
    terms = bond._replace(matrix=bond.matrix - np.diag([y, y, z]), density=0).terms()
    return hamiltonian.operator_of(terms) if terms else None


def _order_weights(
    lattice: Lattice, hamiltonian: Hamiltonian | None, first: np.ndarray, second: np.ndarray
) -> dict[str, Any]:
    """Return the weight of each pair in the order parameters that this model has."""
    weights, sublattice, is_on_lattice = {}, lattice.sublattice(), True
    if hamiltonian is not None and hamiltonian.edges is not None:
        edges = {(min(i, j), max(i, j)) for i, j, _ in hamiltonian.weighted_bonds()}
        is_on_lattice = 2 * len(edges.intersection(lattice.bonds())) > len(lattice.bonds())
        own = _only_two_colouring(lattice.n_sites, list(edges))
        sublattice = own if own is not None or not is_on_lattice else sublattice
    if sublattice is not None:
        weights["neel_order"] = np.where(sublattice[first] == sublattice[second], 1.0, -1.0)
    periods = np.array(lattice.supercell or ())
    stripes_fit = not (periods % 2).any() if periods.size else min(lattice.grid) > 1
    if lattice.geometry == "square" and stripes_fit and is_on_lattice:
        separation = lattice.positions[first] - lattice.positions[second]
        weights["stripe_order"] = np.cos(math.pi * separation).mean(1)
    return weights


def _only_two_colouring(n_sites: int, edges: list[tuple[int, int]]) -> np.ndarray | None:
    """A graph in several pieces has several colourings, and so no one Neel order."""
    ends = tuple(np.array(edges, int).reshape(-1, 2).T)
    graph = sparse.coo_array((np.ones(len(edges)), ends), (n_sites, n_sites))
    return two_colouring(n_sites, edges) if connected_components(graph, False)[0] == 1 else None


def _is_line(lattice: Lattice) -> bool:
    return lattice.geometry in ("chain", "graph")


def _plane(lattice: Lattice) -> np.ndarray:
    """Return the two directions in which q varies. In space they span the plane (h, h, l)."""
    return np.eye(2) if lattice.positions.shape[1] == 2 else np.array([[1.0, 1, 0], [0, 0, 1]])


def _momenta(lattice: Lattice) -> np.ndarray:
    """Return the values of each component of q: the first Brillouin zone, or more."""
    if _is_line(lattice):
        # Between the momenta of a ring, S(q) would ripple with the arbitrary place of its cut.
        period = lattice.n_sites if lattice.closed[1] else 2 * max(lattice.n_sites, 32)
        return 2 * math.pi / period * np.arange(-(period // 2), period // 2 + 1)
    steps = np.vstack([lattice.unit_cell.vectors, lattice.unit_cell.sites]) / lattice.spacing
    if np.allclose(steps, steps.round()):
        return np.linspace(-math.pi, math.pi, 33) / lattice.spacing  # S(q) has the period 2 pi
    return np.linspace(-2 * math.pi, 2 * math.pi, 49) / lattice.spacing
