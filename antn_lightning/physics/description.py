"""What was understood of a model, in words. It is read off the operator that will be used."""

import math

import numpy as np

from antn_lightning.formats.matrices import Z
from antn_lightning.physics.hamiltonian import Hamiltonian, per_spin
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.spins import spin_text


def describe(hamiltonian: Hamiltonian) -> str:
    """Return one line: sites, bonds, the range of the couplings, what is conserved, and units."""
    operator, lattice = hamiltonian.operator, hamiltonian.lattice
    by_size: dict[int, list[float]] = {}
    # The largest eigenvalue of X, Y and Z on each site.
    sizes = per_spin(hamiltonian, operator.dims) * (np.array(operator.dims) - 1) / 2
    for (coefficient, _), factors in zip(operator.terms, operator.factors, strict=True):
        size = min(len(factors), 3) if all(k <= Z for _, k in factors) else 4
        scale = math.prod(sizes[site] for site, k in factors if k <= Z)
        by_size.setdefault(size, []).append(coefficient.real / scale)
    n_bonds = len({sites for sites in operator.supports if len(sites) == 2})
    parts = [f"{lattice.n_sites:,} sites" + f" ({lattice})" * (lattice.geometry != "graph")]
    if max(operator.dims) > 2:
        parts[0] += f" of spin {spin_text(hamiltonian.spin)}"
    if hamiltonian.given.first_site:
        parts[0] += ", renumbered from 0"
    parts.append(f"{n_bonds:,} bond{'s' * (n_bonds != 1)}")
    names = {2: "couplings", 3: "terms on 3 or more sites", 1: "fields", 0: "constant"}
    for size, name in names.items():
        if values := by_size.get(size):
            ends = dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values)))
            parts.append(f"{name} {' to '.join(ends)}")
    parts += ["terms of higher order in a spin"] * (4 in by_size)
    units = "Pauli units (sigma = 2 S)" if hamiltonian.unit_name == "pauli" else "units of S"
    conserved = ", ".join(_conserved(operator)) or "neither Sz nor a parity"
    return f"{', '.join(parts)}; conserves {conserved}; {units}"


def uncoupled_sites(hamiltonian: Hamiltonian) -> list[int]:
    """Return the sites that a user's edges and terms leave out, which may be a slip in counting."""
    if hamiltonian.edges is None and hamiltonian.kind not in ("pauli", "exchange"):
        return []
    least = 1 if hamiltonian.edges is None else 2
    used = set().union(*(sites for sites in hamiltonian.operator.supports if len(sites) >= least))
    return [site for site in range(hamiltonian.n_sites) if site not in used]


def _conserved(operator: Operator) -> list[str]:
    if operator.conserves_sz:
        found = ["total spin"] * operator.conserves_total_spin + ["Sz"]
    else:
        found = ["the parity of down spins"] * operator.conserves_parity(range(operator.n_sites))
    return found + ["the spin flip"] * operator.commutes_with(range(operator.n_sites), flip=True)
