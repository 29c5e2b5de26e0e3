"""Time and peak memory of a step of the paper's network, each case in a process of its own."""

import argparse
import multiprocessing
import resource

from common import seconds, stepper

from antn_lightning import J1J2, VMC, Ansatz, Lattice
from antn_lightning.training.trainer.machine import prepare_process


def measure(side: int, batch: int) -> None:
    prepare_process()
    ansatz = Ansatz(weight_init="torch", total_sz=None, start="random")
    taken = seconds(stepper(VMC(J1J2(Lattice((side, side)), j2=0.5), ansatz), batch))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts kB
    print(f"| {side}x{side} | {batch:,} | {1000 * taken / batch:.1f} | {peak:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[4, 6, 8, 10, 12, 16, 20])
    parser.add_argument("--batches", type=int, nargs="+", default=[32])
    args = parser.parse_args()
    print(
        "| Lattice | Batch | ms for each sample | Peak GB |\n| --- | --- | --- | --- |", flush=True
    )
    for side in args.sides:
        for batch in args.batches:
            process = multiprocessing.get_context("spawn").Process(
                target=measure, args=(side, batch)
            )
            process.start()
            process.join()


if __name__ == "__main__":
    main()
