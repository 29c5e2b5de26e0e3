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
    "limit_train_batches": (None, "An epoch is one step: use trainer.max_steps"),
    "limit_test_batches": (None, "Use data.test_size"),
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
