"""A whole step of the paper's 10x10 network, beside the textbook version and NetKet."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from common import compare, print_product_rate, stepper
from textbook import TextbookANTN

from antn_lightning import J1J2, VMC, Ansatz, Lattice, Optimizer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--netket", action="store_true", help="also time FastARNNConv2D")
    parser.add_argument("--bfloat16", action="store_true", help="also time optimizer.bfloat16")
    args = parser.parse_args()

    hamiltonian = J1J2(Lattice((10, 10)), j2=0.5)
    ansatz = Ansatz(weight_init="torch", total_sz=None)
    module = VMC(hamiltonian, ansatz)
    ours = {"ours": stepper(module, args.batch)}
    if args.bfloat16:
        rounded = VMC(hamiltonian, ansatz, Optimizer(bfloat16=True))
        ours["ours with bfloat16"] = stepper(rounded, args.batch)
        ours["ours with bfloat16"]()
    start, _ = module.start_finder().mps()
    textbook = TextbookANTN(10, [torch.from_numpy(tensor) for tensor in start])
    adam = torch.optim.Adam(textbook.parameters(), lr=1e-6)
    others: dict[str, Callable[[], object]] = {
        "the textbook": partial(textbook.step, args.batch, hamiltonian.weighted_bonds(), adam)
    }
    if args.netket:
        from netket_peer import arnn_stepper

        others["NetKet"] = arnn_stepper(hamiltonian, args.batch)

    ours["ours"]()
    print_product_rate(ours["ours"], compare(ours, others, args.rounds)["ours"])


if __name__ == "__main__":
    main()
