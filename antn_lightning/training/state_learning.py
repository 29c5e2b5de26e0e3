"""State learning: minimise -log F, where F = |<target|psi>|^2."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.settings import Ansatz, mps_wavefunction
from antn_lightning.checkpoint import Checkpoint
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.estimators.local_values import amplitude_ratio, overlap_ratios
from antn_lightning.estimators.observables import Observables, overlap_squared
from antn_lightning.estimators.targets import SparseTarget
from antn_lightning.limits import require_choice
from antn_lightning.mps.dense import MPS, padded
from antn_lightning.mps.targets import SHOT_SETTINGS, MPSState, SparseState, Target
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Mask, Space
from antn_lightning.samplers.streams import Batch, Source, Stream, draw, resolve_seed
from antn_lightning.training.objective import Objective, Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.optimizers.update import Residuals
from antn_lightning.training.starts.conservation import require_mask_fits
from antn_lightning.training.starts.start import StartFinder, Summary
from antn_lightning.training.trainer import ranks
from antn_lightning.wavefunction import Wavefunction

# Up to this size an MPS target is written out, so that the final fidelity is exact.
_DENSE_SITES = 20
_LEAST_WEIGHT = 0.9  # of the target in the sector, which bounds the fidelity


class StateLearning(Objective):
    """Learn a given quantum state.

    Args:
        target: The state.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        estimator: exact sums over the target's support. target and model draw data.batch_size
            samples from that state. auto is exact, but target for an MPS of over 20 sites.
        observables: What the final measurement adds to the fidelity.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes a random target, the weights and all samples. By default that of
            seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, selected_by, metric = "state", "target", "fidelity"
    file_settings = ("target.path",)
    columns = ("fidelity", "infidelity", "n_samples")

    def __init__(
        self,
        target: Target,
        ansatz: Ansatz = Ansatz(backbone="transformer"),
        optimizer: Optimizer = Optimizer(),
        estimator: Literal["auto", "exact", "target", "model"] = "auto",
        observables: Observables = Observables(correlations=False),
        mask: Mask | None = None,
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        require_choice("estimator", estimator, ("auto", "exact", "target", "model"))
        refuse_what_needs_a_hamiltonian(ansatz, optimizer, observables)
        if ansatz.symmetry.project:
            raise InputError(
                "state learning needs a normalised state. Set symmetry.project to false."
            )
        if optimizer.name == "sr" and estimator not in ("auto", "model"):
            raise InputError(
                "the natural gradient needs samples from the model. Set estimator to model."
            )
        seed = resolve_seed(seed)
        state = target.build(seed)
        lattice = Lattice(target.shape or state.n_sites)
        total_sz = None if ansatz.total_sz == "auto" else ansatz.total_sz
        ansatz = dataclasses.replace(ansatz, total_sz=total_sz, start=ansatz.start or "target")
        super().__init__(lattice, ansatz, optimizer, observables, mask, seed, lr_scheduler)
        require_mask_fits(self.space, ansatz.symmetry, lattice, None)
        self.target, self.state, self._asked_estimator = target, state, estimator
        phi: SparseTarget | Wavefunction
        if isinstance(state, MPSState) and state.n_sites > _DENSE_SITES and estimator != "exact":
            phi = mps_wavefunction(state.mps, state.order)
        else:
            phi = SparseTarget(state.to_sparse() if isinstance(state, MPSState) else state)
        if estimator == "auto":
            estimator = "exact" if isinstance(phi, SparseTarget) else "target"
            estimator = "model" if optimizer.name == "sr" else estimator
        self.estimator = estimator
        self._phi = (phi,)  # in a tuple, to stay in float64 and out of the checkpoint

    @property
    def phi(self) -> SparseTarget | Wavefunction:
        """The target, on this module's device."""
        (phi,) = self._phi
        return phi if phi.device == self.psi.device else phi.to(self.psi.device)

    def problem(self) -> dict[str, Any]:
        content = self.state.fingerprint if self.target.kind == "file" else f"seed {self.seed}"
        return {"target": without_path(self.target), "target_content": content}

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        path = absolute_path(self.target.path)
        checkpoint["antn"] |= {"target_path": path, "estimator": self._asked_estimator}

    @classmethod
    def saved_problem(cls, header: dict[str, Any]) -> dict[str, Any]:
        target = Target(**header["target"], path=header["target_path"])
        return {"target": target, "estimator": header.get("estimator", "auto")}

    def adopt(self, checkpoint: Checkpoint) -> None:
        super().adopt(checkpoint)
        header = checkpoint["antn"]
        is_changed = header["target_content"] != self.problem()["target_content"]
        if is_changed and self.target.path == header["target_path"]:
            raise InputError(
                "the target is no longer the one that this state learnt: its file or its seed has "
                "changed. Set model.target.path, or model.seed, to the original."
            )

    def start_finder(self) -> StartFinder:
        return _TargetFinder(self.ansatz, self.lattice, self.state, self.phi, self.space)

    def source(self, psi: Wavefunction, training: bool) -> Source:
        return self.phi if training and self.estimator == "target" else psi

    def exact_sum(self, training: bool) -> SparseTarget | None:
        is_wanted = self.estimator == "exact" or not training
        return self.phi if is_wanted and isinstance(self.phi, SparseTarget) else None

    def local_values(self, psi: Wavefunction, x: Tensor) -> Tensor:
        return self._ratios(psi, x, of_model=self.exact_sum(training=False) is None)

    def metrics(self) -> dict[str, float]:
        if self.exact_sum(training=False) is None:
            found = overlap_squared(self.moments)
            return {"fidelity": found.mean, "fidelity_error": found.error}
        overlap = self.moments.compute()["mean"]
        return {"fidelity": min(float(overlap.abs().square()), 1.0), "fidelity_error": 0.0}

    def residuals(self, psi: Wavefunction, batch: Batch) -> Residuals:
        (x, weights, counts), of_model = batch[:3], self.estimator == "model"

        def evaluate(psi: Wavefunction) -> tuple[Tensor, Tensor | None]:
            one_pass, at_once = psi.fastest_pass(len(x))
            if of_model or not 0 < len(x) <= at_once:
                return self._ratios(psi, x, of_model), None
            log_psi = one_pass(x)
            return amplitude_ratio(log_psi.detach(), self.phi.log_psi(x)), log_psi

        with self.runner.phase("overlap"):
            ratios, log_psi = self.runner.run(psi, evaluate)
        terms = weights / counts * ratios
        count, weight = ranks.total(torch.stack([counts.sum(), weights.sum()]))
        mean = ranks.total((counts * terms).sum()) / count
        fidelity = float((mean * count / weight).abs().square())
        values = 1 - terms / mean if of_model else -(terms / mean).conj()
        metrics = {"fidelity": fidelity, "infidelity": 1 - fidelity, "n_samples": int(count)}
        loss = -math.log(fidelity) if fidelity else math.inf
        return Residuals(x, counts / count, values, loss, metrics, log_psi)

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        found = list(self.history.warnings(self.steps, "infidelity", 0.01))
        if (start := self.history.first.get("fidelity", 0)) > 1.05 * result["fidelity"] + 0.01:
            is_noisy = self.estimator != "exact"
            found += [
                f"The fidelity ended below that of its start, {start:.3g}. Lower optimizer.lr, or "
                "set optimizer.warmup_steps."
            ] * (not is_noisy or start > 2 * result["fidelity"] + 0.1)
        return found

    def progress_text(self, metrics: Mapping[str, float]) -> str:
        return f"fidelity {metrics['fidelity']:.5f}"

    def _ratios(self, psi: Wavefunction, x: Tensor, of_model: bool) -> Tensor:
        """Return target / psi for samples of the model, and psi / target for the target's."""
        return overlap_ratios(self.phi, psi, x) if of_model else overlap_ratios(psi, self.phi, x)


class _TargetFinder(StartFinder):
    def __init__(
        self,
        ansatz: Ansatz,
        lattice: Lattice,
        state: SparseState | MPSState,
        phi: SparseTarget | Wavefunction,
        space: Space,
    ) -> None:
        super().__init__(ansatz, lattice)
        self.state, self.phi, self.space = state, phi, space

    def references(self) -> Summary:
        if not self.space.is_free:
            x = draw(self.phi, (Stream.SECTOR,), range(1024))
            if not self.space.allows(x[:, self.space.order]).all():
                raise InputError(
                    "the target has configurations that the mask forbids. Set total_sz to null "
                    "and remove any parity checks."
                )
        return {}

    def mps(self) -> tuple[MPS, Summary]:
        order, bond_dim = np.array(self.space.order), self.ansatz.bond_dim
        return padded(self.state.to_mps(bond_dim, order), bond_dim), {}

    def sector(self, saved: Wavefunction | None) -> list[complex]:
        symmetry, phi = self.ansatz.symmetry, self.phi
        group = symmetry.build_group(self.lattice, with_flip=True)
        if isinstance(phi, SparseTarget):
            amplitudes = torch.polar(phi.log_abs.exp(), phi.phase).cpu().numpy()
            found = sectors.exact_sectors(phi.index.cpu().numpy(), amplitudes, group)
        else:
            found = sectors.sampled_sectors(phi, group)
        held = sectors.ranked(found, symmetry.wanted(self.lattice))
        if not held or held[0].weight < _LEAST_WEIGHT:
            raise InputError(
                "the target lacks this symmetry, or lies in another sector of it. "
                "Use auto for the character and the spin flip, or drop the symmetry."
            )
        return list(held[0].eigenvalues)


def without_path(target: Target) -> dict[str, Any]:
    """Return the settings that identify a target. Its content decides, not its files or form."""
    settings = dataclasses.asdict(target)
    return {name: settings[name] for name in settings if name not in ("path", *SHOT_SETTINGS)}


def absolute_path(path: str | None) -> str | None:
    return path and os.path.abspath(os.path.expanduser(path))


def refuse_what_needs_a_hamiltonian(
    ansatz: Ansatz, optimizer: Optimizer, observables: Observables
) -> None:
    for used, name, instead in (
        (ansatz.start == "dmrg", "start = dmrg", "Use target or random"),
        (ansatz.marshall, "the Marshall sign rule", "Use target.give_signs"),
        (observables.lanczos_samples, "a Lanczos step", "Set lanczos_samples to 0"),
        (optimizer.blur, "optimizer.blur", "Set it to false"),
        (optimizer.bfloat16, "optimizer.bfloat16", "Set it to false"),
    ):
        if used:
            raise InputError(f"{name} needs a Hamiltonian. {instead} for state learning.")
