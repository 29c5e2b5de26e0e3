"""The DMRG start, the symmetry sector and the reference energy of a Hamiltonian."""

import numpy as np
import torch

from antn_lightning.ansatz.settings import Ansatz, mps_wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.estimators.local_values import amplitude_ratio
from antn_lightning.estimators.statistics import with_error
from antn_lightning.mps.dense import MPS, padded, product_mps
from antn_lightning.mps.dmrg import DMRGResult, dmrg
from antn_lightning.mps.mpo import build_mpo, expectation
from antn_lightning.physics.configurations import from_index
from antn_lightning.physics.exact import ground_state
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.references import MAX_EXACT_STATES, MOST_SECONDS, reference_energy
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import reproducible
from antn_lightning.progress import log, shown
from antn_lightning.training.starts.conservation import marshall_character, wanted_character
from antn_lightning.training.starts.start import Fit, StartFinder, Summary
from antn_lightning.training.starts.symmetrised import needs_projection, under_flip
from antn_lightning.wavefunction import Wavefunction

# The smallest bond dimension of the DMRG state that tells the symmetry sector.
_PROBE_BOND_DIM = 16
_LEAST_INSIDE = 0.999  # With less weight inside a mask, DMRG's energy is not the masked state's.
# A start this close to the exact energy, as a share of it, is as good as a ground state.
_DEGENERATE = 1e-5


def search_summary(found: DMRGResult) -> Summary:
    """Return what result.json says of the starts of a DMRG without a budget."""
    is_lonely = found.n_agreeing == 1 < found.n_starts
    way_out = "Compare with another seed_everything, or with conf/auto.yaml and a long budget."
    return found.starts() | {"warnings": [f"{found.seen_once()} {way_out}"] * is_lonely}


class GroundStateFinder(StartFinder):
    """`is_frozen` says that the MPS will not train."""

    def __init__(
        self, hamiltonian: Hamiltonian, ansatz: Ansatz, space: Space, seed: int, is_frozen: bool
    ) -> None:
        super().__init__(ansatz, hamiltonian.lattice)
        self.hamiltonian, self.operator = hamiltonian, hamiltonian.operator
        self.space, self.seed, self.is_frozen = space, seed, is_frozen
        self._found: dict[int, DMRGResult] = {}

    def references(self, seconds: float = MOST_SECONDS) -> Summary:
        character = wanted_character(self.ansatz.symmetry, self.lattice)
        if reference := reference_energy(self.hamiltonian, self.space, character, seconds):
            return reference.summary()
        if not self.space.fixes_only_sz:
            log.info("no reference energy: the mask allows too many states to diagonalise.")
        return {}

    def run_dmrg(self, bond_dim: int) -> DMRGResult:
        if bond_dim not in self._found:
            self._found[bond_dim] = dmrg(
                self.operator,
                self.space,
                bond_dim,
                seed=self.seed,
                n_candidates=self.ansatz.dmrg_tries,
            )
        return self._found[bond_dim]

    def mps(self) -> tuple[MPS, Summary]:
        bond_dim, n = self.ansatz.bond_dim, self.lattice.n_sites
        found = self.run_dmrg(bond_dim)
        if found.inside < _LEAST_INSIDE:
            log.warning(
                f"DMRG at bond {bond_dim} cannot obey this mask, so the start is the uniform state "
                "on what it allows. A larger ansatz.bond_dim may help."
            )
            return padded(product_mps(self.space.step_dims), bond_dim), {}
        log.info(f"DMRG start at bond {bond_dim}: {with_error(found.energy / n)} per site")
        summary = {"start_energy": float(found.energy)} | search_summary(found)
        return padded(found.mps.to_dense_tensors(), bond_dim), summary

    def fitted(self, mps: MPS, eigenvalues: list[complex]) -> Fit:
        symmetry, bond_dim, order = self.ansatz.symmetry, self.ansatz.bond_dim, self.space.order
        operator = reproducible(self.operator)
        mpo, averages = build_mpo(operator, np.array(order)), symmetry.average_flip
        plain = expectation(mps, [mpo])
        if symmetry.has_flip and not averages:
            folded, averages = under_flip(mps, round(eigenvalues[-1].real), mpo, bond_dim)
            mps = padded(folded, bond_dim)
        is_chosen = not any(symmetry.wanted(self.lattice))
        if symmetry.project or not is_chosen or symmetry.group == "none" and not averages:
            return Fit(mps, averages)
        generators = symmetry.generators(self.lattice)
        with shown("symmetrised start"):
            projects = needs_projection(self._probe(mps), generators, eigenvalues, operator, plain)
        return Fit(mps, averages, projects)

    def sector(self, saved: Wavefunction | None) -> list[complex]:
        symmetry = self.ansatz.symmetry
        group, wanted = symmetry.build_group(self.lattice, True), symmetry.wanted(self.lattice)
        expected = marshall_character(self.hamiltonian, self.ansatz, group)
        if expected and saved is None and self._has_only_marshall_signs():
            return sectors.only_sector(expected, wanted)
        with shown("symmetry sector"):
            of_saved = saved and sectors.sampled_sectors(saved, group, self.operator)
            found = (
                self._exact_sectors(group, wanted, saved is None)
                or of_saved
                or self._dmrg_sectors(group)
            )
        chosen = sectors.choose_sector(found, wanted, expected)
        if of_saved and not sectors.ranked(of_saved, chosen.eigenvalues):
            heaviest = max(of_saved, key=lambda sector: sector.weight)
            raise InputError(
                f"the saved state has almost no weight in the symmetry sector {chosen}; most of it "
                f"is in {heaviest}. Set symmetry.character and symmetry.spin_flip to that."
            )
        return list(chosen.eigenvalues)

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

    def _exact_sectors(
        self, group: Group, wanted: list[complex | None], is_fresh: bool
    ) -> list[sectors.Sector] | None:
        """Return the ground state's sectors; if it is degenerate, those that the start lies in."""
        if not self.space.is_enumerable(MAX_EXACT_STATES):
            return None
        index, (energy, vector) = self.space.indices(), ground_state(self.operator, self.space)
        exact = sectors.exact_sectors(index, vector, group, self.space.dims)
        if not is_fresh or self.ansatz.start != "dmrg" or None not in wanted:
            return exact
        start = self.run_dmrg(self.ansatz.bond_dim)
        x = from_index(torch.from_numpy(index), self.space.dims)
        log_psi = self._probe(start.mps.to_dense_tensors()).log_psi(x)
        amplitudes = amplitude_ratio(log_psi, torch.zeros_like(log_psi)).numpy()
        is_ground = start.energy - energy < _DEGENERATE * abs(energy - self.operator.trace_mean)
        of_start = sectors.exact_sectors(index, amplitudes, group, self.space.dims)
        shared = [
            own if is_ground or of_exact.weight > 1e-8 else sectors.Sector(own.eigenvalues, 0)
            for own, of_exact in zip(of_start, exact, strict=True)
        ]
        return shared if sectors.ranked(shared, wanted) else exact

    def _probe(self, tensors: MPS) -> Wavefunction:
        return mps_wavefunction(tensors, np.array(self.space.order), self.space)

    def _dmrg_sectors(self, group: Group) -> list[sectors.Sector]:
        bond_dim = self.ansatz.bond_dim if self.ansatz.start == "dmrg" else 1
        tensors = self.run_dmrg(max(bond_dim, _PROBE_BOND_DIM)).mps.to_dense_tensors()
        return sectors.sampled_sectors(self._probe(tensors), group, reproducible(self.operator))
