"""What the two objectives share: the start, the optimiser step and the checkpoint."""

import dataclasses
import json
import math
import os
import time
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from antn_lightning.ansatz.masks import Mask
from antn_lightning.ansatz.settings import Ansatz, build_wavefunction
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError, RunError
from antn_lightning.estimators.sampling import Stream, draw, generator, share
from antn_lightning.estimators.sectors import eigenvalue_labels
from antn_lightning.estimators.survey import Survey
from antn_lightning.limits import require_count, require_memory
from antn_lightning.physics.lattice import Lattice
from antn_lightning.progress import log, tracked
from antn_lightning.training import ranks
from antn_lightning.training.checkpoint import (
    FORMAT_VERSION,
    Checkpoint,
    differences,
    require_known_format,
)
from antn_lightning.training.guard import Guard
from antn_lightning.training.machine import prepare_process
from antn_lightning.training.optimizer import Optimizer
from antn_lightning.training.spring import Spring
from antn_lightning.training.starts import simple_start

MAX_SKIPPED_STEPS = 10


class Residuals(NamedTuple):
    """The gradient is 2 Re sum_k weights[k] conj(values[k]) grad log psi(x[k]), over all ranks."""

    x: Tensor
    weights: Tensor
    values: Tensor
    figures: dict[str, float]


class SavedState(NamedTuple):
    """A state that is about to be measured under another symmetry. It is no submodule."""

    psi: Wavefunction


class Objective(LightningModule, ABC):
    """A wavefunction and something to minimise.

    Attributes:
        psi: The wavefunction.
        result: The final measurement, once `Trainer.test` has run.
        lr_factor: What a schedule multiplies the learning rate by.
        facts: What was found out before the first step. They go into result.json.
    """

    columns: tuple[str, ...]

    def __init__(
        self,
        lattice: Lattice,
        ansatz: Ansatz,
        optimizer: Optimizer,
        sublattice: np.ndarray | None,
        mask: Mask | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.lattice, self.ansatz, self.optimizer_settings = lattice, ansatz, optimizer
        self.sublattice, self.own_mask, self.seed = sublattice, mask is not None, seed
        self.psi = build_wavefunction(ansatz, lattice, sublattice, mask, seed)
        optimizer.freeze(self.psi)
        self.guard = Guard(self.psi.network)
        self.lr_factor, self.steps, self.elapsed = 1.0, 0, 0.0
        self.has_start = self.has_sector = False
        self.test_stream, self.test_size = Stream.TEST, 0
        self.saved: SavedState | None = None
        self.facts: dict[str, Any] = {}
        self.result: dict[str, Any] = {}
        self._skipped = 0
        self._clock = self._step_began = time.monotonic()
        self._start = simple_start(ansatz, self.psi.network.order, seed)

    @abstractmethod
    def problem(self) -> dict[str, Any]:
        """Return the `objective` and what defines it, as primitives."""

    @abstractmethod
    def make_start(self) -> list[np.ndarray]:
        """Return the first MPS, where the problem determines it."""

    @abstractmethod
    def find_sector(self) -> list[complex]:
        """Return the eigenvalue of each of the symmetry's generators, and last the flip's."""

    @abstractmethod
    def residuals(self, batch: Tensor) -> Residuals:
        """Evaluate this rank's batch."""

    def find_facts(self) -> None:
        """Add to `facts`. Runs once for each run, on the first rank."""

    def draw(self, key: tuple[int, ...], rows: range) -> Tensor:
        """Return this rank's share of these samples, from the weights as they are now."""
        self._step_began = time.monotonic()  # not in an epoch hook, which a resume may skip
        is_plain = key[0] == Stream.TRAIN and self.steps < self.optimizer_settings.plain_steps
        self.psi.use_group(not is_plain)  # until the end of the step
        own = share(len(rows), ranks.rank(), ranks.count())
        with self.guard.phase("sampling"):
            return self.guard(lambda: self._sample((self.seed, *key), rows[own.start : own.stop]))

    def _sample(self, key: tuple[int, ...], rows: range) -> Tensor:
        return draw(self.psi, key, rows)

    def survey(self, *key: int) -> Survey:
        return Survey((self.seed, *key), ranks.rank(), ranks.count(), self.guard)

    def check_batch_size(self, batch_size: int) -> None:
        """Refuse a batch that cannot fit, before any work."""
        n, way_out = self.lattice.n_sites, "Lower data.batch_size."
        require_memory(
            batch_size * (4 * n + 128) / ranks.count(), f"a batch of {batch_size:,}", way_out
        )
        if self.optimizer_settings.name == "sr":
            rows = self.psi.network.parts * min(batch_size, 2**n)
            what = f"the natural gradient of {batch_size:,} samples"
            require_memory(20 * rows**2, what, way_out)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer_settings.build(self.psi)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"trainer.precision = {self.trainer.precision} is too coarse for ratios of "
                "amplitudes. Use 32 or 64."
            )
        if self.trainer.precision == "64-true":
            self.psi.double()  # Lightning would do it only after rounding a checkpoint's weights
        prepare_process()
        self._clock = time.monotonic()

    def on_fit_start(self) -> None:
        ranks.require_same(self.seed, self.device, "the ranks have different seeds. Give a number.")
        self.prepare()

    def on_test_start(self) -> None:
        self.prepare()

    def prepare(self) -> None:
        """Set the first MPS and the symmetry sector, unless a checkpoint has."""
        if self.has_start and self.has_sector:
            return

        def work() -> tuple[list[np.ndarray] | None, list[complex], dict[str, Any]]:
            self.find_facts()
            start = None if self.has_start else self._start or self.make_start()
            return start, [] if self.ansatz.symmetry.is_trivial else self.find_sector(), self.facts

        start, eigenvalues, self.facts = ranks.on_first_rank(work)
        if start is not None:
            # A product start is uniform in the network's basis, so the sign rule gives it signs.
            (self.psi.network if self.ansatz.start == "product" else self.psi).set_mps(start)
        symmetry = self.ansatz.symmetry
        if eigenvalues:
            self.facts["sector"] = eigenvalue_labels(eigenvalues)
            log.info(f"symmetry sector: [{', '.join(self.facts['sector'])}]")
            apart = symmetry.has_flip and not symmetry.average_flip
            group = symmetry.build_group(self.lattice, with_flip=not apart)
            character = group.character(eigenvalues[:-1] if apart else eigenvalues)
            self.psi.set_sector(character, apart and eigenvalues[-1].real < 0)
        self.has_start, self.has_sector = True, True
        self.facts.setdefault("needs_noise", start is not None)

    def on_train_start(self) -> None:
        ranks.require_same(
            self.global_step,
            self.device,
            "the ranks found different checkpoints. Put the run folder where every node sees it.",
        )
        if self.ansatz.backbone == "none" and self.ansatz.bond_dim > 1:
            log.warning(
                "with backbone = none, training leaves the canonical form, and the state is then "
                "richer than an MPS of this bond. For an MPS baseline use dmrg, or max_steps = 0."
            )
        if self.facts.pop("needs_noise", False):
            rng = generator(self.seed, Stream.START, 1)
            for name, parameter in self.psi.named_parameters():
                if name.endswith("mps.weight"):
                    noise = torch.from_numpy(rng.standard_normal(parameter.shape)).to(parameter)
                    parameter.data += self.ansatz.start_noise * noise / math.sqrt(len(parameter))

    def training_step(self, batch: Tensor) -> dict[str, Any]:
        wrapper: Any = self.optimizers()
        rate = self.optimizer_settings.schedule(wrapper.optimizer, self.global_step, self.lr_factor)
        residuals = self.residuals(batch)
        sound = not ranks.largest(not residuals.values.isfinite().all(), self.device)
        norm = self.compute_gradient(residuals, wrapper.optimizer) if sound else math.nan
        # Adam keeps the square of the gradient, so that must be finite too.
        skipped = not norm * norm < torch.finfo(self.psi.network.anchor.dtype).max
        self._note_skip(skipped)
        wrapper.step()
        self.psi.zero_grad()
        self.psi.use_group(True)
        self.steps, now = self.global_step, time.monotonic()
        self.elapsed, self._clock = self.elapsed + now - self._clock, now
        figures = residuals.figures | {
            "gradient_norm": norm,
            "learning_rate": rate,
            "skipped": int(skipped),
            "step_seconds": now - self._step_began,
            "elapsed_seconds": self.elapsed,
        }
        self.log_dict({name: float(value) for name, value in figures.items()}, batch_size=1)
        return {"step": self.steps} | figures  # Lightning would want a tensor under "loss"

    def compute_gradient(self, residuals: Residuals, optimizer: torch.optim.Optimizer) -> float:
        """Leave the gradient, or the natural one, in the parameters, and return its norm."""
        x, weights, values, _ = residuals
        if self.optimizer_settings.clip is not None:
            values = _clipped(values, weights, self.optimizer_settings.clip)

        def accumulate() -> None:
            self.psi.zero_grad()
            evaluate, at_once = self.psi.passes(len(x))
            for start in tracked(range(0, len(x), at_once)):
                part = slice(start, start + at_once)
                log_psi = evaluate(x[part])
                log_psi.backward((2 * weights[part] * values[part]).to(log_psi.dtype))

        with self.guard.phase("gradient"):
            if isinstance(optimizer, Spring):
                self.psi.zero_grad()
                x, weights, values = map(ranks.gather_rows, (x, weights, values))
                optimizer.find_direction(self.psi, x, weights, values, self.guard)
            else:
                self.guard(accumulate)
        parameters = [p for p in self.psi.parameters() if p.requires_grad]
        ranks.sum_gradients(parameters)
        return float(
            torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        )

    def _note_skip(self, skipped: bool) -> None:
        self._skipped = self._skipped + 1 if skipped else 0
        if not skipped:
            return
        self.psi.zero_grad()  # the optimiser then leaves the weights and its own state alone
        log.warning(f"step {self.global_step + 1} was skipped: its loss or gradient is not finite.")
        if self._skipped >= MAX_SKIPPED_STEPS:
            raise RunError(
                f"{MAX_SKIPPED_STEPS} steps in a row were not finite. The last checkpoint is "
                "intact. Lower optimizer.lr, or use --trainer.precision=64."
            )

    def describe(self) -> dict[str, Any]:
        """Return the start of result.json."""
        return {
            "format_version": FORMAT_VERSION,
            "n_sites": self.lattice.n_sites,
            "n_parameters": sum(parameter.numel() for parameter in self.psi.parameters()),
            "steps": self.steps,
            "training_seconds": self.elapsed,
            "seed": self.seed,
            **self.identity(),
            **{key: value for key, value in self.facts.items() if key != "needs_noise"},
        }

    def identity(self) -> dict[str, Any]:
        """Return what must stay the same for a run to be continued."""
        ansatz = dataclasses.asdict(self.ansatz)
        ansatz |= {"n_layers": self.ansatz.depth, "width": self.ansatz.channels or None}
        if self.ansatz.start_path is not None:
            ansatz["start_path"] = os.path.basename(self.ansatz.start_path)
        identity = self.problem() | {
            "lattice": dataclasses.asdict(self.lattice),
            "ansatz": ansatz,
            "own_mask": self.own_mask,
        }
        return json.loads(json.dumps(identity))

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint["antn"] = self.identity() | {
            "format_version": FORMAT_VERSION,
            "sublattice": None if self.sublattice is None else self.sublattice.tolist(),
            "seed": self.seed,
            "optimizer": dataclasses.asdict(self.optimizer_settings),
            "elapsed": self.elapsed,
            "facts": dict(self.facts),
        }

    def require_own(self, checkpoint: Checkpoint) -> None:
        """Refuse a checkpoint of another problem or ansatz."""
        require_known_format(checkpoint["antn"]["format_version"], "the checkpoint")
        changed = differences(checkpoint["antn"], self.identity()) or differences(
            {key: tuple(value.shape) for key, value in checkpoint["state_dict"].items()},
            {key: tuple(value.shape) for key, value in self.state_dict().items()},
        )
        if changed:
            raise InputError(
                f"the checkpoint belongs to another run: {'; '.join(changed[:8])}. To start from "
                "its weights, use transfer.source."
            )

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.require_own(checkpoint)
        header = checkpoint["antn"]
        if header["optimizer"]["name"] != self.optimizer_settings.name:
            checkpoint["optimizer_states"] = []
        self.facts, self.elapsed = dict(header["facts"]), header["elapsed"]
        self.steps = checkpoint["global_step"]
        self.has_start = self.has_sector = True


def resolve_seed(seed: int | None) -> int:
    """Return the given seed, or that of `seed_everything`, or 0. All ranks agree on it."""
    seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
    require_count("seed", seed, 0, 2**32 - 1)
    return seed


def _clipped(values: Tensor, weights: Tensor, limit: float) -> Tensor:
    """Shrink the outliers among the residuals, and keep their mean."""
    bound = limit * ranks.total(weights @ values.abs())
    excess = values * (1 - bound / values.abs().clamp_min(1e-300)).clamp_min(0)
    return values - excess + ranks.total((weights * excess).sum())
