"""One command's parsed settings, module, run folder and Trainer, built by LightningCLI."""

import copy
import hashlib
import math
import os
import signal
import time
from argparse import ArgumentError
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from antn_lightning import signals
from antn_lightning.callbacks import GradientAccumulation, LRHalving, TransferLearning
from antn_lightning.cli import exit_status
from antn_lightning.cli.key_errors import check_keys, explain
from antn_lightning.cli.launcher import agree_on_the_first_rank, share_cores, trainer_arguments
from antn_lightning.cli.output import quieten_lightning
from antn_lightning.cli.request import Request
from antn_lightning.errors import InputError, RunError, is_out_of_memory
from antn_lightning.files import write_atomically
from antn_lightning.limits import require_count, require_number
from antn_lightning.physics.description import describe, uncoupled_sites
from antn_lightning.progress import is_first_rank, log
from antn_lightning.runs.folder import RunFolder
from antn_lightning.runs.gpus import require_working
from antn_lightning.runs.heartbeat import Heartbeat, lost_contact
from antn_lightning.runs.loggers import build_loggers, spelt_out
from antn_lightning.runs.progress_bar import ProgressBar
from antn_lightning.runs.signals import StopOnSignal
from antn_lightning.runs.wandb_logger import Wandb
from antn_lightning.training.data import SampleDataModule
from antn_lightning.training.registry import objective_for
from antn_lightning.training.trainer.options import refuse_what_cannot_work
from antn_lightning.training.trainer.ranks import StoppedTogether

_TRAINER_DEFAULTS = {
    "max_steps": 1000,
    "max_epochs": -1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}
_PATH_KEYS = ("model.ansatz.start_path", "transfer.source", "ckpt_path")
_LOST_RANK = ("by peer", "gloo/transport", "DistBackendError", "DistNetworkError", "DistStoreError")


@dataclass(frozen=True)
class Checkpoints:
    """When to save. A run also saves at its start, at its end and on a signal.

    Args:
        every_seconds: Save after the first step that ends this long after the last save.
    """

    every_seconds: float = 600

    def __post_init__(self) -> None:
        require_number("checkpoints.every_seconds", self.every_seconds, 0)


class Session(LightningCLI):
    """Parses a request and builds the module. The Trainer waits until the run folder is known."""

    def __init__(self, request: Request, sections: dict[str, type] | None = None) -> None:
        quieten_lightning()
        self.request, self.sections = request, sections or {}
        self.types: dict[str, Any] = {}
        model = request.get("model")
        objective = objective_for(model if isinstance(model, dict) else {})
        if request.get("trainer.logger") is not None:
            request.values["trainer"]["logger"] = spelt_out(request.get("trainer.logger"))
        try:
            super().__init__(
                objective,
                objective.data_class or SampleDataModule,
                save_config_callback=None,
                trainer_defaults=_TRAINER_DEFAULTS,
                seed_everything_default=0,
                parser_kwargs={"exit_on_error": False, "prog": "antn_lightning"},
                args=request.values,
                run=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
        except (ArgumentError, ValueError) as error:
            raise explain(error, request, self.types) from None

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(LRHalving, "lr_halving")
        parser.add_lightning_class_args(GradientAccumulation, "accumulation")
        parser.add_lightning_class_args(TransferLearning, "transfer")
        for name, section in {"checkpoints": Checkpoints, "wandb": Wandb, **self.sections}.items():
            parser.add_class_arguments(section, name)
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="For test, the state to measure. For fit, a checkpoint to continue.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if "--help_settings" in self.request.flags:
            parser.print_help()
            raise SystemExit(0)
        # jsonargparse has no public list of its keys and their types, which our messages need.
        self.types = {a.dest: a._typehint for a in parser._actions if hasattr(a, "_typehint")}
        check_keys(self.request, self.types)
        self.config = parser.parse_object(self.request.values)
        require_count("trainer.max_steps", self.config["trainer.max_steps"], -1)
        if not isinstance(self.config["seed_everything"], bool):
            require_count("seed_everything", self.config["seed_everything"], 0, 2**32 - 1)
        if "--print_config" in self.request.flags:
            print(parser.dump(self.config, skip_unset=False), end="")
            raise SystemExit(0)

    def instantiate_classes(self) -> None:
        config = self.config.clone()
        config["trainer.logger"] = False  # loggers wait for the run folder too
        self.config_init = self.parser.instantiate(config)
        self.model, self.datamodule = self.config_init["model"], self.config_init["data"]
        self._arguments = trainer_arguments(self.config_init["trainer"])

    def build_trainer(
        self, folder: RunFolder | None = None, *callbacks: Callback, dashboard: Logger | None = None
    ) -> Trainer:
        """Return the Trainer. Without a folder this only checks its settings."""
        given = self.config_init["trainer.callbacks"] or []
        given = given if isinstance(given, list) else [given]
        own: list[Callback] = [StopOnSignal(), *callbacks]
        if self.config["trainer.enable_progress_bar"] is not False:
            own.append(ProgressBar())
        arguments = dict(self._arguments)
        if any(isinstance(callback, Checkpoint) for callback in given):
            arguments["enable_checkpointing"] = True
        if folder is None and not isinstance(self.config_init["trainer.strategy"], str):
            arguments["strategy"] = "auto"  # a strategy object serves one Trainer only
        setting = self.resolved()["trainer"]["logger"]
        loggers = build_loggers(setting, folder.path) if folder else []
        has_wandb = any(isinstance(logger, WandbLogger) for logger in loggers)
        if dashboard and not has_wandb and not self.config["trainer.barebones"]:
            loggers.append(dashboard)
        try:
            trainer = self.instantiate_trainer(
                **arguments,
                callbacks=[*given, *own],
                logger=loggers or False,
                default_root_dir=folder and folder.path,
            )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"trainer: {' '.join(str(error).split())[:400]}") from None
        refuse_what_cannot_work(trainer)
        agree_on_the_first_rank(trainer)
        return trainer

    @contextmanager
    def running(
        self, folder: RunFolder, *callbacks: Callback, dashboard: Logger | None = None
    ) -> Iterator[Trainer]:
        """Yield the Trainer, and see that all ranks end when this one does."""
        heartbeat = Heartbeat()
        trainer = self.build_trainer(folder, heartbeat, *callbacks, dashboard=dashboard)
        require_working(trainer.strategy.root_device)
        share_cores(trainer)
        try:
            yield trainer
        except StoppedTogether:
            heartbeat.part()
            cluster = getattr(trainer.strategy, "cluster_environment", None)
            if trainer.local_rank > 0 and isinstance(cluster, LightningEnvironment):
                raise SystemExit(0) from None  # or Lightning kills the first rank as it tidies up
            raise
        except BaseException as error:
            if trainer.world_size > 1:
                heartbeat.fail(exit_status(error))
                if trainer.strategy.launcher is not None:
                    trainer.strategy.launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))
                if any(text in repr(error) for text in _LOST_RANK):
                    reason = " ".join(str(error).split())[:200]
                    raise RunError(f"{lost_contact(trainer.global_rank)} ({reason})") from None
            if is_out_of_memory(error) and not isinstance(error, RunError):
                raise RunError(f"out of memory. {self.model.memory_advice()}") from error
            raise
        heartbeat.part()

    def measure(self, trainer: Trainer) -> dict[str, Any]:
        """Return the final measurement, unless it is not a number."""
        trainer.test(self.model, datamodule=self.datamodule, verbose=False)
        name = self.model.metric
        if not math.isfinite(self.model.result[name]):
            raise RunError(
                f"the measured {name} is not finite, so there is no result. Use "
                "--trainer.precision=64, or train again with a lower optimizer.lr."
            )
        return self.model.result

    def introduce(self, say: Callable[[str], None] = log.info) -> None:
        """Say one line on the problem, and warn of sites that it leaves out."""
        if (hamiltonian := self.model.hamiltonian) is None:
            say(f"model: {self.model.lattice.n_sites:,} sites, objective {self.model.name}")
            return
        say(f"model: {describe(hamiltonian)}")
        if free := uncoupled_sites(hamiltonian):
            log.warning(
                f"{len(free)} of the sites are coupled to no other: {str(free[:8])[1:-1]}. If that "
                "is not meant, check lattice.shape and first_site."
            )

    def dry_run(self, plan: list[str]) -> None:
        """Print the problem and the plan, and draw the lattice."""
        from antn_lightning.report.maps import numbered_lattice
        from antn_lightning.report.style import rendered

        if not is_first_rank():
            return
        lines = [f"plan: {line}" for line in plan]
        self.introduce(lambda problem: print(problem, *lines, sep="\n", flush=True))
        with self.run_folder(f"dry-{self.request.name or 'run'}") as folder:
            picture = rendered(numbered_lattice(self.model.lattice, self.model.hamiltonian))["png"]
            folder.set_aside("lattice.png")
            write_atomically(folder.path / "lattice.png", picture)
        print(f"drawn in {folder.path / 'lattice.png'}")

    def resolved(self) -> dict[str, Any]:
        """Return every setting, in a form that repeats the run in a new folder from anywhere."""
        return copy.deepcopy(self._resolved)

    @cached_property
    def _resolved(self) -> dict[str, Any]:
        config = self.config.clone()
        config["trainer.default_root_dir"] = None
        for setting in (*_PATH_KEYS, *(f"model.{name}" for name in self.model.file_settings)):
            value = config.get(key := setting.removesuffix("[]"))
            if key != setting and value is not None:
                paths = [value] if isinstance(value, str) else value
                config[key] = [os.path.abspath(os.path.expanduser(path)) for path in paths]
            elif isinstance(value, str):
                config[key] = os.path.abspath(os.path.expanduser(value))
        return yaml.safe_load(self.parser.dump(config, skip_unset=False, skip_validation=True))

    def config_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    @contextmanager
    def run_folder(self, name: str) -> Iterator[RunFolder]:
        """Yield the given folder or a new one, locked if this rank writes."""
        self.build_trainer()
        signals.safe_point()  # one that came during the imports
        if (given := self.config["trainer.default_root_dir"]) is not None:
            folder = RunFolder(Path(given).expanduser())
        elif job := os.environ.get("SLURM_JOB_ID"):  # a requeued job finds its folder again
            digest = hashlib.sha256(self.config_text().encode()).hexdigest()[:6]
            folder = RunFolder(Path("runs", f"{name}-job{job}-{digest}"))
        elif is_first_rank():
            folder = RunFolder.fresh(Path("runs"), f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
        else:
            folder = RunFolder(Path("runs", ".unused"))  # a new folder has nothing to read
        if is_first_rank():
            folder.lock()
            log.info(f"run folder: {folder.path}")
        try:
            yield folder
        finally:
            folder.unlock()
