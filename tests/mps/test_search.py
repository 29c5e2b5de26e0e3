"""DMRG on models that trap it, against closed forms and diagonalisation."""

import numpy as np
import pytest
from mps.test_charged_dmrg import AMPLE, charged_dmrg, clock, energy_of, unsaved  # noqa: F401
from physics.oracles import heisenberg_bond, kron_matrix, vector_of

from antn_lightning.mps import dense_dmrg
from antn_lightning.mps.charged import search
from antn_lightning.mps.charged.compress import amplitudes_at, compressed, from_amplitudes
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.charged.sectors import may_overtake
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.mps.perturbations import annealed, clustered, dimer_energy
from antn_lightning.physics.hamiltonian import J1J2
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space


def ladder_edges(n_rungs, rung):
    """Legs and diagonals are equal, so the spin of each rung is conserved."""
    rungs = [[2 * k, 2 * k + 1, rung] for k in range(n_rungs)]
    return rungs + [[i, 2 * (i // 2) + j, 1.0] for i in range(2 * n_rungs - 2) for j in (2, 3)]


def ladder(n_rungs, rung, field=0.0):
    edges, n = ladder_edges(n_rungs, rung), 2 * n_rungs
    terms = [(weight * c, s) for i, j, weight in edges for c, s in heisenberg_bond(i, j)]
    return Operator(n, terms + [(-field, f"Z{i}") for i in range(n)])


def schmidt_rank(vector, n_left):
    return np.linalg.matrix_rank(vector.reshape(2**n_left, -1), tol=1e-7)


@pytest.mark.usefixtures("unsaved")
@pytest.mark.parametrize(("n_rungs", "rung"), [(4, 1.5), (5, 1.2), (12, 1.36)])
def test_a_frustrated_ladder_reaches_its_rung_singlets(n_rungs, rung):
    found = charged_dmrg(ladder(n_rungs, rung), total_sz=0, seconds=AMPLE, n_candidates=2, seed=1)
    assert found.energy == pytest.approx(-3 * rung * n_rungs, rel=1e-9)
    assert (found.n_agreeing, found.ended_by, found.bond) == (2, "convergence", 2)


@pytest.mark.usefixtures("unsaved")
def test_a_start_finds_its_own_sector_in_a_field():
    found = charged_dmrg(operator := ladder(4, 1.5, 2.0), seconds=AMPLE, n_candidates=2, seed=1)
    assert found.energy == pytest.approx(np.linalg.eigvalsh(kron_matrix(8, operator.terms))[0])
    assert found.sector_is_settled


def test_a_longer_run_tries_further_starts_and_keeps_the_count():
    def run(seconds, agreeing):
        return charged_dmrg(ladder(3, 1.5), total_sz=0, seconds=seconds, n_candidates=agreeing)

    short, longer = run(400, 4), run(AMPLE, 4)
    assert short.n_agreeing < longer.n_agreeing == 4 and short.n_starts < longer.n_starts
    assert longer.seconds < 3000 and run(2 * AMPLE, 4).cached
    assert run(2 * AMPLE, 5).n_starts > longer.n_starts


@pytest.mark.usefixtures("unsaved")
def test_a_state_far_from_convergence_gives_other_starts_little_time(monkeypatch):
    def timed(self):
        began, is_better = self.run.spent, real(self)
        spent.append(self.run.spent - began)
        return is_better

    real, spent = search.Search.finds_better, []
    monkeypatch.setattr(search.Search, "finds_better", timed)
    monkeypatch.setattr(search.Search, "_start_seconds", 10)
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg._ROUGH", -1)
    monkeypatch.setattr("antn_lightning.mps.charged.dmrg._TOLERANCE", -1)
    charged_dmrg(J1J2(Lattice(40)).operator, total_sz=0, seconds=700, n_candidates=6, max_bond=40)
    assert 20 < sum(spent) - 8 * len(spent) < 0.06 * 700  # Each call looks at the clock 8 times.


@pytest.mark.parametrize("most_states", [0, 100])
def test_the_dense_start_leaves_a_trap_with_or_without_diagonalisation(most_states, monkeypatch):
    triplets = [np.eye(2)[spin].reshape(1, 2, 1) for spin in [0, 0, 1, 1] * 2]
    monkeypatch.setattr(dense_dmrg._Search, "run", lambda *_: triplets)
    monkeypatch.setattr(dense_dmrg, "MAX_EXACT_STATES", most_states)
    monkeypatch.setattr(dense_dmrg, "EVERY_KIND", 2)
    for is_cached in (False, True):
        found = dmrg(ladder(4, 1.5), Space(8, 0), 4)
        assert found.energy == pytest.approx(-18) and found.cached == is_cached
        assert found.n_agreeing == (0 if most_states else 2)


def test_dimers_form_where_entanglement_gains_most():
    ferromagnet = [(-3 * c, string) for c, string in heisenberg_bond(1, 2)]
    operator = Operator(4, heisenberg_bond(0, 1) + ferromagnet + heisenberg_bond(2, 3))
    kept = {string: c.real for c, string in clustered(operator, 2)[0].terms}
    assert [kept[f"Z{i} Z{i + 1}"] for i in range(3)] == pytest.approx([1, -0.3, 1])
    assert dimer_energy(operator) == pytest.approx(-6)


@pytest.mark.parametrize("conserved", Conserved)
def test_a_perturbation_keeps_the_charge_and_nothing_finer(conserved):
    for perturbed in annealed(ladder(3, 1.5), range(6), conserved, np.random.default_rng(0)):
        assert Conserved.by(perturbed) is conserved
        rung = Operator(6, heisenberg_bond(2, 3))
        assert (perturbed @ rung - rung @ perturbed).site_strength > 1e-3


@pytest.mark.parametrize(
    ("rival", "is_in_doubt"),
    [
        ([(-9.0, 0.2), (-9.7, 0.1)], False),  # The lag is steady, though less than either's gain.
        ([(-8.4, 0.2), (-9.7, 0.1)], True),  # It shrinks fast.
        ([(-9.29, 0.2), (-9.99, 0.1)], True),  # It is too small to tell.
        ([(-9.0, 0.2)], True),  # It has not had the same bond.
        ([(-9.0, 0.01)], False),  # It has nothing left to gain.
    ],
)
def test_sectors_are_compared_at_equal_bonds(rival, is_in_doubt):
    assert may_overtake(rival, [(-9.3, 0.2), (-10.0, 0.1)], 100) == is_in_doubt


@pytest.mark.usefixtures("unsaved")
@pytest.mark.parametrize("seconds", [215, 250, AMPLE])
def test_each_bond_is_the_rank_of_the_state(seconds):
    operator = J1J2(Lattice((2, 5), "periodic"), 0.5).operator
    found = charged_dmrg(operator, total_sz=0, seconds=seconds)
    vector = vector_of(found.mps.to_dense_tensors())
    bonds = [sum(sizes.values()) for sizes in found.mps.sizes]
    assert bonds == [schmidt_rank(vector, k) for k in range(11)]
    assert found.energy == pytest.approx(energy_of(operator, found), rel=1e-12)


@pytest.mark.parametrize("conserved", Conserved)
def test_amplitudes_become_an_mps_and_come_back(conserved):
    rng, order = np.random.default_rng(0), [3, 0, 5, 1, 4, 2]
    indices = np.flatnonzero(
        conserved.charge(np.bitwise_count(np.arange(64))) == conserved.charge(3)
    )
    vector = np.zeros(64, complex)
    vector[indices] = rng.normal(size=(len(indices), 2)) @ [1, 1j]
    vector /= np.linalg.norm(vector)
    mps = from_amplitudes(indices, vector[indices], order, conserved)
    for copy in (mps, compressed(mps), ChargedMPS.from_arrays(mps.packed())):
        np.testing.assert_allclose(vector_of(copy.to_dense_tensors(), order), vector, atol=1e-12)
    np.testing.assert_allclose(amplitudes_at(mps, np.arange(5, 64)), vector[5:], atol=1e-12)
    assert compressed(mps, 3).bond_dim == 3 and len(mps.packed()) == 4
