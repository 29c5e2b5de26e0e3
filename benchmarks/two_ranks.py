"""Two one-thread ranks beside one: a step and a measurement of each kind of state, on 8x8."""

import argparse
import json
import logging
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from lightning.pytorch import Callback, Trainer

import antn_lightning as antn
from antn_lightning.amplitudes.lanczos import Lanczos
from antn_lightning.amplitudes.lattice_network import Design
from antn_lightning.amplitudes.multiplets import amplitude_of
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.lattice import site_order
from antn_lightning.physics.mean_field import mean_fields
from antn_lightning.physics.space import Space
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.training.budget import design, pairs, training
from antn_lightning.training.budget.pair_design import pair_product
from antn_lightning.training.walkers import Walkers
from antn_lightning.wavefunction import Wavefunction

MODEL = antn.J1J2(antn.Lattice((8, 8), "periodic"), j2=0.5)
NOTHING = antn.Observables(correlations=False)


class Stopwatch(Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: object) -> None:
        self.times.append(time.perf_counter())

    def on_test_start(self, *_: object) -> None:
        self.times = [time.perf_counter()]

    on_test_epoch_end = on_train_batch_end


def module_of(psi: Wavefunction) -> antn.VMC:
    optimizer = training.optimizer_for(antn.Optimizer(lr=1e-4))
    module = antn.VMC(MODEL, antn.Ansatz("none", bond_dim=1), optimizer, NOTHING)
    module.use(psi)
    return module


def cases() -> Iterator[tuple[str, antn.VMC, antn.SampleDataModule | None, int]]:
    """Yield a name, its module, the data that trains it if any, and its samples to measure."""
    operator, space = MODEL.operator, Space(64, 0, order=site_order((8, 8), "snake"))
    mps = amplitude_of(dmrg(operator, space, 128, seconds=10, total_spin=0).mps)
    yield "MPS with a step", module_of(Wavefunction(Stepped(mps, operator))), None, 2000
    core = pair_product(MODEL, mean_fields(MODEL, 32)[0], pairs.FREEDOMS[3], 0)
    sampler = SiteBySite(operator, 4)
    yield "pair product", module_of(Wavefunction(core, sampler)), Walkers(1024), 0
    stepped = Lanczos(core, operator, [1, -0.5, 0.1], -126, 18)
    yield "pair product with steps", module_of(Wavefunction(stepped, sampler)), None, 4000
    shape = Design(16, 3, 32, 0, (MODEL.lattice.sublattice() / 2).tolist(), True, False)
    network = design.network_state(MODEL, shape, 0, Wavefunction(mps))
    yield "lattice network", module_of(network), antn.SampleDataModule(512), 2000
    paper = antn.VMC(MODEL, antn.Ansatz(start="random"), antn.Optimizer(lr=1e-6), NOTHING)
    yield "ANTN", paper, antn.SampleDataModule(64), 128


def time_all(devices: int, steps: int) -> dict[str, float]:
    logging.disable(logging.WARNING)
    found = {}
    for name, module, data, n_samples in cases():
        watch, quiet = Stopwatch(), {"logger": False, "enable_checkpointing": False}
        quiet |= {"enable_progress_bar": False, "enable_model_summary": False}
        trainer = Trainer(
            accelerator="cpu", devices=devices, max_steps=steps, callbacks=[watch], **quiet
        )
        if data is not None:
            trainer.fit(module, data)
            durations = (b - a for a, b in zip(watch.times, watch.times[1:], strict=False))
            found[f"{name}, a step"] = statistics.median(durations)
        for size in (16, n_samples) if n_samples else ():  # The first compiles kernels.
            trainer.test(module, antn.SampleDataModule(test_size=size), verbose=False)
            found[f"{name}, measuring"] = watch.times[1] - watch.times[0]
    return found


def launched(devices: int, steps: int) -> dict[str, float]:
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command += [f"--nproc-per-node={devices}", __file__, f"--steps={steps}"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=4)
    args = parser.parse_args()
    if "WORLD_SIZE" in os.environ:
        found = time_all(int(os.environ["WORLD_SIZE"]), args.steps)
        if os.environ["RANK"] == "0":
            print(json.dumps(found))
        return
    one, two = (launched(devices, args.steps) for devices in (1, 2))
    for name in one:
        print(f"{name}: {one[name]:.2f} s and {two[name]:.2f} s, {one[name] / two[name]:.2f} times")


if __name__ == "__main__":
    main()
