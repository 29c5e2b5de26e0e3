"""Checks of what a run needs around it: libraries, cores and memory, a folder and W&B."""

import importlib
import os
import platform
import shutil
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement

from antn_lightning import __version__
from antn_lightning.cli.request import Request
from antn_lightning.errors import InputError, RunError
from antn_lightning.files import write_atomically, writing
from antn_lightning.launch import current_launch
from antn_lightning.resources import machine_memory, usable_cores

REINSTALL = "Install the tested versions: pip install --constraint constraints.txt ."
WITHOUT_WANDB = "Use --wandb.mode=offline, and `wandb sync` later."
_SHOWN = ("torch", "lightning", "wandb", "quimb", "physics-tenpy")
# Between them these load every compiled library, some of which a run needs only after hours.
_MODULES = ("cli.session", "mps.sweeps", "mps.charged.sweeps")
_LEAST_FREE_BYTES = 10**9


def versions() -> str:
    try:
        wanted = [Requirement(line) for line in metadata.requires("antn_lightning") or ()]
    except metadata.PackageNotFoundError:  # a checkout that was never installed
        wanted = []
    for need in (need for need in wanted if need.marker is None):
        if not need.specifier.contains(found := metadata.version(need.name), prereleases=True):
            raise RunError(f"{need.name} is {found}, and {need.specifier} is needed. {REINSTALL}")
    for name in _MODULES:
        importlib.import_module(f"antn_lightning.{name}")
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _SHOWN)
    return f"antn_lightning {__version__}, Python {platform.python_version()}, {libraries}"


def resources() -> str:
    import torch

    launch = current_launch()
    started = f"; {launch.n_ranks} ranks from {launch.launcher}" if launch.launcher else ""
    return (
        f"{usable_cores()} core(s), {torch.get_num_threads()} thread(s), "
        f"{machine_memory() / 1e9:.1f} GB{started}"
    )


def run_folder(request: Request) -> str:
    """Write, replace and lock in a scratch folder, where the run's folder would be."""
    from antn_lightning.physics.cache import cache_folder
    from antn_lightning.runs.folder import RunFolder

    path = Path(str(request.get("trainer.default_root_dir") or "runs")).expanduser().absolute()
    with _scratch_at(path) as scratch:
        folder = RunFolder(Path(scratch))
        folder.lock()
        try:
            for _ in range(2):
                write_atomically(folder.path / "file", "text", backup=folder.path / "backup")
        finally:
            folder.unlock()
        free = shutil.disk_usage(scratch).free
    if free < _LEAST_FREE_BYTES:
        raise RunError(
            f"{path} has {free / 1e6:.0f} MB free. Make room, or choose another "
            "trainer.default_root_dir."
        )
    try:
        _scratch_at(cache := cache_folder() or path).cleanup()
    except RunError:
        raise RunError(f"cannot write the DMRG cache, {cache}. Set ANTN_CACHE_DIR.") from None
    return f"{path} can be written, and has {free / 1e9:.0f} GB free"


def _scratch_at(path: Path) -> tempfile.TemporaryDirectory[str]:
    nearest = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    with writing(path):
        return tempfile.TemporaryDirectory(prefix=".doctor", dir=nearest)


def dashboard(request: Request) -> str:
    from antn_lightning.runs.wandb_logger import HOW_TO_LOG_IN, Wandb, choose_mode, without_key

    asked: Any = request.get("wandb.mode") or "auto"
    if asked not in ("auto", "online", "offline", "disabled"):
        raise InputError(f"wandb.mode = {asked} is not known. Use online, offline or disabled.")
    try:
        mode, has_key = choose_mode(Wandb(asked))
        if has_key:
            import wandb

            wandb.login(verify=True, prompt=False)
    except Exception as error:
        raise RunError(
            f"cannot log in: {without_key(error)}. Check the key and any proxy. {WITHOUT_WANDB}"
        ) from None
    if mode != "online" or has_key:
        return f"{mode}, and the server takes the key" if has_key else mode
    if asked == "online":
        raise RunError(f"wandb.mode is online, but there is no key: {HOW_TO_LOG_IN}.")
    return f"offline, as there is no key. For live dashboards {HOW_TO_LOG_IN}."
