"""Trainer settings that follow from the machine and from how the process was started."""

import os
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from antn_lightning.errors import InputError
from antn_lightning.runs.recorder import SafeCheckpointIO
from antn_lightning.training.trainer.options import refuse_accelerator


def trainer_arguments(config: Any) -> dict[str, Any]:
    """Return what to give the Trainer in place of the user's values."""
    if config["fast_dev_run"]:
        raise InputError("trainer.fast_dev_run would record nothing. Use trainer.max_steps=1.")
    if isinstance(config["strategy"], str) and config["strategy"] not in ("auto", "ddp"):
        raise InputError(
            f"trainer.strategy = {config['strategy']} is not supported. Use auto or ddp."
        )
    refuse_accelerator(config["accelerator"])
    given = config["plugins"] or []
    plugins = [SafeCheckpointIO(), *(given if isinstance(given, list) else [given])]
    arguments: dict[str, Any] = {"plugins": plugins, "enable_progress_bar": False}
    if config["log_every_n_steps"] is None:
        arguments["log_every_n_steps"] = 1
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
        # Lightning insists on it, and SLURM sets it only for --ntasks-per-node.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(processes // nodes))
    if not processes:
        return arguments
    devices = processes // nodes if config["devices"] == "auto" else config["devices"]
    nodes = nodes if config["num_nodes"] == 1 else config["num_nodes"]
    if isinstance(devices, int) and devices > 0 and devices * nodes != processes:
        raise InputError(
            f"{processes} processes were started, but trainer.devices = {devices} on {nodes} "
            "node(s). Start one for each device, equally many on each node, and leave it at auto."
        )
    return arguments | {"devices": devices, "num_nodes": nodes}
