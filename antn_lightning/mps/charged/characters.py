"""A penalty that makes one character of a symmetry the lowest: the sum of 1 - Re(conj(chi) g).

It commutes with the Hamiltonian and is zero in the sector. So if the lowest state of their sum lies
in the sector, it is the lowest there, and the levels of other sectors need not be found first.

The MPO of a permutation carries a spin over each cut that it crosses, which doubles the bond. A
ring's translation carries two in any narrow order, and a mirror may carry half of the lattice.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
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

_MOST_CARRIED = 64  # states over a cut. With more, it is ten times as dear as a Hamiltonian.
# In site strengths for each radian, what the nearest other eigenvalue costs: twice the velocity of
# a chain's excitations. More makes DMRG converge slowly, and less lets a neighbour lie lower.
_SLOPE = 2.0


@dataclass(frozen=True)
class SectorPenalty:
    """The eigenvalues that a state is to have, and a factor on the usual strength."""

    character: Character
    factor: float = 1.0

    def mpo(self, order: Order, dims: Sequence[int]) -> MPO:
        """Return the penalty, in site strengths."""
        n, terms = len(order), list[tuple[complex, MPO]]()
        for generator, value in self.character:
            angle = math.tau / max(len(Group(n, [generator])), 2)
            strength = self.factor * _SLOPE * angle / (1 - math.cos(angle))
            g, half = (
                _permutation_mpo(generator, order, dims),
                strength / 2 * np.real_if_close(value),
            )
            terms += [(strength, _permutation_mpo((list(range(n)), False), order, dims))]
            terms += [(-half.conjugate(), g), (-half, [tensor.swapaxes(2, 3) for tensor in g])]
        return reduce(mpo_sum, ([c * mpo[0], *mpo[1:]] for c, mpo in terms))

    def of(self, mps: ChargedMPS) -> float:
        """Return its mean in this state."""
        charge = mps.conserved.charge
        edges: dict[tuple[int, int], Any] = {(0, 0): np.ones((1, 1, 1))}  # (channel, bra, ket)
        mpo = in_blocks(self.mpo(mps.order, mps.space.dims), mps.conserved)
        for blocks, tensor, dim in zip(mps.blocks, mpo, mps.dims, strict=True):
            before, edges = edges, defaultdict(float)
            for (c, q), row, column in product(before, range(dim), range(dim)):
                bra, ket = blocks.get((charge(q + c), row)), blocks.get((q, column))
                if bra is not None and ket is not None and (c, row, column) in tensor:
                    moved = np.tensordot(tensor[c, row, column].T, before[c, q], 1)
                    edges[charge(c + row - column), charge(q + column)] += (
                        bra.conj().T @ moved @ ket
                    )
        return float(sum(edge.item().real for edge in edges.values()))


def is_narrow(generator: Generator, order: Order, dims: Sequence[int]) -> bool:
    """Tell whether DMRG in this order can afford a penalty on the generator."""
    return all(_size(bond, dims) <= _MOST_CARRIED for bond in _carried(generator[0], order))


def _size(sites: list[int], dims: Sequence[int]) -> int:
    return math.prod(dims[site] for site in sites)


def _carried(permutation: list[int], order: Order) -> list[list[int]]:
    """Return for each of the n + 1 bonds the sites that it parts from their images."""
    steps = np.argsort(order)
    return [
        np.flatnonzero((steps < k) != (steps[permutation] < k)).tolist()
        for k in range(len(order) + 1)
    ]


def _permutation_mpo(generator: Generator, order: Order, dims: Sequence[int]) -> MPO:
    """Return the operator that takes psi(x) to psi(g x): column i equals row permutation[i]."""
    (permutation, flip), mpo = generator, []
    bonds, sources = _carried(permutation, order), np.argsort(permutation).tolist()
    for site, left, right in zip(order, bonds, bonds[1:], strict=False):
        seen = {*left, *right, site, sources[site]}
        spins, dim = dict(zip(seen, np.indices([dims[i] for i in seen]), strict=True)), dims[site]
        ends = (sum(spins[i] * _size(b[:k], dims) for k, i in enumerate(b)) for b in (left, right))
        row = dim - 1 - spins[sources[site]] if flip else spins[sources[site]]
        mpo.append(np.zeros((_size(left, dims), _size(right, dims), dim, dim)))
        mpo[-1][(*ends, row, spins[site])] = 1
    return mpo
