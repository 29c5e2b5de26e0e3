"""The quick start alone, and beside a process that keeps one core busy. Use all the cores."""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(steps: int) -> tuple[float, float]:
    """Return the seconds of the whole command, and the mean of its later steps."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "antn_lightning", "fit", "--config", "conf/vmc_4x4.yaml"]
        command += [f"--trainer.default_root_dir={folder}", f"--trainer.max_steps={steps}"]
        command += ["--data.test_size=1000", "--trainer.accelerator=cpu", "--wandb.mode=disabled"]
        environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
        environment["ANTN_CACHE_DIR"] = str(Path(folder, "cache"))
        began = time.monotonic()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        whole = time.monotonic() - began
        with Path(folder, "metrics.csv").open() as file:
            seconds = [float(row["step_seconds"]) for row in csv.DictReader(file)]
    return whole, statistics.mean(seconds[2:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    alone = timed(args.steps)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            beside = timed(args.steps)
        finally:
            neighbour.kill()
    for name, fast, slow in zip(("the command", "a step"), alone, beside, strict=True):
        print(f"{name}: {fast:.2f} s alone, {slow:.2f} s beside it: {slow / fast:.2f} times")


if __name__ == "__main__":
    main()
