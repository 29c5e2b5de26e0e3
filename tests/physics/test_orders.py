import numpy as np
import pytest

from antn_lightning.physics.hamiltonian import J1J2, Hamiltonian, PauliSum
from antn_lightning.physics.lattice import Lattice, site_order
from antn_lightning.physics.orders import best_order, narrowest_order


def widest_cut(bonds, order):
    step = np.argsort(order)
    return max(sum(w for i, j, w in bonds if (step[i] < k) != (step[j] < k)) for k in order)


def test_a_strip_is_visited_across_its_short_side():
    along, across = np.arange(16), np.arange(16).reshape(2, 8).T.ravel()
    operator = 1e-200 * J1J2(Lattice((2, 8)), 0.5).operator
    assert np.array_equal(narrowest_order(operator, [along, across, across[::-1]]), across)


@pytest.mark.parametrize(
    "lattice", [Lattice((6, 6)), Lattice((3, 9)), Lattice((8, 4), "cylinder")], ids=str
)
def test_renamed_sites_get_an_order_as_narrow_as_the_best_snake_in_any_unit(lattice):
    bonds, n = J1J2(lattice, 0.5).weighted_bonds(), lattice.n_sites
    snakes = np.arange(n), np.arange(n).reshape(lattice.grid).T.ravel()
    name = np.random.default_rng(n).permutation(n)
    renamed = [[name[i], name[j], w] for i, j, w in bonds]
    models = [
        Hamiltonian(Lattice("auto"), j1=j1, edges=renamed, terms=["1e9"]) for j1 in (1, 1e-24)
    ]
    order, same = (best_order(model.lattice, model.operator) for model in models)
    assert widest_cut(renamed, order) <= min(widest_cut(bonds, snake) for snake in snakes)
    assert np.array_equal(order, same)


def test_a_square_keeps_its_snake_and_free_spins_their_index():
    square, free = J1J2(Lattice((4, 4)), 0.5), PauliSum(Lattice(3), ["X0", "Z2"])
    assert np.array_equal(best_order(square.lattice, square.operator), site_order((4, 4), "snake"))
    assert best_order(free.lattice, free.operator).tolist() == [0, 1, 2]
