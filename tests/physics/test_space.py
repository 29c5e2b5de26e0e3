import itertools
import json

import numpy as np
import pytest
import torch
from physics.oracles import kron_matrix, vector_of

from antn_lightning import InputError, Lattice, Mask, PauliSum
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.references import reference_energy
from antn_lightning.physics.space import Conserved, Space

X = np.array(list(itertools.product((0, 1), repeat=6)))
ORDER = [3, 0, 4, 1, 5, 2]
CHAIN = [f"-1 X{i} X{i + 1}" for i in range(5)] + [f"-2 Z{i}" for i in range(6)]


class NoTwoInARow(Mask):
    def allowed(self, prefix, sites):
        may_be_down = prefix[:, -1:].sum(1) == 0
        return torch.stack([torch.ones_like(may_be_down), may_be_down], 1)


every_space = pytest.mark.parametrize(
    "space, kept",
    [
        (Space(6), X.sum(1) >= 0),
        (Space(6, 1), X.sum(1) == 2),
        (Space.of_charge(Conserved.U1, 5, ORDER), X.sum(1) == 5),
        (Space.of_charge(Conserved.Z2, 1, ORDER), X.sum(1) % 2 == 1),
        (Space.of_charge(Conserved.NONE, 0, ORDER), X.sum(1) >= 0),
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


@every_space
def test_a_space_lists_exactly_its_configurations(space, kept):
    assert space.indices().tolist() == np.flatnonzero(kept).tolist()
    assert space.is_enumerable(kept.sum()) and not space.is_enumerable(kept.sum() - 1)


@every_space
def test_a_value_may_follow_a_prefix_if_a_configuration_begins_so(space, kept):
    x = torch.from_numpy(X[:, space.order]).to(torch.int8)
    assert space.allows(x).tolist() == kept.tolist()
    x, beginnings = x[kept], {tuple(row[:k]) for row in x[kept].tolist() for k in range(7)}
    for k in range(6):
        expected = [[(*row, s) in beginnings for s in (0, 1)] for row in x[:, :k].tolist()]
        assert space.allowed(x[:, :k]).tolist() == expected
        assert space.allowed_along(x, k)[0].T.tolist() == expected
        assert space.allowed_along(x)[k].T.tolist() == expected
    assert {tuple(row) for row in space.random_configurations(64).tolist()} <= beginnings


@every_space
def test_a_space_is_rebuilt_from_primitives(space, kept):
    again = Space(**json.loads(json.dumps(space.settings())), mask=space.mask)
    assert again.order == space.order and again.indices().tolist() == np.flatnonzero(kept).tolist()


@pytest.mark.parametrize("charge", [0, 1, 2, 3])
@pytest.mark.parametrize("conserved, modulus", [("U1", 7), ("Z2", 2), ("NONE", 1)])
def test_the_odds_of_a_spin_are_those_of_counting(conserved, modulus, charge):
    space = Space.of_charge(Conserved[conserved], charge % modulus, range(6))
    x = X[(X.sum(1) - charge) % modulus == 0]
    assert space.flip_keeps_charge == ((6 - 2 * charge) % modulus == 0)
    for k in range(6):
        shares_prefix = (x[:, None, :k] == x[:, :k]).all(2)
        up = shares_prefix @ (1 - x[:, k]) / shares_prefix.sum(1)
        counts = np.exp(space.log_completions()[k, x[:, :k].sum(1) % modulus])
        np.testing.assert_allclose(counts[:, 0] / counts.sum(1), up)


def test_the_penalty_lifts_only_what_breaks_a_check():
    operator = PauliSum(Lattice(6), ["X0 X1", "0.5 Z1", "X4 X5"]).operator
    penalised = Space(6, checks=[([0, 1], 1), (range(6), 0)]).penalised(operator)
    added = kron_matrix(6, penalised.terms) - kron_matrix(6, operator.terms)
    np.testing.assert_allclose(added, np.diag(4 * 1.5 * (X[:, 0] == X[:, 1])))


def test_a_mask_with_a_dead_end_is_refused():
    class AtMostOne(Mask):
        def allowed(self, prefix, sites):
            return (prefix.sum(1, keepdim=True) < 2).expand(-1, 2)

    with pytest.raises(InputError, match="AtMostOne allowed a prefix that it cannot continue"):
        Space(6, mask=AtMostOne()).random_configurations(64)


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
