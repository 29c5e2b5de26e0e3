"""A budget that goes to a large DMRG start, its projection and a neural Lanczos step."""

import dataclasses
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.lanczos_step import LanczosStep, excitation_scale
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.ansatz.symmetry import Symmetry
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.observables import Observables
from antn_lightning.estimators.statistics import Moments, energy_metrics
from antn_lightning.estimators.stepped import Edges
from antn_lightning.formats.checkpoint import Checkpoint, differences, header_of
from antn_lightning.physics.convert import as_hamiltonian
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.progress import log
from antn_lightning.state import rebuild
from antn_lightning.training import diagnosis
from antn_lightning.training.auto.budget import Budget
from antn_lightning.training.auto.data import BudgetDataModule
from antn_lightning.training.auto.plan import LARGEST_BOND, Planner
from antn_lightning.training.auto.step_loss import gain, step_loss
from antn_lightning.training.identity import identity_of, primitives
from antn_lightning.training.objective import Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.starts.conservation import require_symmetries
from antn_lightning.training.trainer import ranks
from antn_lightning.training.vmc import VMC

AUTO = Ansatz(
    "lanczos", bond_dim=LARGEST_BOND, order="auto", symmetry=Symmetry("auto", project=True)
)
_HONOURED = ("backbone", "bond_dim", "order", "symmetry", "total_sz", "even_parity", "odd_parity")


class StartedVMC(VMC):
    """Find the ground state of a Hamiltonian within a wall time.

    Args:
        budget: The time of the whole command, such as 90s, 20m, 2h or 01:30:00.
        hamiltonian: The model.
        ansatz: What to fix by hand: the largest bond_dim, the order, the symmetry, the sector, the
            network's width, or backbone none for no network.
        optimizer: How the network's weights move.
        observables: What the final measurement adds to the energy, on top of the budget.
        seed: Fixes the weights and all samples. By default that of seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, selected_by, data_class = "auto", "budget", BudgetDataModule
    psi: LargeBondState

    def __init__(
        self,
        budget: str | float = "10m",
        hamiltonian: Hamiltonian = Hamiltonian(),
        ansatz: Ansatz = AUTO,
        optimizer: Optimizer = Optimizer(),
        observables: Observables = Observables(correlations=False),
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        _refuse_what_a_budget_cannot_plan(ansatz, optimizer)
        hamiltonian = as_hamiltonian(hamiltonian)
        self.budget = Budget(budget, len(hamiltonian.operator.terms), ansatz.backbone != "none")
        self._budget_text = budget
        sector = {name: getattr(ansatz, name) for name in ("total_sz", "even_parity", "odd_parity")}
        plain = Ansatz("none", bond_dim=1, **sector)
        super().__init__(hamiltonian, plain, optimizer, observables, None, seed, lr_scheduler)
        self.ansatz = dataclasses.replace(ansatz, total_sz=self.ansatz.total_sz, start="dmrg")
        require_symmetries(ansatz.symmetry.set_by_hand(), hamiltonian)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            step = LanczosStep(ansatz.channels or LanczosStep.WIDTH)
        # Until DMRG has run, the state holds only the network, which the optimiser needs first.
        empty = BlockedMPS([{0: 1}] * (self.lattice.n_sites + 1), 1, False)
        self.psi = LargeBondState(empty, step=step)
        self.stepped_moments, self.start_moments = Moments(3), Moments(3)

    def training_step(self, batch: Edges, batch_idx: int = 0) -> dict[str, Any]:  # type: ignore[override]
        """Take the loss and the energy of some of the pool. That energy is biased low."""
        loss = step_loss(self.psi.step, batch, len(self._data.pool))
        self.stepped_moments.reset()
        own = batch[ranks.rank() :: ranks.count()]
        self.psi.add_energies(self.stepped_moments, own)
        self._log((metrics := self.metrics()) | {"loss": float(loss.detach())})
        return {"loss": loss, **metrics}

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        self.update.follow_loss(loss, self.trainer.optimizers[0], longest=1.0)
        self.update.skip_unless_finite(self.psi, self.steps + 1)

    def finish_step(self, step_seconds: float, run_seconds: float) -> dict[str, float]:
        """End on time, and then keep the network only if it gains on samples it has not seen."""
        is_late = ranks.largest(self.budget.left < self._measuring_seconds, self.device)
        self.trainer.should_stop |= bool(is_late)
        if self.trainer.should_stop or self.trainer.global_step == self.trainer.max_steps:
            gained, _ = gain(self.psi.step, self._data.held_out)
            if ranks.largest(not gained > 0, self.device):
                log.info("the network gains nothing on held-out samples, so it is left out.")
                self.psi = self.psi.without_step()
        return super().finish_step(step_seconds, run_seconds)

    @property
    def is_stepped(self) -> bool:
        return isinstance(self.psi, LargeBondState) and self.psi.is_stepped

    @property
    def dmrg_path(self) -> Path:
        return Path(self.trainer.default_root_dir, "dmrg.npz")

    def planner(self) -> Planner:
        return Planner(self.hamiltonian, self.ansatz, self.space, self.seed, self.budget)

    def prepare(self) -> None:
        """Run DMRG, choose the symmetry and make the plan, unless that has been done."""
        if not self.start.has_mps:
            self._start_from_dmrg(self.planner())

    def _start_from_dmrg(self, planner: Planner, probe_seconds: float = 0.0) -> None:
        """`probe_seconds` is the time that DMRG has already had in this command."""
        references = ranks.on_first_rank(self.start_finder().references)
        began = time.monotonic() - probe_seconds
        found = ranks.on_first_rank(lambda: planner.run_dmrg(self.dmrg_path))
        counted = min(found.seconds, self.budget.dmrg_seconds)
        self.budget.count_earlier(counted - (time.monotonic() - began))
        may_train = self.ansatz.backbone != "none" and self.trainer.max_steps != 0
        chosen, plan = ranks.on_first_rank(lambda: planner.choose(found, self.psi, may_train))
        log.info(f"plan: {plan}")
        network = BlockedMPS.from_mps(found.mps, self.psi.dtype)
        exact = None if planner.has_penalty else found.energy
        psi = LargeBondState(
            network, chosen.generators, self.operator, self.psi.step, plan.network, exact
        )
        group = Group(self.lattice.n_sites, chosen.generators)
        psi.set_sector(group.character(chosen.eigenvalues), False)
        self.psi, self.elapsed = psi.to(self.device), self.budget.spent
        summary = references | {"start_energy": found.energy, "plan": primitives(plan)}
        summary["warnings"] = planner.warnings(found)
        summary |= {"sector": plan.sector} if plan.sector else {}
        self.start.load_state_dict({"needs_noise": False, "summary": summary})

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.trainer.should_stop |= not self.is_stepped

    def on_train_start(self) -> None:
        self._measuring_seconds = self.budget.left / 2
        if self.steps == 0:
            self.psi.step.calibrate(self._data.pool.ends[:, 0], excitation_scale(self.psi.scaled))
            self.elapsed = 0.0  # the first step counts all the time before it

    def on_test_epoch_start(self) -> None:
        for moments in (self.moments, self.stepped_moments, self.start_moments):
            moments.reset()

    on_validation_epoch_start = on_test_epoch_start

    def metrics(self) -> dict[str, float]:
        if not self.is_stepped:
            return super().metrics()
        energy = self.psi.energy(self.stepped_moments)
        return energy_metrics(energy, self.lattice.n_sites, self.operator.trace_mean)

    def more_results(self, data: Any) -> dict[str, Any]:
        psi, found = self.psi, self.metrics()
        start = found["energy"], found["energy_error"]
        if psi.is_stepped:
            start = dataclasses.astuple(psi.energy(self.start_moments))[:2]
        trained = sum(weight.numel() for weight in psi.parameters()) * psi.is_stepped
        return (
            super().more_results(data)
            | self.times()
            | {
                "symmetrised_start_energy": start[0],
                "symmetrised_start_energy_error": start[1],
                "n_parameters": trained + psi.state_dict()["network.entries"].numel(),
                "plan": self.start.summary["plan"] | {"network": psi.is_stepped},
            }
        )

    def times(self) -> dict[str, float]:
        return {"budget_seconds": self.budget.seconds, "total_seconds": self.budget.spent}

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        moments = self.stepped_moments if self.is_stepped else self.moments
        return [
            *self.start.summary.get("warnings", []),
            *diagnosis.out_of_bounds(result, {}, self.operator.trace_mean),
            *diagnosis.few_samples(moments),
        ]

    @classmethod
    def result_lines(cls, result: Mapping[str, Any]) -> list[tuple[str, str]]:
        starts = {"DMRG start": "start_energy", "symmetrised": "symmetrised_start_energy"}
        starts["unprojected"] = "unprojected_energy"
        lines = [(k, cls.energy_text(result, key)) for k, key in starts.items() if key in result]
        return lines + super().result_lines(result)

    @classmethod
    def saved_problem(cls, header: dict[str, Any]) -> dict[str, Any]:
        return super().saved_problem(header) | {"budget": header["budget"]["text"]}

    def can_continue(self, checkpoint: Checkpoint) -> bool:
        """A longer budget goes on with DMRG, and the network of the earlier state is of no use."""
        return self.budget.seconds <= checkpoint["antn"]["budget"]["seconds"]

    def is_trained(self, checkpoint: Checkpoint, max_steps: int) -> bool:
        """The budget may have ended the training early, or left it out."""
        return True

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        budget = {"text": self._budget_text, "seconds": self.budget.seconds}
        own = self.state_header() | {"budget": budget | {"spent": self.budget.spent}}
        checkpoint["antn"] |= primitives(own)

    def state_header(self) -> dict[str, Any]:
        """Return the entries of a checkpoint that give the state's shape."""
        return {"large_bond": self.psi.settings()}

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        header = header_of(checkpoint)
        if not differences(header, identity_of(self)):
            psi = LargeBondState.from_settings(header["large_bond"], self.operator, self.psi.step)
            self.psi = psi.to(self.psi.device, self.psi.dtype)
            self.budget.count_earlier(header["budget"]["spent"])
        super().on_load_checkpoint(checkpoint)

    def adopt(self, checkpoint: Checkpoint) -> None:
        """Take the saved state to measure it again; with backbone none, without its network."""
        header, own = checkpoint["antn"], identity_of(self)
        del own["ansatz"]["backbone"], own["ansatz"]["width"], own["ansatz"]["n_layers"]
        if changed := differences(header, own):
            raise InputError(
                f"the checkpoint does not fit: {'; '.join(changed)}. Drop that override."
            )
        psi: Any = rebuild(checkpoint)
        self.psi = psi.without_step() if self.ansatz.backbone == "none" else psi
        self.steps, self.elapsed = header["steps"], header["elapsed"]
        self.start.load_state_dict(header["start"])
        self.start.adopt(psi)
        self.budget.count_earlier(header["budget"]["spent"])

    def _accumulate(self, psi: Wavefunction, batch: Any) -> Any:
        if not self.is_stepped:
            return super()._accumulate(psi, batch)
        self.psi.add_energies(self.stepped_moments, batch)
        return self.psi.add_energies(self.start_moments, batch, with_step=False)

    @property
    def _data(self) -> Any:
        return self.trainer.datamodule  # type: ignore[attr-defined]


def _refuse_what_a_budget_cannot_plan(ansatz: Ansatz, optimizer: Optimizer) -> None:
    free = (*_HONOURED, "width", "n_layers")
    names = [f"ansatz.{k}" for k, v in vars(ansatz).items() if k not in free and v != vars(AUTO)[k]]
    names += ["ansatz.backbone"] * (ansatz.backbone not in ("lanczos", "none"))
    names += ["ansatz.n_layers"] * (ansatz.backbone == "lanczos" and ansatz.depth != AUTO.depth)
    names += ["symmetry.project"] * (not ansatz.symmetry.project)
    names += ["optimizer.name"] * (optimizer.name != "adam")
    names += [f"optimizer.{k}" for k in ("clip", "plain_steps", "blur") if getattr(optimizer, k)]
    if names := [name for name in names if name != "ansatz.start" or ansatz.start != "dmrg"]:
        raise InputError(
            f"a budget trains its own kind of state, so {', '.join(names)} cannot be set. Use "
            "conf/auto.yaml without that, or another config with trainer.max_time for the budget."
        )
