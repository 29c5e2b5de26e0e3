"""A penalty that makes one character of a symmetry the lowest: the sum of 1 - Re(conj(chi) g).

It commutes with the Hamiltonian and is zero in the sector. So if the lowest state of their sum lies
in the sector, it is the lowest there, and the levels of other sectors need not be found first.

The MPO of a permutation carries a spin over each cut that it crosses, which doubles the bond. A
ring's translation carries two in any narrow order, and a mirror may carry half of the lattice.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from antn_lightning.mps.charged.mpo import in_blocks
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.mpo import MPO, mpo_sum
from antn_lightning.physics.exact import Character
from antn_lightning.physics.groups import Generator, Group
from antn_lightning.physics.lattice import Order

_MOST_CARRIED = 6  # spins over a cut. With more, the penalty is ten times as dear as a Hamiltonian.
# In site strengths for each radian, what the nearest other eigenvalue costs: twice the velocity of
# a chain's excitations. More makes DMRG converge slowly, and less lets a neighbour lie lower.
_SLOPE = 2.0


@dataclass(frozen=True)
class SectorPenalty:
    """The eigenvalues that a state is to have, and a factor on the usual strength."""

    character: Character
    factor: float = 1.0

    def mpo(self, order: Order) -> MPO:
        """Return the penalty, in site strengths."""
        n, terms = len(order), list[tuple[complex, MPO]]()
        for generator, value in self.character:
            angle = math.tau / max(len(Group(n, [generator])), 2)
            strength = self.factor * _SLOPE * angle / (1 - math.cos(angle))
            g, half = _permutation_mpo(generator, order), strength / 2 * np.real_if_close(value)
            terms += [(strength, _permutation_mpo((list(range(n)), False), order))]
            terms += [(-half.conjugate(), g), (-half, [tensor.swapaxes(2, 3) for tensor in g])]
        return reduce(mpo_sum, ([c * mpo[0], *mpo[1:]] for c, mpo in terms))

    def of(self, mps: ChargedMPS) -> float:
        """Return its mean in this state."""
        charge = mps.conserved.charge
        edges: dict[tuple[int, int], Any] = {(0, 0): np.ones((1, 1, 1))}  # (channel, bra, ket)
        for blocks, tensor in zip(
            mps.blocks, in_blocks(self.mpo(mps.order), mps.conserved), strict=True
        ):
            before, edges = edges, defaultdict(float)
            for (c, q), row, column in product(before, (0, 1), (0, 1)):
                bra, ket = blocks.get((charge(q + c), row)), blocks.get((q, column))
                if bra is not None and ket is not None and (c, row, column) in tensor:
                    moved = np.tensordot(tensor[c, row, column].T, before[c, q], 1)
                    edges[charge(c + row - column), charge(q + column)] += (
                        bra.conj().T @ moved @ ket
                    )
        return float(sum(edge.item().real for edge in edges.values()))


def is_narrow(generator: Generator, order: Order) -> bool:
    """Tell whether DMRG in this order can afford a penalty on the generator."""
    return max(map(len, _carried(generator[0], order))) <= _MOST_CARRIED


def _carried(permutation: list[int], order: Order) -> list[list[int]]:
    """Return for each of the n + 1 bonds the sites that it parts from their images."""
    steps = np.argsort(order)
    return [
        np.flatnonzero((steps < k) != (steps[permutation] < k)).tolist()
        for k in range(len(order) + 1)
    ]


def _permutation_mpo(generator: Generator, order: Order) -> MPO:
    """Return the operator that takes psi(x) to psi(g x): column i equals row permutation[i]."""
    (permutation, flip), mpo = generator, []
    bonds, sources = _carried(permutation, order), np.argsort(permutation).tolist()
    for site, left, right in zip(order, bonds, bonds[1:], strict=False):
        seen = {*left, *right, site, sources[site]}
        spins = dict(zip(seen, np.indices((2,) * len(seen)), strict=True))
        ends = (sum(spins[i] << k for k, i in enumerate(bond)) for bond in (left, right))
        mpo.append(np.zeros((2 ** len(left), 2 ** len(right), 2, 2)))
        mpo[-1][(*ends, spins[sources[site]] ^ flip, spins[site])] = 1
    return mpo
