import itertools

import numpy as np
import pytest
import torch
from physics.oracles import kron_matrix, vector_of

from antn_lightning import Lattice, Mask, PauliSum
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.references import reference_energy
from antn_lightning.physics.space import Space

X = np.array(list(itertools.product((0, 1), repeat=6)))
ORDER = [3, 0, 4, 1, 5, 2]
CHAIN = [f"-1 X{i} X{i + 1}" for i in range(5)] + [f"-2 Z{i}" for i in range(6)]


class NoTwoInARow(Mask):
    def allowed(self, prefix, sites):
        may_be_down = prefix[:, -1:].sum(1) == 0
        return torch.stack([torch.ones_like(may_be_down), may_be_down], 1)


@pytest.mark.parametrize(
    "space, kept",
    [
        (Space(6), X.sum(1) >= 0),
        (Space(6, 1), X.sum(1) == 2),
        (
            Space(6, checks=[([0, 1, 4], 1), ([1, 5], 0), ([0, 4, 5], 1)], order=ORDER),
            (X[:, [0, 1, 4]].sum(1) % 2 == 1) & (X[:, 1] == X[:, 5]),
        ),
        (
            Space(6, mask=NoTwoInARow(), order=ORDER),
            ~(X[:, ORDER[1:]] & X[:, ORDER[:-1]]).any(1),
        ),
    ],
)
def test_a_space_lists_exactly_its_configurations(space, kept):
    assert space.indices().tolist() == np.flatnonzero(kept).tolist()
    assert space.is_enumerable(kept.sum()) and not space.is_enumerable(kept.sum() - 1)


@pytest.mark.parametrize("parity", [0, 1])
def test_the_reference_and_dmrg_obey_a_parity(parity):
    hamiltonian, space = PauliSum(Lattice(6), CHAIN), Space(6, checks=[(range(6), parity)])
    kept = X.sum(1) % 2 == parity
    exact = np.linalg.eigvalsh(kron_matrix(6, hamiltonian.operator.terms)[kept][:, kept])[0]
    assert reference_energy(hamiltonian, space).energy == pytest.approx(exact)
    found = dmrg(hamiltonian.operator, Space(6, checks=space.checks, order=ORDER), 8)
    assert found.energy == pytest.approx(exact, abs=1e-5)
    assert np.linalg.norm(vector_of(found.mps.to_dense_tensors(), ORDER)[kept]) == pytest.approx(1)


def test_the_reference_obeys_a_users_mask():
    hamiltonian = PauliSum(Lattice(6), [f"Z{i}" for i in range(6)])
    assert reference_energy(hamiltonian, Space(6, mask=NoTwoInARow())).energy == pytest.approx(0)
