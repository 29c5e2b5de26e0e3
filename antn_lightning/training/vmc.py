"""Variational Monte Carlo: minimise the energy."""

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from antn_lightning.ansatz.configurations import distinct
from antn_lightning.ansatz.masks import Mask
from antn_lightning.ansatz.settings import Ansatz, mps_wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.estimators.lanczos import lanczos_energy
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.observables import Observables
from antn_lightning.estimators.sampling import Stream
from antn_lightning.estimators.statistics import EnergyMetrics
from antn_lightning.physics import exact
from antn_lightning.physics.dmrg import DMRGResult, dmrg
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.mps import padded
from antn_lightning.physics.references import MAX_EXACT_STATES, reference_energy
from antn_lightning.progress import log, shown
from antn_lightning.training.conservation import (
    ground_state_sz,
    marshall_character,
    require_mask_fits,
    require_symmetries,
)
from antn_lightning.training.objective import Objective, Residuals, resolve_seed
from antn_lightning.training.optimizer import Optimizer

# The smallest bond dimension of the DMRG state that tells the symmetry sector.
_PROBE_BOND_DIM = 16


class VMC(Objective):
    """Find the ground state of a Hamiltonian.

    Args:
        hamiltonian: The model.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        observables: What the final measurement adds to the energy.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes the weights and all samples. By default that of seed_everything.
    """

    columns = (
        "energy",
        "energy_error",
        "energy_per_site",
        "energy_per_site_error",
        "variance",
        "v_score",
        "n_samples",
    )

    def __init__(
        self,
        hamiltonian: Hamiltonian = Hamiltonian(),
        ansatz: Ansatz = Ansatz(),
        optimizer: Optimizer = Optimizer(),
        observables: Observables = Observables(),
        mask: Mask | None = None,
        seed: int | None = None,
    ) -> None:
        if ansatz.start == "target":
            raise InputError("start = target is for state learning. Use dmrg, random or product.")
        if ansatz.real and not hamiltonian.operator.is_real:
            raise InputError("the Hamiltonian has complex elements. Set ansatz.real to false.")
        if optimizer.bfloat16 and ansatz.backbone != "pixelcnn":
            raise InputError("optimizer.bfloat16 is for the pixelcnn backbone. Set it to false.")
        total_sz = ansatz.total_sz
        if total_sz == "auto":
            other_mask = mask or ansatz.even_parity or ansatz.odd_parity
            total_sz = None if other_mask else ground_state_sz(hamiltonian)
        ansatz = dataclasses.replace(ansatz, total_sz=total_sz, start=ansatz.start or "dmrg")
        sublattice = hamiltonian.marshall_sublattice() if ansatz.marshall else None
        lattice = hamiltonian.lattice
        observables.check(lattice)
        super().__init__(lattice, ansatz, optimizer, sublattice, mask, resolve_seed(seed))
        require_symmetries(ansatz, hamiltonian)
        require_mask_fits(self.psi, ansatz, lattice, hamiltonian.operator)
        self.hamiltonian, self.observables = hamiltonian.inlined(), observables
        self.operator, self.total_sz = hamiltonian.operator, total_sz
        self.energy = EnergyMetrics(lattice.n_sites, self.operator.trace_mean.real)

    def problem(self) -> dict[str, Any]:
        return {"objective": "vmc", "hamiltonian": dataclasses.asdict(self.hamiltonian)}

    def run_dmrg(self, bond_dim: int) -> DMRGResult:
        order = np.array(self.psi.network.order)
        return dmrg(
            self.operator, bond_dim, order, self.total_sz, self.seed, self.ansatz.dmrg_tries
        )

    def make_start(self) -> list[np.ndarray]:
        found = self.run_dmrg(self.ansatz.bond_dim)
        self.facts["start_energy"] = float(found.energy)
        log.info(
            f"DMRG start at bond {self.ansatz.bond_dim}: "
            f"{found.energy / self.lattice.n_sites:.6f} per site"
        )
        return padded(found.mps, self.ansatz.bond_dim)

    def find_facts(self) -> None:
        if reference := reference_energy(self.hamiltonian, self.total_sz):
            self.facts |= {
                "reference_energy": float(reference.energy),
                "reference_kind": reference.kind,
                "reference_source": reference.source,
            }

    def find_sector(self) -> list[complex]:
        symmetry = self.ansatz.symmetry
        group = symmetry.build_group(self.lattice, with_flip=True)
        expected = marshall_character(self.hamiltonian, self.ansatz, group)
        if expected and self._has_only_marshall_signs():
            return sectors.only_sector(expected, symmetry.wanted(self.lattice))
        with shown("symmetry sector"):
            of_saved = None
            if self.saved is not None:
                of_saved = sectors.sampled_sectors(self.saved.psi, group, self.operator)
            found = self._exact_sectors() or of_saved or self._dmrg_sectors()
        chosen = sectors.choose_sector(found, symmetry.wanted(self.lattice), expected)
        if of_saved and not any(s.matches(chosen.eigenvalues) for s in sectors.occupied(of_saved)):
            heaviest = max(of_saved, key=lambda sector: sector.weight)
            raise InputError(
                f"the saved state has almost no weight in the symmetry sector {chosen}; most of it "
                f"is in {heaviest}. Set symmetry.character and symmetry.spin_flip to that."
            )
        return chosen.eigenvalues

    def _has_only_marshall_signs(self) -> bool:
        a = self.ansatz
        stays_positive = a.real and a.construction == "shared" and a.bond_dim == 1
        is_fixed = self.optimizer_settings.mps_lr_scale == 0 and self.saved is None
        own, usual = self.sublattice, self.lattice.sublattice()
        has_rule = own is not None and usual is not None and np.array_equal(own, usual)
        in_sector = has_rule and self.total_sz is not None
        return stays_positive and is_fixed and in_sector and a.start == "product"

    def _exact_sectors(self) -> list[sectors.Sector] | None:
        n = self.lattice.n_sites
        other_mask = self.total_sz is None and self.psi.network.mask is not None
        if (
            other_mask
            or n > exact.MAX_INDEX_SITES
            or exact.basis_size(n, self.total_sz) > MAX_EXACT_STATES
        ):
            return None
        index = exact.basis(n, self.total_sz) @ (1 << np.arange(n - 1, -1, -1))
        vector = exact.ground_state(self.operator, self.total_sz)[1]
        return sectors.exact_sectors(
            index, vector, self.ansatz.symmetry.build_group(self.lattice, True)
        )

    def _dmrg_sectors(self) -> list[sectors.Sector]:
        bond_dim = self.ansatz.bond_dim if self.ansatz.start == "dmrg" else 1
        tensors = self.run_dmrg(max(bond_dim, _PROBE_BOND_DIM)).mps
        probe = mps_wavefunction(tensors, np.array(self.psi.network.order))
        probe.network.mask = self.psi.network.mask
        group = self.ansatz.symmetry.build_group(self.lattice, with_flip=True)
        return sectors.sampled_sectors(probe, group, self.operator)

    def _local_energies(self, batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Add the batch to the metrics. Return its distinct rows, their counts and energies."""
        x, place = distinct(batch)
        counts = place.bincount()
        with self.guard.phase("local energies"):
            energies = self.guard(lambda: local_values(self.psi, self.operator, x))
        self.energy.update(energies, counts)
        return x, counts, energies

    def residuals(self, batch: Tensor) -> Residuals:
        self.energy.reset()
        with self.psi.network.in_bfloat16(self.optimizer_settings.bfloat16):
            x, counts, energies = self._local_energies(batch)
        moments = self.energy.compute()
        figures = self.energy.summary(self.psi.network.anchor.dtype)
        return Residuals(x, counts / moments["count"], energies - moments["mean"], figures)

    def on_test_epoch_start(self) -> None:
        self.energy.reset()

    def test_step(self, batch: Tensor) -> None:
        self._local_energies(batch)

    def on_test_epoch_end(self) -> None:
        figures = self.energy.summary(self.psi.network.anchor.dtype)
        self.result = self.describe() | figures
        self.log_dict({name: float(value) for name, value in figures.items()}, batch_size=1)
        stream = self.test_stream
        if self.observables.lanczos_samples:
            with self.guard.phase("Lanczos step"):
                survey, n_samples = (
                    self.survey(stream, Stream.LANCZOS),
                    self.observables.lanczos_samples,
                )
                step = lanczos_energy(self.psi, self.operator, figures["energy"], survey, n_samples)
            self.result |= {"lanczos_energy": step.mean, "lanczos_energy_error": step.error}
        with self.guard.phase("observables"):
            self.result["observables"] = self.observables.measure(
                self.psi,
                self.lattice,
                self.hamiltonian,
                self.survey(stream, Stream.OBSERVABLES),
                self.test_size,
            )
