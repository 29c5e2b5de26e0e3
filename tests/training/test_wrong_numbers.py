"""Ordered phases, masks and units: inputs on which a number could look right and be wrong."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from helpers import all_configurations, kron_matrix, quiet_trainer

from antn_lightning import (
    J1J2,
    VMC,
    Ansatz,
    Hamiltonian,
    Lattice,
    Mask,
    Observables,
    Optimizer,
    PauliSum,
    SampleDataModule,
    Symmetry,
    load,
)
from antn_lightning.estimators.statistics import with_error
from antn_lightning.mps.automaton import indicator
from antn_lightning.mps.dense import to_dense
from antn_lightning.physics.space import Space

RING, FLIP = Lattice(6, "periodic"), {"spin_flip": "auto"}
SHIFT = FLIP | {"group": "translation"}
ORDERED = {
    "ferromagnet": (Hamiltonian(Lattice(6), "ising", hx=0.1), FLIP, 2),
    "domains": (Hamiltonian(Lattice(6), "ising", hx=0.5), FLIP, 1),
    "antiferromagnet": (Hamiltonian(RING, "ising", j1=-1, hx=0.3), SHIFT, 1),
    "neel": (Hamiltonian(Lattice((3, 2)), "xxz", delta=4), FLIP | {"group": "point"}, 1),
    "stripes": (Hamiltonian(Lattice((3, 3)), "xxz", j2=1.5, delta=3), {"group": "point"}, 2),
    "dimers": (J1J2(RING, j2=0.5), SHIFT, 4),
}


def energy_of(state, hamiltonian):
    vector = state.to_numpy()
    return np.vdot(vector, kron_matrix(state.n_sites, hamiltonian.operator.terms) @ vector).real


def trained(module, steps, ckpt_path=None):
    trainer, data = quiet_trainer(max_steps=steps, barebones=True), SampleDataModule(64, 2000)
    trainer.fit(module, data, ckpt_path=ckpt_path)
    trainer.test(module, data, verbose=False)
    return trainer


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ORDERED)
def test_a_symmetry_does_not_raise_the_energy_of_the_start(name, seed):
    hamiltonian, symmetry, bond = ORDERED[name]
    ansatz = Ansatz("none", bond_dim=bond, symmetry=Symmetry(**symmetry))
    module = VMC(hamiltonian, ansatz, seed=seed)
    assert energy_of(module.to_state(), hamiltonian) < module.start.summary["start_energy"] + 1e-4


@pytest.mark.parametrize("name", ["domains", "dimers"])
def test_a_start_that_changed_the_symmetry_resumes_and_loads(name, tmp_path):
    hamiltonian, symmetry, bond = ORDERED[name]
    ansatz = Ansatz(n_layers=1, width=4, bond_dim=bond, symmetry=Symmetry(**symmetry))
    whole, resumed = (
        VMC(hamiltonian, ansatz, Optimizer(lr=1e-4), Observables(False)) for _ in range(2)
    )
    whole.prepare()
    first = deepcopy(whole)
    trained(whole, 2)
    assert not whole.psi.is_normalised or not whole.antn.flip_sign
    trained(first, 1).save_checkpoint(tmp_path / "1.ckpt")
    trained(resumed, 2, tmp_path / "1.ckpt").save_checkpoint(tmp_path / "2.ckpt")
    for state in (
        load(tmp_path / "2.ckpt"),
        VMC.load_from_checkpoint(tmp_path / "2.ckpt").to_state(),
    ):
        np.testing.assert_array_equal(state.to_numpy(), whole.to_state().to_numpy())


class Count(Mask):
    """The number of down spins is `wanted`, or with a modulus leaves that remainder."""

    def __init__(self, wanted, modulus=1000):
        self.wanted, self.modulus = wanted, modulus

    def allowed(self, prefix, sites):
        missing = (self.wanted - prefix.sum(1, keepdim=True) - torch.arange(2)) % self.modulus
        return missing < len(sites) - prefix.shape[1]


@pytest.mark.parametrize("mask", [Count(2), Count(1, 2), Count(2, 3)])
def test_the_indicator_of_a_mask_is_one_on_what_it_allows(mask):
    expected = all_configurations(7).sum(1) % mask.modulus == mask.wanted
    np.testing.assert_array_equal(to_dense(indicator(Space(7, mask=mask))), expected)


CHAIN = PauliSum(
    Lattice(6), [f"-1 X{i} X{i + 1}" for i in range(5)] + [f"-2 Z{i}" for i in range(6)]
)


@pytest.mark.parametrize(
    "hamiltonian, settings, mask, rule",
    [
        (CHAIN, {"odd_parity": [list(range(6))]}, None, Count(1, 2)),
        (CHAIN, {}, Count(1, 2), Count(1, 2)),
        (J1J2(Lattice((2, 3)), j2=0.5), {"order": "snake"}, Count(1), Count(1)),
    ],
)
def test_the_reference_and_the_start_obey_the_mask(hamiltonian, settings, mask, rule):
    module = VMC(hamiltonian, Ansatz("none", bond_dim=8, **settings), mask=mask)
    inside = (all_configurations(6).sum(1) % rule.modulus == rule.wanted).numpy()
    exact = np.linalg.eigvalsh(kron_matrix(6, hamiltonian.operator.terms)[inside][:, inside])[0]
    assert energy_of(module.to_state(), hamiltonian) == pytest.approx(exact, abs=1e-4)
    for key in ("start_energy", "reference_energy"):
        assert module.start.summary[key] == pytest.approx(exact, abs=1e-5)


def test_a_start_that_cannot_obey_the_mask_is_replaced(monkeypatch, caplog):
    monkeypatch.setattr("antn_lightning.mps.automaton._MOST_STATES", 1)
    module = VMC(CHAIN, Ansatz("none", bond_dim=2), mask=Count(1, 2))
    module.prepare()
    assert "start_energy" not in module.start.summary and "cannot obey" in caplog.text


def in_units(unit, constant, name):
    terms = [f"{constant}"] if constant else None
    hamiltonian = Hamiltonian(Lattice((2, 3)), j1=unit, j2=0.3 * unit, terms=terms)
    ansatz = Ansatz(n_layers=1, width=4, bond_dim=3, total_sz=0)
    return VMC(hamiltonian, ansatz, Optimizer(name), Observables(False, lanczos_samples=400))


@pytest.mark.parametrize("name", ["adam", "sr"])
def test_a_unit_only_scales_and_a_constant_only_shifts_the_result(name):
    trained(plain := in_units(1, 0, name), 4)
    for unit, constant in ((1.38e-24, 0), (7e11, 0), (1, 1e9)):
        trained(module := in_units(unit, constant, name), 4)
        np.testing.assert_allclose(
            module.to_state().to_numpy(), plain.to_state().to_numpy(), atol=1e-5
        )
        found, expected = module.result, plain.result
        for key in ("energy", "start_energy", "reference_energy", "lanczos_energy"):
            assert (found[key] - constant) / unit == pytest.approx(expected[key], abs=1e-4)
        for key, power in (("energy_error", 1), ("variance", 2), ("v_score", 0)):
            assert found[key] / unit**power == pytest.approx(expected[key], rel=1e-3)
        lines = [dict(VMC.result_lines(result))["relative error"] for result in (found, expected)]
        assert lines[0][:4] == lines[1][:4]


def test_the_local_values_of_a_subclass_hold_for_blurred_samples_too():
    class Raised(VMC):
        def local_values(self, psi, x):
            return super().local_values(psi, x) + 5

    settings = J1J2(Lattice(4)), Ansatz(n_layers=1, width=4), Optimizer(blur=True)
    raised, plain = Raised(*settings), VMC(*settings)
    trained(raised, 1), trained(plain, 1)
    assert raised.history.first["energy"] == pytest.approx(plain.history.first["energy"] + 5)
    assert raised.result["energy"] == pytest.approx(plain.result["energy"] + 5, abs=0.01)


def test_momenta_that_were_saved_without_a_unit_are_rescaled(tmp_path):
    (whole := in_units(64, 0, "adam")).prepare()
    first = deepcopy(whole)
    trained(whole, 4)
    trained(first, 2).save_checkpoint(path := tmp_path / "a.ckpt")
    checkpoint = torch.load(path)
    del checkpoint["antn"]["unit"]
    for state in checkpoint["optimizer_states"][0]["state"].values():
        state["exp_avg"] *= 64
        state["exp_avg_sq"] *= 64**2
    torch.save(checkpoint, path)
    trained(resumed := in_units(64, 0, "adam"), 4, path)
    np.testing.assert_array_equal(resumed.to_state().to_numpy(), whole.to_state().to_numpy())


@pytest.mark.parametrize(
    "numbers, text",
    [
        ((-1.876389e-24, 1.23e-27), "(-1.8764 +- 0.0012)e-24"),
        ((-1.876389e12, 1.23e9), "(-1.8764 +- 0.0012)e+12"),
        ((1e9 - 1.876389, 1.23e-3), "999999998.1236 +- 0.0012"),
        ((-1.876389e-24,), "-1.876389e-24"),
        ((1e9 - 1.876389,), "999999998.123611"),
    ],
)
def test_numbers_stay_readable_at_any_scale(numbers, text):
    assert with_error(*numbers) == text
