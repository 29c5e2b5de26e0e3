"""conf/auto.yaml on open J1-J2, given only as an edge list with its sites renamed at random."""

import argparse
from pathlib import Path

import numpy as np
from varbench import run

from antn_lightning import J1J2, Hamiltonian, Lattice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=6)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--budget", default="3m")
    parser.add_argument("--seed", type=int, default=2024)
    args, settings = parser.parse_known_args()
    name = np.random.default_rng(args.seed).permutation(args.side**2).tolist()
    bonds = J1J2(Lattice((args.side, args.side)), args.j2).weighted_bonds()
    edges = [[name[i], name[j], weight] for i, j, weight in bonds]
    run(Hamiltonian(Lattice("auto"), edges=edges), args.folder, args.budget, settings)


if __name__ == "__main__":
    main()
