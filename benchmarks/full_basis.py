"""A state-learning step on a dense 16-qubit target: the prefix tree beside plain enumeration."""

import argparse

import torch
from common import compare, stepper

from antn_lightning import Ansatz, StateLearning, Target
from antn_lightning.physics.configurations import from_index

PLAIN_CHUNK = 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    ansatz = Ansatz(backbone="transformer", bond_dim=4)
    module = StateLearning(Target("circuit", 16, depth=4), ansatz, estimator="exact")
    ours = stepper(module, 2)
    target = torch.from_numpy(module.state.to_dense()).to(torch.complex64)
    basis = from_index(torch.arange(2**16), 16)
    adam = torch.optim.Adam(module.psi.parameters(), lr=1e-6)

    def plain() -> None:
        """Find the overlap, then accumulate its gradient, with one plain pass for each chunk."""
        chunks = list(zip(basis.split(PLAIN_CHUNK), target.split(PLAIN_CHUNK), strict=True))
        with torch.no_grad():
            overlap = sum(phi.conj() @ module.psi(x).exp() for x, phi in chunks)
        adam.zero_grad()
        for x, phi in chunks:
            (-2 * (phi.conj() @ module.psi(x).exp() / overlap).real).backward()
        adam.step()

    ours()
    compare({"ours": ours}, {"plain enumeration": plain}, args.rounds)


if __name__ == "__main__":
    main()
