"""Short runs on each device and across ranks, which must give the numbers of one CPU."""

import copy
import io
import math
import os
import sys
import tempfile
import threading
from contextlib import redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy

from antn_lightning.cli import fit
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import RunError
from antn_lightning.formats.records import read_json
from antn_lightning.launch import current_launch
from antn_lightning.progress import is_first_rank
from antn_lightning.runs.gpus import choose_accelerator, listed_by_the_driver, require_working
from antn_lightning.samplers.streams import draw
from antn_lightning.training.data import SampleDataModule

RANKS_REMEDY = (
    "Run it again with NCCL_DEBUG=INFO. Docker needs --shm-size 1g, several nodes may need "
    "NCCL_SOCKET_IFNAME, and some boards NCCL_P2P_DISABLE=1."
)
_STEPS, _SAMPLES, _PATIENCE = 2, 16, 180
# Above 24 sites, so that local values take the way of a large run.
_TRIAL = (
    "--model.hamiltonian.lattice.shape=[5,5]",
    "--model.ansatz={bond_dim: 2, n_layers: 3, width: 8, start: random}",
    "--model.observables.correlations=false",
    "--model.optimizer.name=sr",
    f"--data={{batch_size: {_SAMPLES}, test_size: {_SAMPLES}}}",
    f"--trainer={{max_steps: {_STEPS}, precision: 64, enable_progress_bar: false}}",
    "--wandb.mode=disabled",
)
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-7, 1e-4


def trainer_on(device: torch.device, *callbacks: Callback, **options: Any) -> Trainer:
    """Return a silent Trainer for this one device, whatever has launched the process."""
    return Trainer(
        accelerator=device.type,
        devices=1,
        strategy=SingleDeviceStrategy(device),
        plugins=[LightningEnvironment()],
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


class Machine:
    """`devices` holds the CPU, and then the GPUs that a run would see."""

    def __init__(self, request: Request) -> None:
        self._asked = request.get("trainer.accelerator") or "auto"
        self._wanted = request.get("trainer.devices")
        self.devices = [torch.device("cpu")]

    @property
    def n_ranks(self) -> int:
        """The processes of a run with these settings."""
        if (launched := current_launch().n_ranks) > 1:
            return launched
        wanted = len(self._wanted) if isinstance(self._wanted, list) else self._wanted
        return wanted if isinstance(wanted, int) and wanted > 0 else max(1, len(self.devices) - 1)

    def find_devices(self) -> str:
        if self._asked == "cpu" or choose_accelerator(self._asked) == "cpu":
            return "the CPU, as asked" if self._asked == "cpu" else "no GPU, so a run uses the CPU"
        self.devices += [torch.device("cuda", k) for k in range(torch.cuda.device_count())]
        names = listed_by_the_driver() or [torch.cuda.get_device_name()]
        return f"{len(self.devices) - 1} GPU(s) for CUDA {torch.version.cuda}: {names[0]}"

    def take_steps(self, device: torch.device) -> str:
        """Train in float64 as the CPU does, and evaluate that state in float32."""
        require_working(device)
        module = self._on_the_cpu
        found = module if device.type == "cpu" else self._trained(device)
        energy, expected = found.result["energy"], module.result["energy"]
        if not math.isclose(energy, expected, rel_tol=_DOUBLE_TOLERANCE):
            raise _wrong(f"{device} gives the energy {energy}", expected)
        x = draw(module.psi, (0,), range(_SAMPLES))
        single = copy.deepcopy(module.psi).to(device, torch.float32)
        exact = module.local_values(module.psi, x)
        rounded = module.local_values(single, x.to(device)).cpu()
        error = float((rounded - exact).norm() / exact.norm())
        if not error < _SINGLE_TOLERANCE:
            raise _wrong(f"float32 on {device} is off by {error:.0e}", "about 1e-6")
        same = "" if found is module else " as on the CPU"
        return f"{_STEPS} steps and a measurement{same}; float32 is good to {error:.0e}"

    def sum_across_ranks(self) -> str:
        """Run `fit` on the launcher's ranks, or else on all GPUs, or else on two processes."""
        launch, n_gpus = current_launch(), len(self.devices) - 1
        is_launched = bool(launch.launcher) or launch.n_ranks > 1
        on_gpus = n_gpus > (0 if is_launched else 1)
        n_ranks = launch.n_ranks if is_launched else max(n_gpus, 2)
        alone = self._on_the_cpu.result if is_first_rank() else {}  # before it joins the others
        with tempfile.TemporaryDirectory() as folder:
            args = [*_TRIAL, f"--trainer.default_root_dir={folder}"]
            args.append(f"--trainer.accelerator={'cuda' if on_gpus else 'cpu'}")
            if is_launched:
                _fit_here(args)
            else:
                _fit_apart([*args, f"--trainer.devices={n_ranks}"], Path(folder, "log"))
            if is_first_rank():
                energy, expected = read_json(Path(folder, "result.json"))["energy"], alone["energy"]
                if not math.isclose(energy, expected, rel_tol=_DOUBLE_TOLERANCE):
                    raise RunError(f"the ranks give {energy}, and one {expected}. {RANKS_REMEDY}")
        return f"{n_ranks} ranks on {'GPUs' if on_gpus else 'the CPU'} sum to the result of one"

    @cached_property
    def _on_the_cpu(self) -> Any:
        return self._trained(self.devices[0])

    def _trained(self, device: torch.device) -> Any:
        module = Session(Request.from_args([*_TRIAL, "--trainer.accelerator=cpu"])).model
        trainer = trainer_on(device, max_steps=_STEPS, precision=64)
        trainer.fit(module, data := SampleDataModule(_SAMPLES, _SAMPLES))
        trainer.test(module, data, verbose=False)
        return module


def _wrong(found: str, expected: object) -> RunError:
    return RunError(
        f"{found}, where {expected} is right. Do not train on it. Unset NVIDIA_TF32_OVERRIDE and "
        "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE, or try another node or build of PyTorch."
    )


def _fit_here(args: list[str]) -> None:
    def give_up() -> None:  # nothing else ends a wait in NCCL
        print(f"error: the ranks gave no result in {_PATIENCE} s. {RANKS_REMEDY}", file=sys.stderr)
        os._exit(1)

    timer = threading.Timer(_PATIENCE, give_up)
    if is_first_rank():  # the others are also waiting for its other checks
        timer.start()
    try:
        with redirect_stdout(io.StringIO()):
            fit.run(args)
    finally:
        timer.cancel()


def _fit_apart(args: list[str], log: Path) -> None:
    with log.open("w") as file:
        command = [sys.executable, "-m", "antn_lightning", "fit", *args]
        process = psutil.Popen(command, stdout=file, stderr=file)
    try:
        status = process.wait(_PATIENCE)
    except psutil.TimeoutExpired:
        raise RunError(f"the ranks gave no result in {_PATIENCE} s. {RANKS_REMEDY}") from None
    finally:
        for running in (*process.children(), process) if process.is_running() else ():
            running.kill()
    if status:
        said = " ".join(log.read_text(errors="replace").split())[-400:]
        raise RunError(f"the ranks failed: {said} {RANKS_REMEDY}")
