"""Time and peak memory of a step of the paper's network, or of a budget's lattice network.

Each case has a process of its own.
"""

import argparse
import multiprocessing
import resource
from unittest import mock

from common import seconds, stepper

from antn_lightning import J1J2, VMC, Ansatz, Lattice, Optimizer
from antn_lightning.amplitudes.lattice_network import Design
from antn_lightning.training import guide_fit
from antn_lightning.training.budget.design import network_state
from antn_lightning.training.trainer.machine import prepare_process


def lattice_step(side: int, batch: int) -> float:
    """Return the seconds of a step on the torus: one draw, the guide's fit and SPRING."""
    lattice = Lattice((side, side), "periodic")
    design = Design(16, 3, side**2 // 2, 0, (lattice.sublattice() / 2).tolist(), True, False)
    model, ansatz = J1J2(lattice, j2=0.5), Ansatz("none", bond_dim=1)
    module = VMC(model, ansatz, Optimizer("sr"))
    module.use(network_state(model, design, 0, module.psi))
    step = stepper(module, batch)
    with mock.patch.object(guide_fit, "_MOST_DRAWS", 1):  # as once the guide has caught up
        return min(seconds(step) for _ in range(2))


def measure(side: int, batch: int, is_lattice_network: bool) -> None:
    prepare_process()
    if is_lattice_network:
        taken = lattice_step(side, batch)
    else:
        ansatz = Ansatz(weight_init="torch", total_sz=None, start="random")
        taken = seconds(stepper(VMC(J1J2(Lattice((side, side)), j2=0.5), ansatz), batch))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts kB
    print(f"| {side}x{side} | {batch:,} | {1000 * taken / batch:.1f} | {peak:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[4, 6, 8, 10, 12, 16, 20])
    parser.add_argument("--batches", type=int, nargs="+", default=[32])
    parser.add_argument("--lattice_network", action="store_true", help="on even tori")
    args = parser.parse_args()
    print(
        "| Lattice | Batch | ms for each sample | Peak GB |\n| --- | --- | --- | --- |", flush=True
    )
    for side in args.sides:
        for batch in args.batches:
            process = multiprocessing.get_context("spawn").Process(
                target=measure, args=(side, batch, args.lattice_network)
            )
            process.start()
            process.join()


if __name__ == "__main__":
    main()
