"""Count the kernel launches, host synchronisations and memory of a GPU, on a simulated one.

Pieces are sized by the device's memory, so a batch and a memory that shrink by one factor give
the same counts. --shrink 1 needs the GPU's memory in this machine.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger
from simulated_device import DEVICE, simulation, strategy

from antn_lightning import SampleDataModule
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.cli.request import Request
from antn_lightning.cli.session import Session
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.hamiltonian import J1J2
from antn_lightning.physics.lattice import Lattice, site_order
from antn_lightning.physics.space import Space
from antn_lightning.wavefunction import Wavefunction


class Count(Callback):
    """Count from the first sample of a step to the end of its logging."""

    def __init__(self, label: str, shrink: int) -> None:
        self.label, self.shrink = label, shrink

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Let the optimiser make its state, which only a run's first step does."""
        for parameter in pl_module.parameters():
            parameter.grad = 0 * parameter.detach()
        trainer.optimizers[0].step()

    def on_train_epoch_start(self, *_: Any) -> None:
        simulation.launches.clear()
        simulation.waits.clear()
        self.before = simulation.peak = simulation.held

    def on_train_epoch_end(self, *_: Any) -> None:
        peak = self.before + (simulation.peak - self.before) * self.shrink
        print(
            f"{self.label}: {simulation.launches.total():,} launches, {simulation.waits.total()} "
            f"synchronisations, {peak / simulation.memory / self.shrink:.0%} of the memory"
        )
        print("most launched:", dict(simulation.launches.most_common(8)))
        print("waited for:", dict(+simulation.waits))

    def of(self, work: Callable[[], object]) -> None:
        self.on_train_epoch_start()
        work()
        self.on_train_epoch_end()


def count_step(arguments: list[str], shrink: int) -> None:
    session = Session(Request.from_args(["--trainer.accelerator=cpu", *arguments]))
    batch = session.datamodule.batch_size
    session.model.prepare()
    with tempfile.TemporaryDirectory() as folder, simulation:
        Trainer(
            strategy=strategy(),
            max_steps=1,
            logger=CSVLogger(folder),
            callbacks=[Count(f"a step of {batch:,} samples", shrink)],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(session.model, SampleDataModule(batch // shrink))


def count_auto(shrink: int, bond: int, samples: int = 4096) -> None:
    """Nearly all that a budget asks of the device is samples with their picked neighbours."""
    model, order = J1J2(Lattice((10, 10)), j2=0.5), site_order((10, 10), "snake")
    mps = dmrg(model.operator, Space(100, 0, order=order), bond, seconds=10).mps
    turn = [10 * (site % 10) + 9 - site // 10 for site in range(100)]
    with simulation:
        projected = Projected(BlockedMPS.from_mps(mps), [(turn, False)], [1])
        psi = Wavefunction(Stepped(projected, model.operator)).to(DEVICE)
        count = Count(f"auto, {samples:,} samples at bond {mps.bond_dim}, 4 rotations", shrink)
        count.of(lambda: psi.along(model.operator).pairs((0,), range(samples // shrink)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--gb", type=float, default=32, help="the memory of the GPU")
    parser.add_argument("--shrink", type=int, default=40)
    parser.add_argument("--auto", type=int, metavar="BOND", help="count a budget's samples instead")
    args, settings = parser.parse_known_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    simulation.memory = int(args.gb * 2**30 / args.shrink)
    if args.auto:
        count_auto(args.shrink, args.auto)
    else:
        count_step(["--config=conf/vmc_10x10.yaml", *settings], args.shrink)


if __name__ == "__main__":
    main()
