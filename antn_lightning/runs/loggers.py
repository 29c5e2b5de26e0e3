"""Short names for Lightning's loggers, which then write into the run folder."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.loggers import Logger

from antn_lightning.errors import InputError

RUN_FOLDER = "RUN_FOLDER"  # as a save_dir in config.yaml, so that the run can be moved or repeated
_CLASSES = {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"}


def spelt_out(setting: Any) -> Any:
    """Return trainer.logger with a class path and a save_dir for each CSV or TensorBoard logger."""
    if isinstance(setting, list):
        return [spelt_out(item) for item in setting]
    entry = {"class_path": setting} if isinstance(setting, str) else setting
    if not isinstance(entry, dict):
        return setting
    name = str(entry.get("class_path")).removeprefix("lightning.pytorch.loggers.")
    if (known := _CLASSES.get(name.lower().removesuffix("logger"))) is None:
        return setting
    arguments = {"save_dir": RUN_FOLDER} | (entry.get("init_args") or {})
    return entry | {"class_path": f"lightning.pytorch.loggers.{known}", "init_args": arguments}


def build_loggers(setting: Any, folder: Path) -> list[Logger]:
    """Return the loggers of a resolved trainer.logger. True is Lightning's usual choice."""
    usual = spelt_out("tensorboard" if find_spec("tensorboard") else "csv")
    setting = usual if setting is True else setting or []
    loggers = []
    for entry in setting if isinstance(setting, list) else [setting]:
        arguments = (entry.get("init_args") or {}) | (entry.get("dict_kwargs") or {})
        if arguments.get("save_dir") == RUN_FOLDER:
            arguments["save_dir"] = folder
        try:
            loggers.append(instantiate_class((), entry | {"init_args": arguments}))
        except ModuleNotFoundError as error:
            raise InputError(f"trainer.logger: {' '.join(str(error).split())[:400]}") from None
    return loggers
