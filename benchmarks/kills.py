"""Kill one run with SIGKILL again and again, and compare its end with an unbroken run's.

    python benchmarks/kills.py [KILLS]

Each attempt is a fork of this process, so it starts with PyTorch already imported.
"""

import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import torch

from antn_lightning.checkpoint import find_checkpoint
from antn_lightning.cli import main

CONFIG = Path(__file__).parents[1] / "tests/fixtures/tiny_vmc.yaml"
AIMS = ("checkpoint", "training", "start-up", "checkpoint", "training")


def start(folder: Path, steps: int) -> int:
    """Start or continue the run in a new process, which saves after every step."""
    if pid := os.fork():
        return pid
    try:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(os.open(folder.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
        where = [f"--trainer.default_root_dir={folder}", f"--trainer.max_steps={steps}"]
        how = ["--checkpoints.every_seconds=0", "--wandb.mode=disabled"]
        os._exit(main(["fit", "--config", str(CONFIG), *where, *how]))
    finally:
        os._exit(1)


def wait_until(condition: Callable[[], bool], pid: int) -> None:
    while not condition():
        if os.waitpid(pid, os.WNOHANG)[0]:
            raise RuntimeError("the run was lost: it ended by itself")
        time.sleep(1e-4)


def saved_step(folder: Path) -> int:
    has_checkpoint = any(folder.glob("checkpoints/*.ckpt"))
    return find_checkpoint(folder)[1]["global_step"] if has_checkpoint else -1


def kill_once(folder: Path, aim: str, rng: random.Random) -> str:
    """Return what the process was doing when it died."""
    pid = start(folder, 10**6)
    is_writing = (folder / f"checkpoints/.last.ckpt.{pid}.partial").exists
    if aim == "start-up":
        time.sleep(rng.uniform(0, 0.6))
    else:
        wait_until(is_writing, pid)
        time.sleep(rng.uniform(0.005, 0.15))
    if aim == "checkpoint":
        wait_until(is_writing, pid)
    os.kill(pid, signal.SIGKILL)
    if os.waitpid(pid, 0)[1] != signal.SIGKILL:
        raise RuntimeError("the run was lost: it ended by itself")
    return "checkpoint" if is_writing() else aim.replace("checkpoint", "training")


def outcome(folder: Path, steps: int) -> tuple[list, list]:
    """Finish the run. Return its weights, and its metrics without the two columns of times."""
    if os.waitpid(start(folder, steps), 0)[1]:
        raise RuntimeError("the run was lost: it could not be finished")
    weights = find_checkpoint(folder)[1]["state_dict"].values()
    rows = (folder / "metrics.csv").read_text().splitlines()
    return [w.tolist() for w in weights], [row.split(",")[:-2] for row in rows]


def survive(kills: int) -> int:
    """Print what happened, and return 0 if nothing was lost."""
    import antn_lightning.cli.session  # noqa: F401  (for the forks to inherit)

    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports much of PyTorch
    rng, hits, step = random.Random(0), Counter[str](), -1
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "killed")
        for number in range(kills):
            hits[kill_once(folder, AIMS[number % len(AIMS)], rng)] += 1
            before, step = step, saved_step(folder)
            if step < before:
                raise RuntimeError(f"the checkpoint went back from step {before} to {step}")
        same = outcome(folder, step + 3) == outcome(Path(scratch, "unbroken"), step + 3)
    print(f"{kills} kills in {step + 3} steps: {dict(hits)}")
    print(f"weights and metrics {'equal' if same else 'DIFFER FROM'} those of an unbroken run")
    return 0 if same else 1


if __name__ == "__main__":
    sys.exit(survive(int(sys.argv[1]) if sys.argv[1:] else 50))
