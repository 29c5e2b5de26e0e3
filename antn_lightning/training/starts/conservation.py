"""Which symmetries of an ansatz a Hamiltonian really has."""

import numpy as np
import torch

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.ansatz.symmetry import Symmetry
from antn_lightning.errors import InputError
from antn_lightning.physics.configurations import flipped
from antn_lightning.physics.connections import connections
from antn_lightning.physics.exact import Character
from antn_lightning.physics.exchange import heisenberg_couplings
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space

_MASK_SAMPLES = 128  # few, since every configuration connected to each is tested too


def ground_state_sz(hamiltonian: Hamiltonian) -> float | None:
    """Return a total Sz that is sure to hold a ground state, or None if there is no proof.

    With SU(2) symmetry every multiplet reaches the lowest |Sz|. So does the ground state of a
    bipartite XXZ antiferromagnet without fields.
    """
    h, least = hamiltonian, hamiltonian.operator.most_down % 2 / 2
    if h.kind == "exchange":
        return least if h.operator.conserves_total_spin else None
    if any((h.terms, h.hx, h.hy, h.hz, h.anisotropy, h.detuning)) or h.kind not in ("j1j2", "xxz"):
        return None
    if any(x != y or x * h.delta != z for _, _, (x, y, z) in h.exchanges()):
        return None
    sublattice, spins = h.lattice.sublattice(), np.array(h.operator.dims) - 1
    balanced = sublattice is not None and abs(spins @ (2 * sublattice - 1)) <= 1
    plain = balanced and h.j1 > 0 and h.delta > -1 and not h.j2 and h.edges is None
    return least if h.delta == 1 or plain else None


def require_symmetries(symmetry: Symmetry, hamiltonian: Hamiltonian) -> None:
    """Refuse a symmetry that the Hamiltonian lacks."""
    operator = hamiltonian.operator
    symmetry.wanted(hamiltonian.lattice)  # and a character that the lattice has not
    if symmetry.has_flip and not operator.commutes_with(range(hamiltonian.n_sites), flip=True):
        raise InputError(
            "the Hamiltonian changes when all spins flip. Set symmetry.spin_flip to none."
        )
    for permutation in symmetry.permutations(hamiltonian.lattice):
        if not operator.commutes_with(permutation):
            raise InputError(
                f"the Hamiltonian changes under the site permutation {permutation}. Use a smaller "
                "symmetry.group, or none."
            )


def sz_of_total_spin(ansatz: Ansatz, hamiltonian: Hamiltonian) -> float:
    """Return the Sz of the state that stands for a multiplet, or refuse to look for one."""
    spin, n = ansatz.total_spin, hamiltonian.operator.most_down
    assert spin is not None
    if heisenberg_couplings(hamiltonian.operator) is None:
        raise InputError(
            "total_spin needs a model of Heisenberg bonds, with no field. Set total_sz instead."
        )
    if spin > n / 2 or (n / 2 - spin) % 1:
        raise InputError(
            f"total_spin = {spin:g} is impossible on {hamiltonian.n_sites} sites. Use "
            f"{n % 2 / 2:g} to {n / 2:g}, in steps of 1."
        )
    has_others = ansatz.even_parity or ansatz.odd_parity or ansatz.total_sz not in ("auto", spin)
    if has_others or wanted_character(ansatz.symmetry, hamiltonian.lattice):
        raise InputError(
            "total_spin takes no other quantum number, and has total_sz = total_spin. Leave out "
            "the others, or use total_sz in its place."
        )
    return spin


def wanted_character(symmetry: Symmetry, lattice: Lattice) -> Character:
    """Return the generators whose eigenvalue the user has set, each with that value."""
    symmetry = symmetry.set_by_hand()
    pairs = zip(symmetry.generators(lattice), symmetry.wanted(lattice), strict=True)
    return [(generator, value) for generator, value in pairs if value is not None]


def marshall_character(
    hamiltonian: Hamiltonian, ansatz: Ansatz, group: Group
) -> list[complex] | None:
    """Return the eigenvalues of a state whose only signs are Marshall's, if it has any."""
    sublattice = hamiltonian.lattice.sublattice()
    if (
        sublattice is None
        or hamiltonian.kind == "ising"
        or not isinstance(ansatz.total_sz, float | int)
    ):
        return group.characters()[0]
    tops = np.array(hamiltonian.operator.dims) - 1
    x = np.diff(np.minimum(tops.cumsum(), round(tops.sum() / 2 - ansatz.total_sz)), prepend=0)
    images = [x[p] for p in ansatz.symmetry.permutations(hamiltonian.lattice)]
    images += [tops - x] if ansatz.symmetry.has_flip else []
    return [(-1.0) ** int((image - x)[sublattice].sum()) for image in images]


def require_mask_fits(
    space: Space, symmetry: Symmetry, lattice: Lattice, operator: Operator | None
) -> None:
    """Refuse a mask that the symmetry or the Hamiltonian leads out of, by trying random samples."""
    if space.fixes_only_sz:
        return
    x = space.random_configurations(_MASK_SAMPLES)[:, np.argsort(space.order)].to(torch.int8)

    def holds(x: torch.Tensor) -> bool:
        return bool(space.allows(x[:, space.order]).all())

    images = [x[:, permutation] for permutation in symmetry.permutations(lattice)]
    if not all(map(holds, images + ([flipped(x, 1, space.dims)] if symmetry.has_flip else []))):
        raise InputError(
            "the symmetry maps configurations that the mask allows to ones that it forbids. "
            "Drop the symmetry or the mask."
        )
    if operator is not None and not holds(connections(operator, x)[2]):
        name = "the parity mask" if space.checks else type(space.mask).__name__
        raise InputError(
            f"the Hamiltonian leads out of the configurations that {name} allows, "
            "so the mask is no symmetry of it. Drop the mask."
        )
