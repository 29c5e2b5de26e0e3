"""Two one-thread ranks beside one, through the command line, on the paper's network at 8x8."""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path


def step_seconds(devices: int, batch: int, steps: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "antn_lightning", "fit", "--config", "conf/vmc_8x8.yaml"]
        command += [f"--trainer.devices={devices}", f"--trainer.default_root_dir={folder}"]
        command += [f"--data.batch_size={batch}", f"--trainer.max_steps={steps}"]
        command += ["--data.test_size=2", "--model.observables.correlations=false"]
        command += [
            "--model.optimizer.lr=1e-6",
            "--trainer.accelerator=cpu",
            "--wandb.mode=disabled",
        ]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(command, env=environment, check=True, capture_output=True)
        with Path(folder, "metrics.csv").open() as file:
            return statistics.median(float(row["step_seconds"]) for row in csv.DictReader(file))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    for _ in range(args.rounds):
        one, two = (step_seconds(devices, args.batch, args.steps) for devices in (1, 2))
        print(f"one rank {one:.2f} s, two ranks {two:.2f} s: {one / two:.2f} times", flush=True)


if __name__ == "__main__":
    main()
