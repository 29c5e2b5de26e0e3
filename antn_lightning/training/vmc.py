"""Variational Monte Carlo: minimise the energy."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from antn_lightning.ansatz.settings import Ansatz, with_order
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators.blur import Blurred
from antn_lightning.estimators.lanczos import lanczos_energy
from antn_lightning.estimators.local_values import local_values
from antn_lightning.estimators.observables import Observables
from antn_lightning.estimators.sampling import Batch, Sampler, Stream
from antn_lightning.estimators.statistics import energy_metrics, shifted
from antn_lightning.physics.convert import as_hamiltonian
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.space import Mask
from antn_lightning.physics.units import centred, largest_coefficient
from antn_lightning.state import saved_hamiltonian
from antn_lightning.training import diagnosis
from antn_lightning.training.objective import Objective, Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.optimizers.update import Residuals
from antn_lightning.training.starts.conservation import (
    ground_state_sz,
    require_mask_fits,
    require_symmetries,
)
from antn_lightning.training.starts.ground_state import GroundStateFinder
from antn_lightning.uncertainty import relative_error, with_error


class VMC(Objective):
    """Find the ground state of a Hamiltonian.

    Args:
        hamiltonian: The model, or anything that `as_hamiltonian` takes.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        observables: What the final measurement adds to the energy.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes the weights and all samples. By default that of seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, selected_by, metric = "vmc", "hamiltonian", "energy"
    file_settings: ClassVar[tuple[str, ...]] = ("hamiltonian.edges", "hamiltonian.terms")
    hamiltonian: Hamiltonian
    columns: tuple[str, ...] = (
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
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        hamiltonian = as_hamiltonian(hamiltonian)
        ansatz = with_order(ansatz, hamiltonian)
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
        signs = hamiltonian.marshall_sublattice() if ansatz.marshall else None
        lattice = hamiltonian.lattice
        super().__init__(lattice, ansatz, optimizer, observables, mask, seed, lr_scheduler, signs)
        self.hamiltonian, self.operator = hamiltonian.inlined(), hamiltonian.operator
        self._centred, self.unit = centred(self.operator), largest_coefficient(self.operator)
        self.space.require_conserved(self.operator)
        require_symmetries(ansatz.symmetry, hamiltonian)
        require_mask_fits(self.space, ansatz.symmetry, lattice, self.operator)

    def problem(self) -> dict[str, Any]:
        return {"hamiltonian": self.hamiltonian}

    @classmethod
    def saved_problem(cls, header: dict[str, Any]) -> dict[str, Any]:
        return {"hamiltonian": saved_hamiltonian(header)}

    def start_finder(self) -> GroundStateFinder:
        is_frozen = self.optimizer_settings.mps_lr_scale == 0
        return GroundStateFinder(self.hamiltonian, self.ansatz, self.space, self.seed, is_frozen)

    def local_values(self, psi: Wavefunction, x: Tensor) -> Tensor:
        """Return the local energies less the Hamiltonian's constant."""
        return local_values(psi, self._centred, x)

    def source(self, psi: Wavefunction, training: bool) -> Sampler:
        settings = self.optimizer_settings
        if training and not settings.blur:
            return psi
        return Blurred(psi.in_bfloat16() if training and settings.bfloat16 else psi, self._centred)

    def metrics(self) -> dict[str, float]:
        energy = shifted(self.moments.estimate(self.psi.dtype), self.operator.trace_mean)
        return energy_metrics(energy, self.lattice.n_sites, self.operator.trace_mean)

    def residuals(self, psi: Wavefunction, batch: Batch) -> Residuals:
        psi = psi.in_bfloat16() if self.optimizer_settings.bfloat16 else psi
        found = super().residuals(psi, batch)
        if (reference := self.start.summary.get("reference_energy")) is None:
            return found
        compared = {
            "reference_per_site": reference / self.lattice.n_sites,
            "relative_error": relative_error(found.loss, reference, self.operator.trace_mean),
        }
        return found._replace(metrics=found.metrics | compared)

    def more_results(self, data: Any) -> dict[str, Any]:
        found = {}
        if n_samples := self.observables.lanczos_samples:
            energy, monte_carlo = self.metrics()["energy"], data.monte_carlo(Stream.LANCZOS)
            with self.runner.phase("Lanczos step"):
                step = lanczos_energy(self.psi, self.operator, energy, monte_carlo, n_samples)
            found = {"lanczos_energy": step.mean, "lanczos_energy_error": step.error}
        return found | super().more_results(data)

    def _accumulate(self, psi: Wavefunction, batch: Batch) -> Tensor:
        is_overridden = type(self).local_values is not VMC.local_values
        return super()._accumulate(psi, batch._replace(values=None) if is_overridden else batch)

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        super().test_step(batch)
        if batch_idx == 0:
            self._first_batch = batch

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        offset, psi = self.operator.trace_mean, self.psi
        fast_fall = diagnosis.FAST_FALL * abs(result["energy"] - offset)
        n_images = psi.n_images * (1 + psi.network.first_up)
        return [
            *diagnosis.out_of_bounds(result, self.history.first, offset),
            *diagnosis.collapsed(self._first_batch, self._centred, result["variance"], n_images),
            *diagnosis.unseen(result, self.history.variance),
            *self.history.warnings(self.steps, "energy", fast_fall),
            *diagnosis.few_samples(self.moments),
        ]

    def progress_text(self, metrics: Mapping[str, float]) -> str:
        return f"E/site {with_error(metrics['energy_per_site'], metrics['energy_per_site_error'])}"

    @staticmethod
    def energy_text(result: Mapping[str, Any], key: str) -> str:
        """Format one energy of a result, in total and per site."""
        total, error, n = result[key], result.get(f"{key}_error"), result["n_sites"]
        if not error:
            return f"{with_error(total)}   per site {with_error(total / n)}"
        return f"{with_error(total, error)}   per site {with_error(total / n, error / n)}"

    @classmethod
    def result_lines(cls, result: Mapping[str, Any]) -> list[tuple[str, str]]:
        per_site = partial(cls.energy_text, result)
        lines = [("energy", per_site("energy"))]
        if "lanczos_energy" in result:
            lines.append(("after Lanczos", per_site("lanczos_energy")))
        if (reference := result.get("reference_energy")) is not None:
            offset = Hamiltonian.from_dict(result["hamiltonian"]).operator.trace_mean
            excess = relative_error(result["energy"], reference, offset)
            lines.append((result["reference_kind"], per_site("reference_energy")))
            lines += [("relative error", f"{excess:z.4%}")] * math.isfinite(excess)
        if result.get("v_score") is not None and math.isfinite(result["v_score"]):
            lines.append(("V-score", f"{result['v_score']:.2e}"))
        return lines
