"""The objective of conf/auto.yaml: the lowest energy that a wall time allows."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.guided import FEWEST_TRIES, GuidedState
from antn_lightning.errors import InputError
from antn_lightning.estimators.sampling import Stream
from antn_lightning.estimators.sectors import eigenvalue_labels
from antn_lightning.formats.checkpoint import Checkpoint, differences, header_of
from antn_lightning.progress import log, shown
from antn_lightning.training import diagnosis
from antn_lightning.training.auto import polish, symmetry
from antn_lightning.training.auto.descent import Descent
from antn_lightning.training.auto.plan import LEAST_SAMPLES, MOST_ELEMENTS, charge_label
from antn_lightning.training.auto.race import Entry, Race
from antn_lightning.training.auto.started import AUTO, StartedVMC
from antn_lightning.training.identity import identity_of, primitives
from antn_lightning.training.trainer import ranks
from antn_lightning.training.vmc import VMC

__all__ = ["AUTO", "AutoVMC"]

_TRAINING_SHARE, _SURVEY_SHARE = 0.87, 0.015  # of the budget. The measurement gets the rest.
_RATES = (40, 100), (1, 0.1)  # the percentage of the training's time, and the rate's factor there
# The projection starts here, if it leaves time for this many steps. Otherwise it comes last.
_PLAIN_PERCENT, _PROJECTED_STEPS = 35, 200
_ROUNDS = 300  # without trainer.max_steps
_OVERHEAD = 3  # The most that a step takes, in units of its local energies.


class AutoVMC(StartedVMC):
    # Where a lattice network wins the race, one step of the Trainer is a round: as many steps of
    # `Descent` as fill its share of the time. The Trainer's own optimiser then stays idle.
    __doc__ = StartedVMC.__doc__

    may_race = True
    _started: Any
    _descent: Descent | None = None
    _saved_descent: dict[str, Any] | None = None
    _stage, _last_round = "plain", 0  # the stages are plain, projected and trained

    @property
    def is_guided(self) -> bool:
        return isinstance(self.psi, GuidedState)

    def training_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Any]:
        if (descent := self._descent) is None:
            return super().training_step(batch, batch_idx)
        began = self.budget.spent
        seconds = self._training_left / max(self.trainer.max_steps - self.steps, 1)
        self.moments.reset()
        with self.runner.timed_phase("round", seconds):
            while True:
                descent.step(float(np.interp(self._percent_done(), *_RATES)))
                if ranks.largest(self.budget.spent - began > seconds, self.device):
                    break
        self.rates.rate, metrics = descent.rate, self.metrics()
        self._log(metrics | {"loss": metrics["energy"]})
        return {"loss": torch.tensor(metrics["energy"], device=self.device), **metrics}

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if not self.is_guided:
            super().backward(loss, *args, **kwargs)

    def finish_step(self, step_seconds: float, run_seconds: float) -> dict[str, float]:
        if (descent := self._descent) is None:
            return super().finish_step(step_seconds, run_seconds)
        self.start.summary["plan"]["optimizer_steps"] = descent.steps
        self.trainer.should_stop |= bool(ranks.largest(self._training_left <= 0, self.device))
        if self.trainer.should_stop or self.trainer.global_step == self.trainer.max_steps:
            descent.psi.tries = max(descent.psi.tries, 2 * FEWEST_TRIES)
            self._project(LEAST_SAMPLES, (1 - _TRAINING_SHARE) * self.budget.seconds)
            self._stage = "trained"
        elif self._stage == "plain" and self._percent_done() >= _PLAIN_PERCENT:
            self._project(_PROJECTED_STEPS * descent.batch_size, self._training_left)
            self._stage = "projected"
        return VMC.finish_step(self, step_seconds, run_seconds)

    def prepare(self) -> None:
        """Race DMRG against a lattice network, and then make the winner's plan."""
        if self.start.has_mps:
            return
        planner, trial, probe_seconds = self.planner(), None, 0.0
        if self.may_race and self.trainer.state.fn == "fit" and self.trainer.max_steps != 0:
            trial, probe_seconds = self._race(Race(planner, self.psi, self.runner, self.dmrg_path))
        if not self.is_guided:
            self._start_from_dmrg(planner, probe_seconds)
        if trial is not None:
            self.start.summary["plan"]["race"] = trial

    def configure_optimizers(self) -> Any:
        psi, self.psi = self.psi, self._started if self.is_guided else self.psi
        try:
            return super().configure_optimizers()
        finally:
            self.psi = psi

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if isinstance(self.psi, GuidedState) and self.trainer.state.fn == "fit":
            self.trainer.should_stop = self._stage == "trained"
            if self._descent is None:
                batch_size = self.start.summary["plan"]["batch_size"]
                self._use(Descent(self.psi, self.operator, batch_size, self.seed, self.runner))
            if self.trainer.max_steps != 0:
                self._last_round = self._last_round or self.steps + self._count_rounds()
                self.trainer.fit_loop.epoch_loop.max_steps = self._last_round

    def on_train_start(self) -> None:
        if not self.is_guided:
            super().on_train_start()

    def more_results(self, data: Any) -> dict[str, Any]:
        if not self.is_guided:
            return super().more_results(data)
        count = sum(weight.numel() for weight in self.psi.network.parameters())
        return VMC.more_results(self, data) | self.times() | {"n_parameters": count}

    def warnings(self, result: Mapping[str, Any]) -> list[str]:
        if not self.is_guided:
            return super().warnings(result)
        rose = diagnosis.lost_ground(result, self.operator.trace_mean)
        return [*super().warnings(result), *rose, *diagnosis.uneven_weights(self.moments)]

    def can_continue(self, checkpoint: Checkpoint) -> bool:
        """A lattice network goes on training under a longer budget."""
        return "guided" in checkpoint["antn"] or super().can_continue(checkpoint)

    def state_header(self) -> dict[str, Any]:
        if not isinstance(self.psi, GuidedState):
            return super().state_header()
        progress = {"stage": self._stage, "last": self._last_round}
        return {"guided": self.psi.settings(), "rounds": progress}

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.is_guided:
            checkpoint["descent"] = (
                self._descent.state_dict() if self._descent else self._saved_descent
            )

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        header = header_of(checkpoint)
        if "guided" not in header or differences(header, identity_of(self)):
            return super().on_load_checkpoint(checkpoint)
        self._stage, self._last_round = (header["rounds"][k] for k in ("stage", "last"))
        if self.budget.seconds > header["budget"]["seconds"]:
            self._stage, self._last_round = "plain", 0
        psi = GuidedState.from_settings(header["guided"], self.lattice)
        self._replace_state(psi.to(self.psi.device, self.psi.dtype))
        self._descent, self._saved_descent = None, checkpoint.get("descent")
        self.budget.count_earlier(header["budget"]["spent"])
        return VMC.on_load_checkpoint(self, checkpoint)

    def adopt(self, checkpoint: Checkpoint) -> None:
        if "guided" in checkpoint["antn"] and self.ansatz.backbone == "none":
            raise InputError("this state is a lattice network, with no MPS. Drop backbone = none.")
        super().adopt(checkpoint)

    @property
    def _training_left(self) -> float:
        return self.budget.left - (1 - _TRAINING_SHARE) * self.budget.seconds

    def _count_rounds(self) -> int:
        """Return trainer.max_steps, or fewer if a round would not hold a step."""
        plan, wanted = self.start.summary["plan"], self.trainer.max_steps
        step_seconds = _OVERHEAD * plan["sample_seconds"] * plan["batch_size"] / ranks.count()
        affordable = ranks.largest(int(self._training_left / step_seconds), self.device)
        return min(wanted if wanted > 0 else _ROUNDS, max(affordable, 1))

    def _percent_done(self) -> int:
        """Return the share of the training's time that has passed. All ranks agree on it."""
        done = 1 - self._training_left / (_TRAINING_SHARE * self.budget.seconds)
        return ranks.largest(int(100 * done), self.device)

    def _replace_state(self, psi: Any) -> None:
        if not self.is_guided:
            vars(self)["_started"] = self.psi  # for the idle optimiser, and in no state dict
        self.psi = psi

    def _use(self, descent: Descent) -> None:
        if self._saved_descent is not None:
            descent.load_state_dict(self._saved_descent)
        self._descent, self.update, descent.moments = descent, descent.update, self.moments

    def _race(self, race: Race) -> tuple[dict[str, Any] | None, float]:
        """Take the network if it wins. Return its trial, if it had one, and DMRG's seconds."""
        if trial := ranks.on_first_rank(race.earlier_loss):
            return trial, 0.0
        began, entry = time.monotonic(), ranks.on_first_rank(race.entry)
        seconds = time.monotonic() - began
        if entry is not None:
            descent = race.start(entry)
            trial = None if entry.is_needed else race.trial(descent, entry.probe)
            if trial is None or trial["network_wins"]:
                self._take(descent, entry)
        return trial, seconds

    def _take(self, descent: Descent, entry: Entry) -> None:
        """Make the network the state, and its plan that of the run."""
        self._replace_state(descent.psi)
        self._use(descent)
        design, probe = descent.psi.network.design, entry.probe
        plan = {
            "bond_dim": probe.bond,
            "charge": charge_label(probe.mps),
            "dmrg_seconds": probe.seconds,
            "lattice_network": {"width": design.width, "n_layers": design.depth},
            "batch_size": descent.batch_size,
            "group_size": 1,
            "sector": [],
            "sample_seconds": entry.sample_seconds,
        }
        log.info(
            f"plan: train a lattice network of {design.depth} layers of {design.width} channels, "
            f"with {plan['charge']}, on {descent.batch_size} samples a step; project it; measure"
        )
        summary = ranks.on_first_rank(self.start_finder().references) | {"plan": plan}
        summary |= {} if entry.is_needed else {"start_energy": probe.energy}
        summary["warnings"] = self.planner().sector_warnings(probe, " in a new folder")
        self.start.load_state_dict({"needs_noise": False, "summary": primitives(summary)})
        self.elapsed = 0.0  # the first round counts all the time before it

    def _project(self, wanted_samples: int, seconds: float) -> None:
        """Add the symmetries that gain, as long as these seconds afford this many samples."""
        psi, summary = self.psi, self.start.summary
        assert isinstance(psi, GuidedState) and self._descent is not None
        plan, is_even = summary["plan"], psi.network.design.is_even
        values = [complex(label) for label in plan["sector"]]
        own = symmetry.Projection(psi.generators, values, psi.n_images)
        more = polish.candidates(self.lattice, self.operator, is_even)
        more *= self.ansatz.symmetry.group == "auto"

        def choose() -> tuple[Any, ...]:
            key = self.seed, Stream.SECTOR, self.steps
            with shown("choosing the symmetry"):
                found = polish.survey(psi, self.operator, key, _SURVEY_SHARE * self.budget.seconds)
                each = found.sample_seconds / psi.n_images
                most = min(seconds * ranks.count() / each / wanted_samples, MOST_ELEMENTS)
                chosen = polish.best_projection(psi, found.batch, own, more, most)
            return chosen, found.energy, each, math.log(found.batch.weights.mean() * chosen.kept)

        chosen, energy, each, log_norm = ranks.on_first_rank(choose)
        psi.log_norm += log_norm
        self._descent.psi = psi.projected(chosen.generators, chosen.eigenvalues)
        self._replace_state(self._descent.psi)
        if psi.n_images == 1 < chosen.n_elements:
            summary |= {"unprojected_energy": energy.mean, "unprojected_energy_error": energy.error}
        plan |= {
            "group_size": chosen.n_elements,
            "sector": eigenvalue_labels(chosen.eigenvalues),
            "sample_seconds": each * chosen.n_elements,
        }
