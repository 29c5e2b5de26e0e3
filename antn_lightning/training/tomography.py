"""Tomography: the pure state under which shots in Pauli bases are most likely."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.checkpoint import Checkpoint
from antn_lightning.errors import InputError
from antn_lightning.estimators import shots as chances
from antn_lightning.estimators.observables import Observables
from antn_lightning.estimators.shots import ShotSet
from antn_lightning.estimators.statistics import with_error
from antn_lightning.formats.shots import Shots, read_shots
from antn_lightning.mps.dense import right_canonical, save_mps
from antn_lightning.mps.states import digest
from antn_lightning.mps.targets import SHOT_SETTINGS, Target
from antn_lightning.physics.lattice import Lattice
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Batch, Stream, draw, generator
from antn_lightning.training.objective import Objective, Scheduler
from antn_lightning.training.optimizers.settings import Optimizer
from antn_lightning.training.optimizers.update import Residuals
from antn_lightning.training.starts.likelihood import LikelihoodFinder
from antn_lightning.training.state_learning import (
    absolute_path,
    refuse_what_needs_a_hamiltonian,
    without_path,
)
from antn_lightning.training.trainer import ranks
from antn_lightning.wavefunction import Wavefunction

ANSATZ = Ansatz("auto", "scaled", bond_dim=32, width=16, n_heads=4, start_noise=0)
OPTIMIZER = Optimizer(lr=0.003, mps_lr_scale=0, warmup_steps=10)
_HELD_OUT, _MOST_HELD_OUT, _FEWEST_SHOTS = 10, 20_000, 20  # one shot in ten
_CHECK_STEPS, _PATIENCE = 25, 4
# backbone = auto takes a network if a shot needs at most this many amplitudes on average, or if
# the whole basis is no larger than this.
_CHEAP_SHOT, _CHEAP_BASIS = 16, 2**10
_LEAST_AGREEMENT, _LEAST_MISFIT = 0.8, 0.01


class Tomography(Objective):
    """Learn a pure state from measurement shots.

    Args:
        target: The file of shots, with kind = shots.
        ansatz: The wavefunction. bond_dim is the largest that is tried. backbone = auto adds a
            transformer to the MPS if the bases make it cheap.
        optimizer: How the network's weights move.
        observables: What the final measurement adds to the likelihood.
        seed: Fixes the held-out shots, the weights and all batches. By default that of
            seed_everything.
        lr_scheduler: Makes a torch scheduler from the optimiser. It is stepped after each step.
    """

    name, selected_by, metric = "tomography", "target", "log_likelihood"
    file_settings = ("target.path", "target.bases_path")

    def __init__(
        self,
        target: Target,
        ansatz: Ansatz = ANSATZ,
        optimizer: Optimizer = OPTIMIZER,
        observables: Observables = Observables(correlations=False),
        seed: int | None = None,
        lr_scheduler: Scheduler | None = None,
    ) -> None:
        refuse_what_needs_a_hamiltonian(ansatz, optimizer, observables)
        shots = _read(target)
        ansatz = _suited(ansatz, optimizer, shots.axes, shots.counts)
        optimizer = Optimizer() if ansatz.backbone == "none" else optimizer
        lattice = Lattice(target.shape or shots.axes.shape[1])
        super().__init__(lattice, ansatz, optimizer, observables, None, seed, lr_scheduler)
        self.target, self._content, total = target, digest(list(shots)), int(shots.counts.sum())
        self._n_axes = np.sum([(shots.axes == axis).any(0) for axis in range(3)], 0)
        rng, size = generator(self.seed, Stream.START, 2), min(total // _HELD_OUT, _MOST_HELD_OUT)
        places = np.searchsorted(shots.counts.cumsum(), rng.choice(total, size, False), "right")
        held = np.bincount(places, minlength=len(shots.counts))
        # In a tuple, to stay out of the checkpoint.
        self._shots = tuple(ShotSet(shots._replace(counts=c)) for c in (shots.counts - held, held))
        self._best: dict[str, Any] = {}

    @classmethod
    def is_selected(cls, settings: Mapping[str, Any]) -> bool:
        return isinstance(target := settings.get("target"), dict) and target.get("kind") == "shots"

    @property
    def shots(self) -> list[ShotSet]:
        """Those for training and those held out, on this module's device."""
        return [shots.to(self.psi.device) for shots in self._shots]

    def problem(self) -> dict[str, Any]:
        target = without_path(self.target)
        return {"target": target, "target_content": self._content, "held_out_seed": self.seed}

    @classmethod
    def saved_problem(cls, header: dict[str, Any]) -> dict[str, Any]:
        reading: dict[str, Any] = {name: header.get(f"target_{name}") for name in SHOT_SETTINGS}
        return {"target": Target(**header["target"], path=header["target_path"], **reading)}

    def start_finder(self) -> LikelihoodFinder:
        (training, held_out), order = self.shots, self.space.order
        return LikelihoodFinder(self.ansatz, self.lattice, order, training, held_out, self.seed)

    def source(self, psi: Wavefunction, training: bool) -> ShotSet:
        return self.shots[0]

    def exact_sum(self, training: bool) -> ShotSet | None:
        return None if training else self.shots[1]

    def local_values(self, psi: Wavefunction, x: Tensor) -> Tensor:
        return chances.log_chances(psi, x)

    def residuals(self, psi: Wavefunction, batch: Batch) -> Residuals:
        with self.runner.phase("likelihood"):
            logs, x, factors = self.runner.run(
                psi, lambda psi: chances.network_log_chances(psi, batch.x, batch.weights)
            )
        self.moments.reset()
        self.moments.update(logs, batch.weights, batch.counts)
        metrics = self.metrics()
        weights = torch.ones_like(factors.real) / metrics["n_samples"]
        return Residuals(x, weights, -factors.conj(), -metrics[self.metric], metrics)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.trainer.should_stop |= self._has_stopped(self.steps, self._best)

    def on_train_start(self) -> None:
        if not self._best:
            self._keep_if_best()
        super().on_train_start()

    def finish_step(self, step_seconds: float, run_seconds: float) -> dict[str, float]:
        """Stop once the held-out shots gain no more, and go back to the weights they liked best."""
        metrics = super().finish_step(step_seconds, run_seconds)
        is_last = self.trainer.should_stop or self.trainer.global_step == self.trainer.max_steps
        if is_last or self.steps % _CHECK_STEPS == 0:
            self._keep_if_best()
            self.trainer.should_stop |= self._has_stopped(self.steps, self._best)
            if is_last or self.trainer.should_stop:
                self.psi.load_state_dict(self._best["weights"])
                log.info(f"the held-out shots are likeliest at step {self._best['step']}.")
        return metrics

    def is_trained(self, checkpoint: Checkpoint, max_steps: int) -> bool:
        has_stopped = self._has_stopped(checkpoint["antn"]["steps"], checkpoint["best"])
        return has_stopped or super().is_trained(checkpoint, max_steps)

    def more_results(self, data: Any) -> dict[str, Any]:
        """Compare the shots with ones that the state itself gives in the same bases."""
        (training, held_out), key = self.shots, (self.seed, Stream.TEST)
        rows = draw(training, key, range(min(training.n_shots, _MOST_HELD_OUT)))

        def measure(psi: Wavefunction) -> Tensor:
            axes = chances.axes_of(rows)
            own = chances.as_rows(axes, chances.draw_outcomes(psi, axes, (*key, 1)))
            return torch.stack([chances.log_chances(psi, shots) for shots in (rows, own)])

        with self.runner.phase("goodness of fit"):
            seen, expected = self.runner.run(self.psi, measure)
        # The fit flatters the training shots by as much as it wrongs those held out.
        metrics = self.metrics()
        found, error = metrics[self.metric], metrics[f"{self.metric}_error"]
        spread = float((expected - seen / 2).std()) / math.sqrt(len(rows))
        return {
            "training_log_likelihood": float(seen.mean()),
            "misfit": float((expected - seen / 2).mean()) - found / 2,
            "misfit_error": math.hypot(spread, error / 2),
            "n_shots": training.n_shots + held_out.n_shots,
            "best_step": self._best.get("step", 0),
        } | super().more_results(data)

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        found = list(self._of_the_bases())
        if not result["best_step"]:  # or the network has made up for a small bond
            found += self.start.summary.get("warnings", [])
        if (agreement := result.get("agreement", 1)) < _LEAST_AGREEMENT:
            found.append(
                f"Two fits from different starts have a fidelity of only {agreement:.2f}, so these "
                "shots do not fix the state or its phases. Measure more shots, in random bases."
            )
        flattery = max(result["training_log_likelihood"] - result[self.metric], 0)
        if result["misfit"] > 4 * result["misfit_error"] + flattery / 4 + _LEAST_MISFIT:
            found.append(
                "No pure state of this ansatz fits the shots: their log likelihood is "
                f"{result['misfit']:.2g} below that of the state's own. The source is mixed, its "
                "readout is noisy, or ansatz.bond_dim is too small. Treat the state as a rough "
                "guide, and take observables from the shots themselves."
            )
        is_rising = result["best_step"] == self.steps > 0
        return (
            found
            + ["The held-out shots were still getting likelier. Raise trainer.max_steps to go on."]
            * is_rising
        )

    @classmethod
    def result_lines(cls, result: Mapping[str, Any]) -> list[tuple[str, str]]:
        def text(key: str) -> str:
            return with_error(result[key], result[f"{key}_error"])

        lines = [(cls.metric, f"{text(cls.metric)}   on {result['n_samples']:,} held-out shots")]
        if "start_bond_dim" in result:
            bond = f"   at bond {result['start_bond_dim']}"
            lines.append(("the MPS alone", with_error(result["start_log_likelihood"]) + bond))
        return [*lines, ("misfit", text("misfit"))]

    def write_files(self, folder: Path) -> None:
        if self.ansatz.start == "target":
            save_mps(folder / "mps.npz", right_canonical(self.antn.mps_part()), self.space.order)

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = self._best
        checkpoint["antn"] |= {
            "target_path": absolute_path(self.target.path),
            "target_bases_path": absolute_path(self.target.bases_path),
            "target_bit_order": self.target.bit_order,
        }

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self._best = checkpoint["best"]

    def adopt(self, checkpoint: Checkpoint) -> None:
        super().adopt(checkpoint)
        header, self._best = checkpoint["antn"], checkpoint["best"]
        if header["target_content"] == self._content and header["held_out_seed"] != self.seed:
            raise InputError(
                "another seed would hold out shots that this state has learnt. Use the seed "
                f"{header['held_out_seed']}, or another file of shots."
            )

    def _has_stopped(self, steps: int, best: Mapping[str, Any]) -> bool:
        waited = steps - best.get("step", steps)
        return self.ansatz.backbone == "none" or waited >= _PATIENCE * _CHECK_STEPS

    @torch.no_grad()
    def _keep_if_best(self) -> None:
        shots = self.shots[1]
        with self.runner.phase("held-out shots"):
            logs = self.runner.run(self.psi, lambda psi: self.local_values(psi, shots.rows))
        value = float(shots.counts @ logs) / shots.n_shots
        if ranks.largest(value > self._best.get("value", -math.inf), self.device):
            weights = {name: tensor.clone() for name, tensor in self.psi.state_dict().items()}
            self._best = {"value": value, "step": self.steps, "weights": weights}

    def _of_the_bases(self) -> Iterator[str]:
        if fixed := np.flatnonzero(self._n_axes == 1).tolist():
            yield (
                f"The bases cannot fix the phases: {len(fixed)} of the qubits, from qubit "
                f"{fixed[0]} on, are measured along one axis only. Only observables along that "
                "axis have a meaning. Add shots along the other axes."
            )
        elif self._n_axes.max() == 2 and not self.ansatz.real:
            yield (
                "The bases cannot fix the sign of the phases: no qubit is measured along all three "
                "axes, so a mirror image of the state fits as well. Add such shots, or set "
                "ansatz.real if the state is known to be real."
            )


def _read(target: Target) -> Shots:
    if target.kind != "shots" or target.path is None:
        raise InputError(
            "tomography needs target.kind = shots and a file. Use --config conf/tomography.yaml "
            "--model.target.path=shots.csv."
        )
    shots = read_shots(target.path, target.bases_path, target.bit_order)
    target.require_size(shots.axes.shape[1])
    if (total := shots.counts.sum()) < _FEWEST_SHOTS:
        raise InputError(
            f"{target.path} holds {total} shots, too few to hold some out. Give at least "
            f"{_FEWEST_SHOTS}."
        )
    return shots


def _suited(ansatz: Ansatz, optimizer: Optimizer, axes: np.ndarray, counts: np.ndarray) -> Ansatz:
    """Refuse what shots cannot train, and settle backbone = auto."""
    for is_used, name in (
        (not ansatz.symmetry.is_trivial, "ansatz.symmetry"),
        (ansatz.total_sz not in (None, "auto"), "ansatz.total_sz"),
        (ansatz.even_parity or ansatz.odd_parity, "parity checks"),
        (optimizer.name == "sr", "optimizer.name = sr"),
        (optimizer.clip, "optimizer.clip"),
    ):
        if is_used:
            raise InputError(f"tomography does not take {name}. Leave it out.")
    ansatz = dataclasses.replace(ansatz, total_sz=None, start=ansatz.start or "target")
    if ansatz.backbone == "auto":
        rotated = np.count_nonzero(axes, axis=1)
        is_cheap = rotated.max() <= chances.MOST_ROTATED and (
            2 ** axes.shape[1] <= _CHEAP_BASIS
            or np.average(2**rotated, weights=counts) <= _CHEAP_SHOT
        )
        ansatz = dataclasses.replace(ansatz, backbone="transformer" if is_cheap else "none")
        if not is_cheap:
            log.info("the bases rotate too many qubits for a network, so the MPS is fitted alone.")
    if ansatz.backbone != "none":
        chances.require_few_rotated(axes, "Set ansatz.backbone to none: an MPS takes any basis.")
        has_heads = ansatz.backbone == "transformer" or ansatz.n_heads != ANSATZ.n_heads
        return ansatz if has_heads else dataclasses.replace(ansatz, n_heads=Ansatz.n_heads)
    if ansatz.start != "target":
        raise InputError("without a network, the start is the whole fit. Leave ansatz.start out.")
    kept = {name: getattr(ansatz, name) for name in ("bond_dim", "order", "real", "start")}
    return Ansatz("none", total_sz=None, **kept)
