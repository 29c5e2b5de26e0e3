"""Telling a machine that has no GPU from one whose GPU PyTorch cannot use."""

import os
import subprocess
import warnings
from pathlib import Path

import torch

from antn_lightning.errors import InputError

_OR_CPU = "To train on the CPU, add --trainer.accelerator=cpu."
_ALLOCATIONS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "CUDA_VISIBLE_DEVICES")
_DRIVER_FILES = Path("/proc/driver/nvidia/gpus")


def choose_accelerator(asked: str) -> str:
    """Return cuda or cpu for auto, cuda or gpu. A GPU that is there is never passed over."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return "cuda"
    sign = _sign_of_a_gpu() if asked == "auto" else f"trainer.accelerator is {asked}"
    if not sign:
        return "cpu"
    raise InputError(f"{sign}, but {_cause([str(w.message) for w in caught])} {_OR_CPU}")


def require_working(device: torch.device) -> None:
    """Run a kernel. PyTorch also calls a GPU available that its build has no code for."""
    if device.type == "cpu":
        return
    try:
        torch.ones(2, device=device).sum().item()
    except RuntimeError as error:
        reason = str(error).splitlines()[0]
        remedy = (
            "Install PyTorch for CUDA 12.6 on a V100 or older, and for CUDA 13 on a Blackwell or "
            "newer; the image takes --build-arg CUDA=cu126 or cu130."
            if "kernel image" in reason
            else "See with nvidia-smi whether another job holds it."
        )
        raise InputError(f"PyTorch cannot use {device}: {reason}. {remedy} {_OR_CPU}") from None


def listed_by_the_driver() -> list[str]:
    """Return the name and the driver's version for each GPU that nvidia-smi shows."""
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        output = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.replace(", ", " with driver ") for line in output.stdout.splitlines() if line]


def _sign_of_a_gpu() -> str:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):  # hidden on purpose
        return ""
    for name in _ALLOCATIONS:
        if (value := os.environ.get(name)) and (name, value) != ("SLURM_GPUS_ON_NODE", "0"):
            return f"this job has a GPU ({name}={value})"
    if "SLURM_JOB_ID" in os.environ:  # the node's GPUs belong to other jobs
        return ""
    if listed := listed_by_the_driver():
        return f"this machine has a GPU ({listed[0]})"
    return "this machine has a GPU" if any(_DRIVER_FILES.glob("*")) else ""


def _cause(messages: list[str]) -> str:
    if torch.version.cuda is None:
        return (
            f"PyTorch {torch.__version__} is built without CUDA. Install a build with it, as "
            "pytorch.org describes."
        )
    said = " ".join(" ".join(messages).split())
    if "too old" in said:
        return (
            f"its driver is too old for this PyTorch, built for CUDA {torch.version.cuda}. "
            "Update the driver, or install PyTorch for CUDA 12.6 (the image's CUDA=cu126)."
        )
    return (
        f"PyTorch sees none{f' ({said[:200]})' if said else ''}. A container needs docker run "
        "--gpus all, or apptainer --nv; elsewhere check nvidia-smi and CUDA_VISIBLE_DEVICES."
    )
