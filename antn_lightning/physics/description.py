"""What was understood of a model, in words. It is read off the operator that will be used."""

from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.operator import Operator


def describe(hamiltonian: Hamiltonian) -> str:
    """Return one line: sites, bonds, the range of the couplings, what is conserved, and units."""
    operator, lattice = hamiltonian.operator, hamiltonian.lattice
    by_size: dict[int, list[float]] = {}
    for (coefficient, _), sites in zip(operator.terms, operator.supports, strict=True):
        by_size.setdefault(min(len(sites), 3), []).append(coefficient.real)
    n_bonds = len({sites for sites in operator.supports if len(sites) == 2})
    parts = [f"{lattice.n_sites:,} sites" + f" ({lattice})" * (lattice.geometry != "graph")]
    if hamiltonian.given.first_site:
        parts[0] += ", renumbered from 0"
    parts.append(f"{n_bonds:,} bond{'s' * (n_bonds != 1)}")
    names = {2: "couplings", 3: "terms on 3 or more sites", 1: "fields", 0: "constant"}
    for size, name in names.items():
        if values := by_size.get(size):
            ends = dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values)))
            parts.append(f"{name} {' to '.join(ends)}")
    conserved = ", ".join(_conserved(operator)) or "neither Sz nor a parity"
    return f"{', '.join(parts)}; conserves {conserved}; Pauli units (sigma = 2 S)"


def uncoupled_sites(hamiltonian: Hamiltonian) -> list[int]:
    """Return the sites that a user's edges and terms leave out, which may be a slip in counting."""
    if hamiltonian.edges is None and hamiltonian.kind != "pauli":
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
