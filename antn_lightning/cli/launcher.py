"""Trainer settings that follow from the machine and from how the process was started."""

import os
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import environments
from lightning.pytorch.utilities import rank_zero_only

from antn_lightning.errors import InputError
from antn_lightning.launch import Launch, current_launch, whole_number, works_alone
from antn_lightning.progress import log
from antn_lightning.resources import usable_cores
from antn_lightning.runs.gpus import choose_accelerator
from antn_lightning.runs.recorder import SafeCheckpointIO
from antn_lightning.training.trainer.options import refuse_accelerator

_ENVIRONMENTS: dict[str, Callable[[], environments.ClusterEnvironment]] = {
    "": environments.LightningEnvironment,
    "torchrun": environments.TorchElasticEnvironment,
    "mpirun": environments.MPIEnvironment,
    "jsrun": environments.LSFEnvironment,
}


def trainer_arguments(config: Any) -> dict[str, Any]:
    """Return what to give the Trainer in place of the user's values."""
    if config["fast_dev_run"]:
        raise InputError("trainer.fast_dev_run would record nothing. Use trainer.max_steps=1.")
    if isinstance(config["strategy"], str) and config["strategy"] not in ("auto", "ddp"):
        raise InputError(
            f"trainer.strategy = {config['strategy']} is not supported. Use auto or ddp."
        )
    is_apple = config["accelerator"] == "gpu" and torch.backends.mps.is_available()
    refuse_accelerator("mps" if is_apple else config["accelerator"])
    given = config["plugins"] or []
    plugins = [SafeCheckpointIO(), *(given if isinstance(given, list) else [given])]
    arguments: dict[str, Any] = {"plugins": plugins, "enable_progress_bar": False}
    if config["log_every_n_steps"] is None:
        arguments["log_every_n_steps"] = 1
    if config["accelerator"] in ("auto", "cuda", "gpu"):
        arguments["accelerator"] = choose_accelerator(config["accelerator"])
    launch = current_launch()
    if works_alone.get():
        arguments["devices"] = _one_device(config)
    elif launch.launcher:
        arguments |= _shape(config, launch, arguments.get("accelerator") == "cuda")
    elif whole_number("SLURM_NNODES") > config["num_nodes"] and launch.n_ranks == 1:
        log.warning(
            "this job has several nodes, but one is used. Start the run with srun in sbatch."
        )
    if not any(isinstance(plugin, environments.ClusterEnvironment) for plugin in plugins):
        plugins.append(_environment(launch))
    return arguments


def agree_on_the_first_rank(trainer: Trainer) -> None:
    """Refuse a Trainer that has another idea of who writes, as a user's own plugin may."""
    if trainer.is_global_zero != current_launch().is_first:
        raise InputError(
            f"Lightning takes this process for rank {trainer.global_rank}, and its environment "
            "says otherwise. Start it with torchrun, srun or mpirun, or unset RANK and NODE_RANK."
        )
    # Its first guess knows no interactive job.
    rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]


def share_cores(trainer: Trainer) -> None:
    """Divide the job's cores among the processes that Lightning is about to start."""
    uses_all_cores = whole_number("OMP_NUM_THREADS") == usable_cores()
    if uses_all_cores and trainer.num_devices > 1 and current_launch().n_ranks == 1:
        torch.set_num_threads(max(1, usable_cores() // trainer.num_devices))
        os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())


def _one_device(config: Any) -> int | list[int]:
    """More would make Lightning start the user's script again."""
    devices = 1 if config["devices"] == "auto" else config["devices"]
    count = len(devices) if isinstance(devices, list) else devices
    if (count, config["num_nodes"], config["strategy"]) != (1, 1, "auto"):
        raise InputError(
            "solve uses one device, such as trainer.devices = [1] for the second GPU, and no "
            "strategy. For several, use the command fit --config conf/auto.yaml."
        )
    return devices


def _shape(config: Any, launch: Launch, on_gpus: bool) -> dict[str, Any]:
    """Return the devices and the nodes that the launcher has started processes for."""
    each = launch.n_ranks // launch.n_nodes
    devices = each if config["devices"] == "auto" else config["devices"]
    nodes = launch.n_nodes if config["num_nodes"] == 1 else config["num_nodes"]
    if isinstance(devices, int) and devices > 0 and devices * nodes != launch.n_ranks:
        raise InputError(
            f"{launch.n_ranks} processes were started, but trainer.devices = {devices} on {nodes} "
            "node(s). Start one for each device, equally many on each node, and leave it at auto."
        )
    if on_gpus and each > torch.cuda.device_count():
        raise InputError(
            f"{each} processes share this node, but this one sees {torch.cuda.device_count()} "
            "GPU(s). Start one for each GPU and let each see them all: under SLURM ask with "
            "--gpus-per-node, not --gpus-per-task."
        )
    return {"devices": devices, "num_nodes": nodes}


def _environment(launch: Launch) -> environments.ClusterEnvironment:
    if launch.launcher == "srun":
        # Lightning insists on it, and SLURM sets it only for --ntasks-per-node.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(launch.n_ranks // launch.n_nodes))
        return environments.SLURMEnvironment(auto_requeue=False)
    if launch.launcher == "mpirun" and not environments.MPIEnvironment.detect():
        raise InputError(
            f"mpirun has started {launch.n_ranks} processes, which need mpi4py to find each other. "
            "Install it for this MPI, or use torchrun or srun."
        )
    return _ENVIRONMENTS[launch.launcher]()
