import numpy as np
import pytest
from physics.oracles import heisenberg_bond, kron_matrix

from antn_lightning.mps.charged.mpo import charged_mpo
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved

RING = [(0.3j, "S+0 S-3 Z1 S+4 S-2"), (-0.3j, "S-0 S+3 Z1 S-4 S+2")]


@pytest.mark.parametrize(
    ("terms", "modulus"),
    [
        ([*heisenberg_bond(0, 4), *RING, (1e-6, "Z2"), (2, "")], 0),
        ([(1, "X0 Y3"), (0.5, "Y1 Y2 Z4"), (-2, "Z0")], 2),
        ([(1, "X0"), (0.5, "X0 Y1 Z2 X3 X4")], 1),
    ],
)
def test_the_blocks_multiply_out_to_the_operator(terms, modulus):
    order, partial = np.array([2, 0, 4, 1, 3]), {0: np.ones((1, 1, 1))}
    for tensor in charged_mpo(Operator(5, terms), order, Conserved(modulus)):
        before, partial = partial, {}
        for (q, row, column), block in tensor.items():
            unit = np.outer(np.eye(2)[row], np.eye(2)[column])
            right = (q + row - column) % modulus if modulus else q + row - column
            partial[right] = partial.get(right, 0) + np.kron(
                np.tensordot(block.T, before[q], 1), unit
            )
    expected = kron_matrix(5, terms).reshape([2] * 10).transpose([*order, *order + 5])
    assert np.allclose(partial[0][0], expected.reshape(32, 32), rtol=0, atol=1e-12)


def test_equal_couplings_between_all_spins_need_five_channels():
    terms = [term for i in range(12) for j in range(i) for term in heisenberg_bond(i, j)]
    middle = charged_mpo(Operator(12, terms), np.arange(12), Conserved.U1)[6]
    assert {q: len(block) for (q, _, _), block in middle.items()} == {-1: 1, 0: 3, 1: 1}
