"""Launchers, GPUs that cannot be used, and the cores and memory of a job, all from stand-ins."""

import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from cli.commands import VMC, fit
from lightning.pytorch.utilities import rank_zero_only

from antn_lightning import resources
from antn_lightning.cli.launcher import share_cores
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.errors import InputError
from antn_lightning.progress import is_first_rank
from antn_lightning.runs import gpus
from antn_lightning.training.trainer import neighbours

TORCHRUN = "TORCHELASTIC_RUN_ID=x WORLD_SIZE=4 LOCAL_WORLD_SIZE=2"
JOB = "SLURM_JOB_ID=7 SLURM_NTASKS=4 SLURM_NNODES=1 SLURM_NODEID=0 SLURM_LOCALID=0"
MPI = "OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_LOCAL_SIZE=4"
# The variables, and the rank and number of ranks that they mean.
LAUNCHES = {
    "plain": ("", 0, 1),
    "torchrun": (f"{TORCHRUN} RANK=2 LOCAL_RANK=0 GROUP_RANK=1", 2, 4),
    "srun, first": (f"{JOB} ENVIRONMENT=BATCH SLURM_STEP_ID=0 SLURM_PROCID=0", 0, 4),
    "srun, later": (f"{JOB} ENVIRONMENT=BATCH SLURM_STEP_ID=0 SLURM_PROCID=3", 3, 4),
    "both, first": (f"{JOB} SLURM_PROCID=1 {TORCHRUN} RANK=0 LOCAL_RANK=0", 0, 4),
    "both, later": (f"{JOB} SLURM_PROCID=0 {TORCHRUN} RANK=1 LOCAL_RANK=1", 1, 4),
    "interactive": (f"{JOB} SLURM_JOB_NAME=interactive SLURM_PROCID=2", 0, 1),
    "a named salloc": (f"{JOB} SLURM_JOB_NAME=mine", 0, 1),
    "sbatch without srun": (f"{JOB} ENVIRONMENT=BATCH SLURM_PROCID=0", 0, 1),
    "Open MPI in a job": (f"{JOB} SLURM_PROCID=0 {MPI} OMPI_COMM_WORLD_RANK=3", 3, 4),
    "MPICH": ("PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=4", 0, 4),
}


def set_variables(text):
    os.environ.update(word.split("=") for word in text.split())


def trainer(*settings):
    return Session(Request.from_args(["--config", str(VMC), *settings])).build_trainer()


@pytest.fixture(autouse=True)
def keep_lightnings_rank(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 0)


@pytest.mark.parametrize("name", LAUNCHES)
def test_we_and_the_trainer_agree_on_the_ranks(name, monkeypatch):
    variables, rank, size = LAUNCHES[name]
    set_variables(variables)
    if "MPI" in name:
        mpi4py = mock.MagicMock()
        world = mpi4py.MPI.COMM_WORLD
        world.Get_size.return_value, world.bcast.side_effect = size, lambda value, root: value
        world.Get_rank.return_value = world.Split().Get_rank.return_value = rank
        world.gather.side_effect = lambda value, root: [value]
        monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
        monkeypatch.setattr("lightning.fabric.plugins.environments.mpi._MPI4PY_AVAILABLE", True)
    built = trainer()
    assert (built.global_rank, built.world_size, rank_zero_only.rank) == (rank, size, rank)
    assert is_first_rank() == (rank == 0)


@pytest.mark.parametrize(
    "variables, message",
    [
        (f"{MPI} OMPI_COMM_WORLD_RANK=0", "need mpi4py"),
        ("RANK=1", "unset RANK"),
        (f"{JOB} SLURM_PROCID=0", "--gpus-per-node, not --gpus-per-task"),
    ],
)
def test_a_launch_that_cannot_work_is_refused(variables, message, monkeypatch):
    set_variables(variables)
    monkeypatch.setattr("lightning.fabric.plugins.environments.mpi._MPI4PY_AVAILABLE", False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: "gpus" in message)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match=message):
        trainer("--trainer.accelerator=auto" if "gpus" in message else "--trainer.accelerator=cpu")


@pytest.fixture
def no_usable_gpu(tmp_path, monkeypatch):
    """A CUDA build that finds no device. Returns a function that gives the machine a GPU."""

    def install_driver():
        (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'Tesla V100, 535.1'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID"):
        os.environ.pop(name, None)
    os.environ["PATH"] = str(tmp_path)
    monkeypatch.setattr(gpus, "_DRIVER_FILES", tmp_path / "none")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return install_driver


def test_an_old_driver_is_refused_before_anything_is_written(
    tmp_path, no_usable_gpu, monkeypatch, capsys
):
    said = "CUDA initialization: The NVIDIA driver on your system is too old (found version 12020)."
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(warnings.warn(said, stacklevel=1)))
    no_usable_gpu()
    assert fit(tmp_path / "run", "--trainer.accelerator=auto") == 2
    message = capsys.readouterr().err
    for part in ("V100 with driver 535.1", "too old", "13.0", "--trainer.accelerator=cpu"):
        assert part in message
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "variables, is_present, cause",
    [
        ("", False, None),
        ("CUDA_VISIBLE_DEVICES=", True, None),
        ("SLURM_JOB_ID=7", True, None),
        ("SLURM_JOB_ID=7 SLURM_JOB_GPUS=0", False, "apptainer --nv"),
        ("CUDA_VISIBLE_DEVICES=0", False, "--gpus all"),
        ("", True, "built without CUDA"),
    ],
)
def test_the_cpu_is_chosen_only_where_no_gpu_was_meant(
    variables, is_present, cause, no_usable_gpu, monkeypatch
):
    set_variables(variables)
    if is_present:
        no_usable_gpu()
        monkeypatch.setattr(torch.version, "cuda", None)
    if cause is None:
        assert gpus.choose_accelerator("auto") == "cpu"
    else:
        with pytest.raises(InputError, match=cause):
            gpus.choose_accelerator("auto")


def test_a_gpu_that_the_build_has_no_code_for_is_refused(monkeypatch):
    error = RuntimeError("CUDA error: no kernel image is available for execution on the device")
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=error))
    with pytest.raises(InputError, match="cuda:0.*CUDA=cu126 or cu130.*accelerator=cpu"):
        gpus.require_working(torch.device("cuda", 0))


@pytest.mark.parametrize(
    "membership, files, variables, cores, megabytes",
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, "", 64, 8192),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": 2**30}, "", 2, 1024),
        ("0::/job/step", {"job/memory.max": 2**29, "job/step/memory.max": "max"}, "", 64, 512),
        (
            "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
            {"memory/memory.limit_in_bytes": 2**28}
            | {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000},
            "",
            1,
            256,
        ),
        ("", {}, "SLURM_CPUS_PER_TASK=4 SLURM_CPUS_ON_NODE=8 SLURM_MEM_PER_CPU=100", 4, 800),
        ("", {}, "SLURM_MEM_PER_NODE=3000", 64, 3000),
    ],
)
def test_the_limits_of_a_container_or_a_job_are_found(
    tmp_path, monkeypatch, membership, files, variables, cores, megabytes
):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "visible_cores", lambda: 64)
    monkeypatch.setattr(resources.psutil, "cpu_count", lambda logical: 32)
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: mock.Mock(total=2**33))
    monkeypatch.setattr(torch, "set_num_threads", mock.Mock())
    set_variables(variables)
    assert (resources.usable_cores(), resources.machine_memory()) == (cores, megabytes * 2**20)
    assert resources.node_threads() == (8 if "ON_NODE" in variables else min(cores, 32))
    del os.environ["OMP_NUM_THREADS"]
    resources.limit_threads()
    assert os.environ.get("OMP_NUM_THREADS") == (None if cores == 64 else str(cores))
    share_cores(mock.Mock(num_devices=2))
    shared = [] if cores == 64 else [mock.call(max(1, cores // 2))]
    assert torch.set_num_threads.call_args_list == shared


@pytest.mark.skipif(sys.platform != "linux", reason="GNU OpenMP")
def test_a_team_of_openmp_threads_sleeps_for_as_long_as_the_machine_is_busy(monkeypatch):
    def wait_for(count):
        for _ in range(10_000):
            if len(set(Path("/proc/self/task").iterdir()) - before) == count:
                return
            neighbours.time.sleep(0.001)
        raise AssertionError(f"never {count} more threads")

    def loads():
        yield 0.1
        wait_for(0)
        yield 1.0
        wait_for(2)
        yield 0.9
        wait_for(2)
        yield 0.0
        wait_for(0)

    before, load = set(Path("/proc/self/task").iterdir()), loads()
    monkeypatch.setattr(neighbours, "_load_of_others", lambda cores: next(load))
    with pytest.raises(StopIteration):
        neighbours._watch({0, 1}, spare=0)
