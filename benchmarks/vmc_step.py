"""A whole step of the paper's 10x10 network, beside the textbook version and NetKet."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from common import compare, seconds, stepper
from textbook import TextbookANTN
from torch.utils.flop_counter import FlopCounterMode

from antn_lightning import J1J2, VMC, Ansatz, Lattice, Optimizer
from antn_lightning.ansatz.products import convolution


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

    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        ours["ours"]()
    rate = counter.get_total_flops() / compare(ours, others, args.rounds)["ours"] / 1e9
    square = torch.randn(1, 2048, 2048)
    products = (lambda: square @ square, lambda: convolution(square, square))  # MKL and oneDNN
    peak = 2 * 2048**3 / min(seconds(product) for product in products * 5) / 1e9
    print(f"{rate:.0f} GFLOP/s in matrix products, {rate / peak:.0%} of the peak of {peak:.0f}")


if __name__ == "__main__":
    main()
