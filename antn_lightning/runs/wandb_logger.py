"""Logging to Weights & Biases. No failure of W&B stops a run."""

import csv
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.loggers.logger import DummyLogger

from antn_lightning.formats.records import is_step
from antn_lightning.progress import is_first_rank, log
from antn_lightning.runs.folder import RunFolder
from antn_lightning.runs.wandb_files import last_step

# The metrics of every objective. Its own go into a section named after its headline number.
_SECTION_OF = dict.fromkeys(
    ("loss", "gradient_norm", "learning_rate", "skipped", "n_samples"), "optimisation"
) | dict.fromkeys(("step_seconds", "elapsed_seconds", "samples_per_second"), "speed")
# So that a lost connection holds no job.
_TIMEOUTS: dict[str, Any] = {"init_timeout": 30, "finish_timeout": 120}
HOW_TO_LOG_IN = "run `wandb login` or set WANDB_API_KEY"


@dataclass(frozen=True)
class Wandb:
    """Weights & Biases. The key comes from WANDB_API_KEY or `wandb login`, never from a config.

    Args:
        mode: auto follows W&B's own setting, and by default is online with a key, else offline.
        project: By default WANDB_PROJECT, or antn.
        entity: The user or team.
        group: Runs with the same group are shown together.
        name: By default the name of the run folder.
    """

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    name: str | None = None


class Dashboard(WandbLogger):
    """Lightning's logger, with the dashboard's sections and a fallback for every failure.

    The run starts when the Trainer first asks for it, and only on the first rank.
    """

    def __init__(
        self, settings: Wandb, folder: RunFolder, config: dict[str, Any], section: str
    ) -> None:
        super().__init__(save_dir=folder.path)
        self.settings, self.folder, self.config, self.section = settings, folder, config, section
        self._has_started = False
        self._run: Any = None  # None once W&B has failed
        self._unfinished: Any = None
        self._by_time: set[str] = set()  # the metrics whose axis is the time
        self._reached: int | None = None  # the last step in the files of earlier parts

    @property
    def name(self) -> str:
        """With `version`, the subfolder for a ModelCheckpoint: the run folder itself."""
        return ""

    version = name  # type: ignore[assignment]

    @property
    def experiment(self) -> Any:
        if not self._has_started:
            self._has_started = True
            self._connect()
        return DummyLogger().experiment if self._run is None else self._run

    def log_hyperparams(self, params: Any) -> None:
        with self._harmless():
            super().log_hyperparams(params)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = dict(metrics)
        if "step_seconds" in row:  # a step of training
            if "n_samples" in row:
                row["samples_per_second"] = row["n_samples"] / row["step_seconds"]
            row = {
                key if "/" in key else f"{_SECTION_OF.get(key, self.section)}/{key}": value
                for key, value in row.items()
            }
        elif self.section in row:  # the final measurement, which `summarise` sends
            return
        with self._harmless():
            super().log_metrics(row if step is None else row | {"step": step})

    def show_stage(self, stage: str, row: Mapping[str, float]) -> None:
        """Send an energy from between a budget's optimiser steps, such as that of a sweep."""
        if self._run is not None:
            with self._harmless():
                named = {f"stages/{key}": value for key, value in row.items() if key != "step"}
                for name in set(named) - self._by_time:
                    self._run.define_metric(name, step_metric="stages/elapsed_seconds")
                self._by_time |= set(named)
                self._run.log(named | {"stages/stage": stage})

    def catch_up(self) -> None:
        """Send the steps of metrics.csv that a killed run did not get into W&B's files."""
        if self._run is not None and self._reached is not None:
            with self._harmless():
                for row in csv.DictReader(self.folder.metrics.lines()):
                    if (step := int(row.pop("step"))) > self._reached and is_step(row):
                        self.log_metrics({key: float(text) for key, text in row.items()}, step)
            self._reached = None

    def _connect(self) -> None:
        if not is_first_rank():
            return
        if getattr(sys.modules.get("wandb"), "run", None):  # `finish` would end that one too
            log.info("this program has a W&B run of its own, so no other is started.")
            return
        mode = "offline"
        with self._harmless("it will log offline"):
            mode, has_key = choose_mode(self.settings)
            if mode == "online" and not has_key:
                log.info(f"W&B is offline. For live dashboards {HOW_TO_LOG_IN}.")
                mode = "offline"
        if mode == "disabled":
            return
        with self._harmless("it may lack steps from before a kill"):
            self._reached = last_step(self.folder.path, self.folder.run_id)
        if mode == "online":
            with self._harmless("it will log offline"):
                self._start(mode)
        if self._run is None:
            with self._harmless():
                self._start("offline")

    def _start(self, mode: Any) -> None:
        import wandb

        self._run = self._unfinished = wandb.init(
            id=self.folder.run_id,
            resume="allow",  # offline too, or a later part is synced over the earlier ones
            mode=mode,
            dir=self.folder.path,
            project=self.settings.project or os.environ.get("WANDB_PROJECT", "antn"),
            entity=self.settings.entity,
            group=self.settings.group,
            name=self.settings.name or self.folder.path.resolve().name,
            config=self.config,
            settings=wandb.Settings(silent=True, console="off", **_TIMEOUTS),
        )
        # Our own axis, because W&B's cannot go back to the checkpoint after a crash.
        self._run.define_metric("step", hidden=True)
        self._run.define_metric("*", step_metric="step")

    def summarise(self, result: Mapping[str, Any]) -> None:
        """Put the final numbers and any warnings into the summary, under result/."""
        values = dict(result)
        for name, entry in result.get("observables", {}).items():
            if isinstance(entry, dict):
                values |= {name: entry.get("mean"), f"{name}_error": entry.get("error")}
        numbers = {f"result/{k}": v for k, v in values.items() if isinstance(v, int | float)}
        sentences = {"result/warnings": list(result["warnings"])} if "warnings" in result else {}
        if self._run is not None:
            with self._harmless():
                self._run.summary.update(numbers | sentences)

    def show_figures(self, draw: Callable[[Path], Mapping[str, Any]]) -> None:
        """Send the figures that `draw` makes of the run folder."""
        if self._run is not None:
            with self._harmless():
                import wandb

                figures = draw(self.folder.path)
                self._run.log({f"figures/{name}": wandb.Image(f) for name, f in figures.items()})

    def finish(self, exit_code: int) -> None:
        if self._unfinished is not None:
            with self._harmless():
                import wandb

                self._unfinished.finish(exit_code=exit_code)
                wandb.teardown()  # only this writes the end of its file
        self._run = self._unfinished = None

    @contextmanager
    def _harmless(self, outcome: str = "the run goes on without it") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning(f"W&B failed, so {outcome}: {without_key(error)}")
            self._run = None


def choose_mode(settings: Wandb) -> tuple[str, bool]:
    """Return the mode that is asked for, and whether W&B finds a key. Nothing is sent anywhere."""
    if "disabled" in (settings.mode, settings.mode == "auto" and os.environ.get("WANDB_MODE")):
        return "disabled", False
    import wandb
    from wandb.sdk.lib.wbauth import authenticate_session  # wandb.login would call the server

    own = wandb.setup().settings  # from its variables and its settings files
    mode = own.mode if settings.mode == "auto" else settings.mode
    return mode, mode == "online" and bool(
        authenticate_session(host=own.base_url, source="antn", prompt=False, update_session=False)
    )


def without_key(error: Exception) -> str:
    """Return the start of a message of W&B, in one line."""
    reason = " ".join(str(error).split())
    key = os.environ.get("WANDB_API_KEY")
    return (reason.replace(key, "***") if key else reason)[:200]
