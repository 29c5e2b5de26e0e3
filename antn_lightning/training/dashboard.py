"""Logging to Weights & Biases. No failure of W&B stops a run."""

import netrc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from lightning.pytorch import Callback, Trainer

from antn_lightning.progress import log
from antn_lightning.training.run_folder import RunFolder

_SECTIONS = {
    "energy": (
        "energy",
        "energy_error",
        "energy_per_site",
        "energy_per_site_error",
        "variance",
        "v_score",
    ),
    "fidelity": ("fidelity", "infidelity"),
    "optimisation": ("gradient_norm", "learning_rate", "skipped", "n_samples"),
    "speed": ("step_seconds", "elapsed_seconds"),
}
# So that a lost connection holds no job. Older releases of wandb lack the second.
_TIMEOUTS = {"init_timeout": 30, "finish_timeout": 120}


@dataclass(frozen=True)
class Wandb:
    """Weights & Biases. The key comes from WANDB_API_KEY or `wandb login`, never from a config.

    Args:
        mode: auto follows WANDB_MODE, and is otherwise online with a key and offline without.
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


class Dashboard(Callback):
    """Send each step's figures, the config and the result."""

    def __init__(self, settings: Wandb, folder: RunFolder, config: dict[str, Any]) -> None:
        self.settings, self.folder, self.config = settings, folder, config
        self._run: Any = None  # None once W&B has failed
        self._unfinished: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        mode: str = self.settings.mode
        mode = os.environ.get("WANDB_MODE", "online") if mode == "auto" else mode
        if mode == "disabled" or not trainer.is_global_zero:
            return
        if mode == "online" and not _has_key():
            log.info("W&B is offline. For live dashboards run `wandb login` or set WANDB_API_KEY.")
            mode = "offline"
        if mode == "online":
            with self._harmless("it will log offline"):
                self._start(mode)
        if self._run is None:
            with self._harmless():
                self._start("offline")

    def _start(self, mode: Any) -> None:
        import wandb

        known = wandb.Settings.model_fields
        timeouts: dict[str, Any] = {k: v for k, v in _TIMEOUTS.items() if k in known}
        self._run = self._unfinished = wandb.init(
            id=self.folder.run_id,
            resume="allow" if mode == "online" else None,
            mode=mode,
            dir=self.folder.path,
            project=self.settings.project or os.environ.get("WANDB_PROJECT", "antn"),
            entity=self.settings.entity,
            group=self.settings.group,
            name=self.settings.name or self.folder.path.resolve().name,
            config=self.config,
            settings=wandb.Settings(silent=True, console="off", **timeouts),
        )
        # Our own axis, because W&B's cannot go back to the checkpoint after a crash.
        self._run.define_metric("step", hidden=True)
        self._run.define_metric("*", step_metric="step")

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if self._run is None:
            return
        row = {
            f"{part}/{k}": outputs[k]
            for part, keys in _SECTIONS.items()
            for k in keys
            if k in outputs
        }
        row["speed/samples_per_second"] = outputs["n_samples"] / outputs["step_seconds"]
        if reference := pl_module.facts.get("reference_energy"):
            row["energy/reference_per_site"] = reference / pl_module.lattice.n_sites
            row["energy/relative_error"] = (outputs["energy"] - reference) / abs(reference)
        with self._harmless():
            self._run.log(row | {"step": outputs["step"]})

    def summarise(self, result: Mapping[str, Any]) -> None:
        """Put the final numbers into the summary, under result/."""
        values = dict(result)
        for name, entry in result.get("observables", {}).items():
            if isinstance(entry, dict):
                values |= {name: entry.get("mean"), f"{name}_error": entry.get("error")}
        numbers = {f"result/{k}": v for k, v in values.items() if isinstance(v, int | float)}
        if self._run is not None:
            with self._harmless():
                self._run.summary.update(numbers)

    def show_figures(self) -> None:
        """Send the figures of `report`."""
        if self._run is not None:
            with self._harmless():
                import wandb

                from antn_lightning.report import run_figures

                figures = run_figures(self.folder.path)
                self._run.log({f"figures/{name}": wandb.Image(f) for name, f in figures.items()})

    def finish(self, exit_code: int) -> None:
        if self._unfinished is not None:
            with self._harmless():
                self._unfinished.finish(exit_code=exit_code)
        self._run = self._unfinished = None

    @contextmanager
    def _harmless(self, outcome: str = "the run goes on without it") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = " ".join(str(error).split())
            if key := os.environ.get("WANDB_API_KEY"):
                reason = reason.replace(key, "***")
            log.warning(f"W&B failed, so {outcome}: {reason[:200]}")
            self._run = None


def _has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        path = os.environ.get("NETRC") or Path.home() / ".netrc"
        return host in netrc.netrc(str(path)).hosts
    except (OSError, RuntimeError, ValueError, netrc.NetrcParseError):
        return False
