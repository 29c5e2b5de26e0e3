"""One bar for a whole run, which also moves inside a long step."""

import math
import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from antn_lightning.progress import log, progress_bar

# Where each phase begins within a step, and its usual share of the step.
_PHASES = {
    "sampling": (0.0, 0.03),
    "local values": (0.03, 0.92),
    "overlap": (0.03, 0.3),
    "gradient": (0.95, 0.05),
}
_DELAY_SECONDS = 0.5
_LONG_STEP_SECONDS = 1.0
_FORECAST_AFTER_SECONDS = 10.0
_SLOW_RUN_SECONDS = 4 * 3600
_SLOW_MEASUREMENT_SECONDS = 600


class ProgressBar(Callback):
    """Show the objective's headline number, and the time left."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._latest, self._phase, self._forecast_given = "", "", False
        self._test_batch, self._test_batches, self._test_seconds = 0, 0, math.inf
        self._deadline: Any = None  # a callback that ends the fit on time
        self._step_began = math.inf  # work may report its progress before the first step

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._trainer = trainer

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._first, self._began = trainer.global_step, time.monotonic()
        self._step_began = self._began
        self._plain_steps = pl_module.optimizer_settings.plain_steps
        self._images, self._forecast_given = pl_module.psi.n_images, False
        timed = (c for c in trainer.callbacks if hasattr(c, "fraction_done"))  # type: ignore[attr-defined]
        self._deadline = next(timed, None)
        total = self._work(trainer.max_steps) if trainer.max_steps > 0 else None
        self._open("training", total or (1 if self._deadline else None))

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        self._latest = pl_module.progress_text(outputs)
        self._step_began, done = time.monotonic(), self._work(trainer.global_step)
        self._show(done, "")
        if trainer.global_step == self._plain_steps:  # The symmetry's cost was only a guess.
            self.on_train_start(trainer, pl_module)
        elif self._step_began - self._began > _FORECAST_AFTER_SECONDS:
            self._forecast((self._step_began - self._began) / done)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, index: int, *_: Any
    ) -> None:
        self._test_batch = index

    def on_test_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._test_batch, self._phase = 0, ""
        self._began, self._forecast_given = time.monotonic(), False
        self._test_seconds = getattr(trainer.datamodule, "test_seconds", math.inf)  # type: ignore[attr-defined]
        self._test_batches = sum(map(int, trainer.num_test_batches))
        self._open("measuring", self._test_batches)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    on_test_end = on_exception = on_train_end

    def _open(self, description: str, total: int | None) -> None:
        self.on_train_end()
        self._bar = progress_bar(description, total, "step", delay=_DELAY_SECONDS)
        known = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left" if total else "{elapsed}"
        self._bar.bar_format = "{desc} " + known + "{postfix}"

    def on_progress(self, phase: str, done: float) -> None:
        if self._trainer.validating or self._trainer.sanity_checking:
            self._show(0, f"validating {done:.0%}")
            return
        now, changed = time.monotonic(), phase != self._phase
        if changed:
            self._phase, self._phase_began = phase, now
        start, share = _PHASES.get(phase, (0, 1))
        # When the main phase will end, at its pace so far. Sampling before it can be slow too.
        is_main = share > 0.5 and phase in _PHASES and done > 0
        end = self._phase_began + (now - self._phase_began) / done if is_main else None
        if not self._trainer.training:
            if phase not in _PHASES and changed:
                self._open(phase, 1)
            position = start + share * done
            if phase in _PHASES:
                by_time = self._test_batches * (now - self._began) / self._test_seconds
                position = max(self._test_batch + position, by_time)
            self._show(position, "")
            if end is not None and now - self._began > _FORECAST_AFTER_SECONDS:
                batch_seconds = (end - self._began) / (self._test_batch + 1)
                self._forecast_measurement(now - self._began, batch_seconds)
        elif now - self._step_began > _LONG_STEP_SECONDS:
            step = self._trainer.global_step
            work = self._work(step) + self._cost(step) * (start + share * done)
            self._show(work, f"{phase} {done:.0%}")
            if end is not None and now - self._phase_began > _FORECAST_AFTER_SECONDS:
                self._forecast((end - self._step_began) / (start + share) / self._cost(step))

    def _work(self, stop: int) -> int:
        """Return the passes of the network up to this step: one for each image under the group."""
        plain = max(min(self._plain_steps, stop) - self._first, 0)
        return plain + self._images * (stop - self._first - plain)

    def _cost(self, step: int) -> int:
        return self._work(step + 1) - self._work(step)

    def _show(self, position: float, detail: str) -> None:
        if self._bar is None:
            return
        if not self._trainer.testing:
            if self._deadline:  # Whichever comes first ends the fit: it, or the last step.
                by_steps = position if self._trainer.max_steps > 0 else 0
                position = max(by_steps, self._bar.total * self._deadline.progress())
            last = f"/{self._trainer.max_steps}" if self._trainer.max_steps > 0 else ""
            parts = (f"step {self._trainer.global_step}{last}", self._latest, detail)
            self._bar.set_postfix_str(", ".join(filter(None, parts)), refresh=False)
        self._bar.update(max(min(position, self._bar.total or position) - self._bar.n, 0))

    def _forecast(self, pass_seconds: float) -> None:
        trainer = self._trainer
        if self._forecast_given or trainer.max_steps <= 0 or self._deadline:
            return
        self._forecast_given = True
        seconds = pass_seconds * (self._work(trainer.max_steps) - self._work(trainer.global_step))
        now, last = self._cost(trainer.global_step), self._cost(trainer.max_steps - 1)
        step = duration(pass_seconds * now)
        if last > now:
            step += f" now and {duration(pass_seconds * last)} with the symmetry"
        log.info(f"a step takes about {step}, so {duration(seconds)} remain.")
        if seconds > _SLOW_RUN_SECONDS and trainer.strategy.root_device.type == "cpu":
            log.warning(
                "that is long because this is a CPU. Use a GPU, or try conf/vmc_4x4.yaml or a "
                "smaller --data.batch_size and --trainer.max_steps. Ctrl-C saves the run."
            )

    def _forecast_measurement(self, elapsed: float, batch_seconds: float) -> None:
        if self._forecast_given or self._test_seconds < math.inf:
            return
        self._forecast_given = True
        seconds = batch_seconds * self._test_batches - elapsed
        if seconds > _SLOW_MEASUREMENT_SECONDS:
            log.info(
                f"measuring the energy takes about {duration(seconds)} more. For a wider error "
                "bar sooner, stop and run it again with a smaller --data.test_size."
            )


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.3g} seconds" if seconds >= 10 else f"{seconds:.2g} seconds"
