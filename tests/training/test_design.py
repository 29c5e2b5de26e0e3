"""What a lattice network takes from DMRG, and what its training relies on."""

import numpy as np
import pytest
import torch
from helpers import dense, guided_state, kron_matrix

import antn_lightning as antn
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.estimators.sectors import Sector
from antn_lightning.estimators.statistics import Moments
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.space import Space
from antn_lightning.training.budget import design, symmetry
from antn_lightning.training.budget.planner import Allowance
from antn_lightning.training.diagnosis import lost_ground, uneven_weights
from antn_lightning.training.optimizers.spring import Spring
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction

TORUS = antn.Lattice((4, 4), "periodic")


def designed(model, total_sz=None):
    mps = dmrg(model.operator, Space(model.n_sites, total_sz), 8, seconds=1e6).mps
    psi = Wavefunction(BlockedMPS.from_mps(mps, torch.float32))
    return design.design_for(model, psi, 4, 2, [])[0]


def angles(found, bonds):
    """Return the distinct angles between bonded sites, in degrees."""
    cosines = [np.cos(2 * np.pi * (found.phases[i] - found.phases[j])) for i, j in bonds]
    return set(np.degrees(np.arccos(cosines)).round().tolist())


@pytest.mark.parametrize(
    "model, first, second, n_isometries",
    [
        (antn.J1J2(TORUS, 0.5), {180}, {0}, 2),
        (antn.J1J2(TORUS, 1.0), {0, 180}, {180}, 1),
        (antn.J1J2(antn.Lattice((2, 3), "open", "honeycomb")), {180}, {0}, 1),
        (
            antn.J1J2(antn.Lattice(geometry="triangular", supercell=[[2, 2], [-2, 4]])),
            {120},
            {0},
            2,
        ),
    ],
    ids=["Marshall", "stripes", "honeycomb", "triangles"],
)
def test_the_phase_rule_is_that_of_the_classical_order(model, first, second, n_isometries):
    found = designed(model, model.n_sites % 2 / 2)
    assert [angles(found, model.lattice.bonds(d)) for d in (1, 2)] == [first, second]
    assert found.is_complex == (first == {120}) and found.is_flip_symmetric and found.is_uniform
    assert len(design.isometries_of(model, found)) == n_isometries


@pytest.mark.parametrize("field, turn", [(-2, 0), (2, 0.5)])
def test_a_transverse_field_sets_the_sign_of_each_spin(field, turn):
    terms = [f"{field} X{i}" for i in range(6)] + ["0.5 Z0", "Z1 Z2"]
    found = designed(antn.PauliSum(antn.Lattice(6, "periodic"), terms))
    assert found.phases == [turn] * 6 and not (found.is_flip_symmetric or found.is_uniform)


def test_a_state_with_no_weight_beside_its_samples_has_a_real_rule():
    model = antn.PauliSum(antn.Lattice(4), ["Z0", "Z1", "Z2", "Z3", "X0 X1", "-1 Y0 Y1"])

    class AllDown(Amplitude):
        n_sites = 4

        def forward(self, x):
            return x.all(1).double().log() + 0j

        def sample(self, uniform):
            return uniform.new_ones(len(uniform), 4).char()

    assert set(design.phase_rule(model, Wavefunction(AllDown()))) <= {0, 0.5}


@pytest.mark.parametrize("n, momentum", [(8, 1), (10, -1)])
def test_marshalls_rule_has_the_momentum_of_the_heisenberg_ring(n, momentum):
    model = antn.J1J2(antn.Lattice(n, "periodic"))
    assert design.momentum_of(designed(model, n % 2 / 2), model.lattice) == [
        pytest.approx(momentum)
    ]


def test_the_measured_gain_of_a_projection_is_the_true_one():
    lattice = antn.Lattice((2, 4))
    model = antn.J1J2(lattice)
    psi = guided_state(lattice, phases=(lattice.sublattice() / 2).tolist())
    matrix = kron_matrix(8, model.operator.terms)

    def energy(vector):
        return (np.vdot(vector, matrix @ vector) / np.vdot(vector, vector)).real

    images = symmetry.Images(psi, model.operator, None, (0,), 2000)
    chosen, none = (
        symmetry.extended(images, Sector([]), lattice, Space(8), Allowance(1e6, seconds, 1))
        for seconds in (4.5 * images.sample_seconds, 1.9 * images.sample_seconds)
    )
    before, after = dense(psi), dense(Projected(psi.base, chosen.generators, chosen.eigenvalues))
    assert abs(images.estimate.mean - energy(before)) < 4 * images.estimate.error
    assert abs(chosen.energy - energy(after) + energy(before)) < 4 * chosen.energy_error
    assert chosen.gain == pytest.approx(energy(before) - energy(after), rel=0.2) and chosen.gain > 0
    kept = np.vdot(after, after) / np.vdot(before, before)
    assert chosen.weight == pytest.approx(kept, abs=0.03)
    assert 1 == none.n_elements < chosen.n_elements <= 4


def test_the_natural_gradient_in_float32_survives_large_mean_derivatives():
    lattice, directions = antn.Lattice((8, 8)), []
    for dtype in (torch.float64, torch.float32):
        psi = guided_state(lattice).to(dtype)
        psi.base.layers[-1].bias.data += 30
        rng, plain = np.random.default_rng(0), psi.base
        x = torch.from_numpy(rng.permuted(np.tile(np.int8([0, 1]), (256, 32)), axis=1))
        spring = Spring([{"params": list(plain.parameters())}], 0.1, 1e-2, 0, 1)
        weights = torch.full((256,), 1 / 256, dtype=torch.float64)
        spring.find_direction(psi, x, weights, torch.from_numpy(rng.normal(size=256)), SafeRunner())
        directions.append(torch.cat([p.grad.flatten().double() for p in plain.parameters()]))
    assert (directions[1] - directions[0]).norm() < 0.02 * directions[0].norm()


def test_an_energy_that_rose_in_training_is_warned_of():
    race = {"network_energy": -249.1, "network_energy_error": 0.4}
    result = {"energy": -248.0, "energy_error": 0.1, "plan": {"race": race}}
    assert not lost_ground(result, 0) and not lost_ground(result | {"plan": {}}, 0)
    assert "from -249.10 +- 0.40" in lost_ground(result | {"energy": -245.5}, 0)[0]
    assert lost_ground(result | {"unprojected_energy": -250.0}, 0)


def test_uneven_weights_are_warned_of():
    moments, ones = Moments(), torch.ones(100)
    moments.update(ones, ones, ones)
    assert not uneven_weights(moments)
    moments.update(ones[:1], 100 * ones[:1], ones[:1])
    assert "only 3.9% of them count" in uneven_weights(moments)[0]
