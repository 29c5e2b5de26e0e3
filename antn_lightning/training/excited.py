"""Excited states: minimise the energy plus a penalty on the overlap with each saved state."""

from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.lanczos_step import excitation_scale
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.estimators.blur import NODE_WEIGHT
from antn_lightning.estimators.local_values import amplitude_ratio
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.observables import Observables
from antn_lightning.estimators.sampling import Batch, Stream
from antn_lightning.estimators.statistics import with_error
from antn_lightning.formats.checkpoint import Checkpoint
from antn_lightning.mps.charged.spin import spin_squared
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.space import Mask
from antn_lightning.training.auto.level_plan import LevelPlanner
from antn_lightning.training.auto.objective import AUTO, AutoVMC
from antn_lightning.training.lower_states import (
    LowerState,
    compared,
    gap_warnings,
    open_lower_states,
    plain_samples,
)
from antn_lightning.training.objective import Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.optimizers.update import Residuals
from antn_lightning.training.starts.ground_state import GroundStateFinder
from antn_lightning.training.starts.levels import LevelFinder
from antn_lightning.training.trainer import ranks
from antn_lightning.training.vmc import VMC

# The penalty's strength is twice the rise above the saved state, plus these multiples of a local
# excitation's energy: one always, and one times the overlap, which frees a state that sits on it.
_LEAST_STRENGTH, _STRENGTH_PER_OVERLAP = 0.25, 4.0


class _Orthogonal(VMC):
    """What the saved states add to a run's identity and to its result."""

    selected_by, file_settings = "orthogonal_to", (*VMC.file_settings, "orthogonal_to[]")
    lower: list[LowerState]
    remedy: str

    def problem(self) -> dict[str, Any]:
        return super().problem() | {"orthogonal_to": [state.digest for state in self.lower]}

    @classmethod
    def saved_problem(cls, header: dict[str, Any]) -> dict[str, Any]:
        return super().saved_problem(header) | {"orthogonal_to": header["lower_paths"]}

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["antn"]["lower_paths"] = [state.path for state in self.lower]

    def start_finder(self) -> GroundStateFinder:
        if not self.lower and not any(self.ansatz.symmetry.wanted(self.lattice)):
            return super().start_finder()
        lower = [state.psi for state in self.lower]
        return LevelFinder(self.hamiltonian, self.ansatz, self.space, self.seed, lower)

    def more_results(self, data: Any) -> dict[str, Any]:
        monte_carlo, n_samples = data.monte_carlo(Stream.OVERLAPS), self.overlap_samples(data)
        with self.runner.phase("overlaps"):
            found = compared(self.psi, self.metrics(), self.lower, monte_carlo, n_samples)
        return found | super().more_results(data)

    def overlap_samples(self, data: Any) -> int:
        return data.test_size

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        return [*gap_warnings(result, self.remedy), *super().warnings(result)]

    @classmethod
    def result_lines(cls, result: Mapping[str, Any]) -> list[tuple[str, str]]:
        lines = super().result_lines(result)
        if "gap" in result:
            lines.append(("gap", with_error(result["gap"], result["gap_error"])))
        label = "overlap" + " before the step" * bool(result.get("plan", {}).get("network"))
        return lines + [
            (label, f"{with_error(entry['mean'], entry['error'])}   with {entry['run']}")
            for entry in result["overlaps"]
        ]


class ExcitedVMC(_Orthogonal):
    """Find the lowest state that is orthogonal to saved ones.

    Args:
        orthogonal_to: Run folders or checkpoints, of the same Hamiltonian.
        hamiltonian: The model, or anything that `as_hamiltonian` takes.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        observables: What the final measurement adds to the energy.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes the weights and all samples. By default that of seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, columns = "excited", (*VMC.columns, "overlap")
    remedy = "Raise trainer.max_steps or data.batch_size, and end at a lower rate."

    def __init__(
        self,
        orthogonal_to: list[str] | str,
        hamiltonian: Hamiltonian = Hamiltonian(),
        ansatz: Ansatz = Ansatz(),
        optimizer: Optimizer = Optimizer(),
        observables: Observables = Observables(),
        mask: Mask | None = None,
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        super().__init__(hamiltonian, ansatz, optimizer, observables, mask, seed, lr_scheduler)
        self.lower = open_lower_states(orthogonal_to, self.hamiltonian, mask)

    def residuals(self, psi: Wavefunction, batch: Batch) -> Residuals:
        """Add the local value of strength |phi><phi| for each saved phi.

        That is phi(x) / psi(x) times <phi|psi> / <phi|phi>. The second factor comes from samples
        of phi, so the product has no bias and needs no norm.
        """
        found, total = super().residuals(psi, batch), 0.0
        values, loss, scale = found.values, found.loss, excitation_scale(self.operator)
        for number, state in enumerate(self.lower):
            with self.runner.phase("overlaps"):
                local = self._projector(psi, state.psi.to(psi.device), batch, number, found.metrics)
            mean = ranks.total((found.weights * local).sum())
            overlap, rise = max(float(mean.real), 0), found.metrics["energy"] - state.energy
            strength = 2 * max(rise, 0) + scale * (
                _LEAST_STRENGTH + _STRENGTH_PER_OVERLAP * min(overlap, 1)
            )
            values, loss = values + strength * (local - mean), loss + strength * overlap
            total += overlap
        return found._replace(values=values, loss=loss, metrics=found.metrics | {"overlap": total})

    def _projector(
        self,
        psi: Wavefunction,
        phi: Wavefunction,
        batch: Batch,
        number: int,
        metrics: Mapping[str, float],
    ) -> Tensor:
        def ratios(top: Wavefunction, bottom: Wavefunction, x: Tensor) -> Tensor:
            if len(x) == 0:
                return batch.weights[:0] + 0j
            return amplitude_ratio(top.log_psi(x), bottom.log_psi(x))

        key = self.seed, Stream.OVERLAPS, self.steps
        of_phi = MonteCarlo(key, ranks.rank(), ranks.count(), self.runner.run).average(
            phi, int(metrics["n_samples"]), lambda phi, x: ratios(psi, phi, x), purpose=number
        )
        local = self.runner.run(psi, lambda psi: ratios(phi, psi, batch.x))
        local = local.masked_fill(batch.weights < NODE_WEIGHT * batch.counts, 0)
        return local * of_phi.compute()["mean"]


class AutoExcitedVMC(_Orthogonal, AutoVMC):
    """Find the lowest state that is orthogonal to saved ones, within a wall time.

    Args:
        orthogonal_to: Run folders or checkpoints, of the same Hamiltonian.
        budget: The time of the whole command, such as 90s, 20m, 2h or 01:30:00.
        hamiltonian: The model.
        ansatz: What to fix by hand, as for a ground state.
        optimizer: How the network's weights move.
        observables: What the final measurement adds to the energy, on top of the budget.
        seed: Fixes the weights and all samples. By default that of seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, may_race = "auto_excited", False
    remedy = "Give a longer budget, and use conf/auto.yaml for the saved states too."

    def __init__(
        self,
        orthogonal_to: list[str] | str,
        budget: str | float = "10m",
        hamiltonian: Hamiltonian = Hamiltonian(),
        ansatz: Ansatz = AUTO,
        optimizer: Optimizer = Optimizer(),
        observables: Observables = Observables(correlations=False),
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        super().__init__(budget, hamiltonian, ansatz, optimizer, observables, seed, lr_scheduler)  # type: ignore[arg-type]
        self.lower = open_lower_states(orthogonal_to, self.hamiltonian, None)

    @classmethod
    def is_selected(cls, settings: Mapping[str, Any]) -> bool:
        return super().is_selected(settings) and AutoVMC.is_selected(settings)

    def planner(self) -> LevelPlanner:
        return LevelPlanner(**vars(super().planner()), lower=[state.psi for state in self.lower])

    def prepare(self) -> None:
        """Label the level. The total spin is slow to sample, and quick to contract."""
        super().prepare()
        if "start_total_spin_squared" not in self.start.summary:
            network = cast(BlockedMPS, self.psi.network)
            spin = ranks.on_first_rank(lambda: spin_squared(network.to_mps()))
            self.start.summary["start_total_spin_squared"] = spin

    def overlap_samples(self, data: Any) -> int:
        return plain_samples(self.psi)
