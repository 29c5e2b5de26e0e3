"""Trainer settings that follow from the machine and from how the process was started."""

import os
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from antn_lightning.errors import InputError
from antn_lightning.training.recorder import SafeCheckpointIO

_REPLACED = {
    "accumulate_grad_batches": (1, "Set data.batch_size; accumulation.* fits it to memory"),
    "gradient_clip_val": (None, "Use model.optimizer.clip"),
    "overfit_batches": (0.0, "Every batch is sampled afresh"),
    "fast_dev_run": (False, "Use trainer.max_steps=1"),
}


def trainer_arguments(config: Any) -> dict[str, Any]:
    """Return what to give the Trainer in place of the user's values."""
    for name, (default, instead) in _REPLACED.items():
        if config[name] != default:
            raise InputError(f"trainer.{name} is not supported. {instead}.")
    if isinstance(config["strategy"], str) and config["strategy"] not in ("auto", "ddp"):
        raise InputError(
            f"trainer.strategy = {config['strategy']} is not supported. Use auto or ddp."
        )
    if config["accelerator"] == "mps":
        raise InputError("Apple's GPU has no float64, which the statistics need. Use cpu.")
    given = config["plugins"] or []
    plugins = [SafeCheckpointIO(), *(given if isinstance(given, list) else [given])]
    arguments: dict[str, Any] = {"plugins": plugins, "enable_progress_bar": False}
    if config["accelerator"] == "auto":
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    processes = nodes = 0
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = int(os.environ["WORLD_SIZE"])
        nodes = processes // int(os.environ["LOCAL_WORLD_SIZE"])
    elif SLURMEnvironment.detect() and os.environ["SLURM_NTASKS"] == "1":
        plugins.append(LightningEnvironment())  # one task, which starts its own processes
    elif SLURMEnvironment.detect():
        processes, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", 1))
    if processes and config["devices"] == "auto":
        arguments |= {"devices": processes // nodes, "num_nodes": nodes}
    elif processes and config["num_nodes"] == 1:
        arguments["num_nodes"] = nodes
    return arguments
