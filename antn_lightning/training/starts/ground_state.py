"""The DMRG start, the symmetry sector and the reference energy of a Hamiltonian."""

import numpy as np

from antn_lightning.ansatz.masks import mask_of
from antn_lightning.ansatz.settings import Ansatz, mps_wavefunction
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.physics.dmrg import DMRGResult, dmrg
from antn_lightning.physics.exact import ground_state
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.mps import MPS, padded
from antn_lightning.physics.references import MAX_EXACT_STATES, reference_energy
from antn_lightning.physics.space import Space
from antn_lightning.progress import log, shown
from antn_lightning.training.starts.conservation import marshall_character
from antn_lightning.training.starts.start import StartFinder, Summary

# The smallest bond dimension of the DMRG state that tells the symmetry sector.
_PROBE_BOND_DIM = 16


class GroundStateFinder(StartFinder):
    """`is_frozen` says that the MPS will not train."""

    def __init__(
        self, hamiltonian: Hamiltonian, ansatz: Ansatz, space: Space, seed: int, is_frozen: bool
    ) -> None:
        super().__init__(ansatz, hamiltonian.lattice)
        self.hamiltonian, self.operator = hamiltonian, hamiltonian.operator
        self.space, self.seed, self.is_frozen = space, seed, is_frozen

    def references(self) -> Summary:
        if (reference := reference_energy(self.hamiltonian, self.space)) is None:
            return {}
        return {
            "reference_energy": float(reference.energy),
            "reference_kind": reference.kind,
            "reference_source": reference.source,
        }

    def run_dmrg(self, bond_dim: int) -> DMRGResult:
        space, tries = self.space, self.ansatz.dmrg_tries
        return dmrg(self.operator, bond_dim, space.order, space, self.seed, tries)

    def mps(self) -> tuple[MPS, Summary]:
        bond_dim = self.ansatz.bond_dim
        found = self.run_dmrg(bond_dim)
        log.info(
            f"DMRG start at bond {bond_dim}: {found.energy / self.lattice.n_sites:.6f} per site"
        )
        if self.space.mask is not None:
            log.warning(
                "DMRG cannot obey a mask of your own, so its state may lie mostly outside it. "
                "If training starts badly, use ansatz.start = product."
            )
        return padded(found.mps, bond_dim), {"start_energy": float(found.energy)}

    def sector(self, saved: Wavefunction | None) -> list[complex]:
        symmetry = self.ansatz.symmetry
        group, wanted = symmetry.build_group(self.lattice, True), symmetry.wanted(self.lattice)
        expected = marshall_character(self.hamiltonian, self.ansatz, group)
        if expected and saved is None and self._has_only_marshall_signs():
            return sectors.only_sector(expected, wanted)
        with shown("symmetry sector"):
            of_saved = saved and sectors.sampled_sectors(saved, group, self.operator)
            found = self._exact_sectors(group) or of_saved or self._dmrg_sectors(group)
        chosen = sectors.choose_sector(found, wanted, expected)
        if of_saved and not any(s.matches(chosen.eigenvalues) for s in sectors.occupied(of_saved)):
            heaviest = max(of_saved, key=lambda sector: sector.weight)
            raise InputError(
                f"the saved state has almost no weight in the symmetry sector {chosen}; most of it "
                f"is in {heaviest}. Set symmetry.character and symmetry.spin_flip to that."
            )
        return chosen.eigenvalues

    def _has_only_marshall_signs(self) -> bool:
        a, usual = self.ansatz, self.lattice.sublattice()
        stays_positive = a.real and a.construction == "shared" and a.bond_dim == 1
        return (
            stays_positive
            and self.is_frozen
            and a.start == "product"
            and a.marshall
            and self.space.total_sz is not None
            and usual is not None
            and np.array_equal(self.hamiltonian.marshall_sublattice(), usual)
        )

    def _exact_sectors(self, group: Group) -> list[sectors.Sector] | None:
        if not self.space.is_enumerable(MAX_EXACT_STATES):
            return None
        vector = ground_state(self.operator, self.space)[1]
        return sectors.exact_sectors(self.space.indices(), vector, group)

    def _dmrg_sectors(self, group: Group) -> list[sectors.Sector]:
        bond_dim = self.ansatz.bond_dim if self.ansatz.start == "dmrg" else 1
        tensors = self.run_dmrg(max(bond_dim, _PROBE_BOND_DIM)).mps
        probe = mps_wavefunction(tensors, np.array(self.space.order), mask_of(self.space))
        return sectors.sampled_sectors(probe, group, self.operator)
