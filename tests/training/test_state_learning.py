import numpy as np
import pytest
from helpers import dense, quiet_trainer

import antn_lightning as antn
from antn_lightning import Ansatz, InputError, Optimizer, StateLearning, Symmetry, Target
from antn_lightning.mps.dense import random_mps, save_mps

SMALL = {"backbone": "transformer", "n_layers": 1, "width": 16, "n_heads": 4}


def train(module, steps, batch_size=256, test_size=4000):
    trainer, data = (
        quiet_trainer(max_steps=steps, barebones=True),
        antn.SampleDataModule(batch_size, test_size),
    )
    trainer.fit(module, datamodule=data)
    trainer.test(module, datamodule=data, verbose=False)
    return module.result


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"bond_dim": 1}, {}),
        ({"construction": "blockwise"}, {}),
        ({"backbone": "pixelcnn", "n_layers": 3}, {}),
        ({}, {"estimator": "target"}),
        ({}, {"estimator": "model"}),
    ],
)
def test_bell_pairs_are_learnt_beyond_the_bond_dimension(settings, options):
    ansatz = Ansatz(**SMALL | {"bond_dim": 2, "start": "product"} | settings)
    module = StateLearning(Target("bell", 4), ansatz, Optimizer(lr=0.02), **options)
    result = train(module, 45, batch_size=4096)
    overlap = abs(np.vdot(module.state.to_dense(), dense(module.psi))) ** 2
    assert result["fidelity"] == pytest.approx(overlap, abs=1e-5)
    assert overlap > 0.95  # an MPS of bond 2 reaches 0.5


def test_the_natural_gradient_learns_a_state():
    ansatz = Ansatz(**SMALL, bond_dim=2, start="product")
    module = StateLearning(Target("bell", 4), ansatz, Optimizer("sr", lr=0.05))
    assert train(module, 60)["fidelity"] > 0.99


@pytest.mark.parametrize("bond_dim", [1, 2, 4, 8])
def test_a_truncated_start_has_the_schmidt_weight_of_bell_pairs(bond_dim, tmp_path):
    nested = np.einsum("af,be,cd->abcdef", *[np.eye(2)] * 3).ravel()
    np.save(tmp_path / "pairs.npy", nested)
    module = StateLearning(
        Target(path=str(tmp_path / "pairs.npy")), Ansatz("none", bond_dim=bond_dim)
    )
    assert train(module, 0)["fidelity"] == pytest.approx(bond_dim / 8, abs=1e-5)


def test_the_sampled_fidelity_on_40_sites_agrees_with_the_contraction_of_the_two_mps(tmp_path):
    rng = np.random.default_rng(0)
    tensors = [0.1 * tensor for tensor in random_mps(40, 4, rng)]
    for tensor in tensors:
        tensor[0, :, 0] += 0.15
    save_mps(tmp_path / "state.npz", tensors)
    module = StateLearning(Target(path=str(tmp_path / "state.npz")), Ansatz("none", bond_dim=1))
    environment = np.ones((1, 1))
    for a, b in zip(module.state.mps, module.start_finder().mps()[0], strict=True):
        environment = np.einsum("ab,asc,bsd->cd", environment, a.conj(), b)
    result = train(module, 0)
    assert module.estimator == "target" and 0 < result["fidelity_error"] < 0.03
    assert abs(result["fidelity"] - abs(environment[0, 0]) ** 2) < 4 * result["fidelity_error"]


def test_the_seed_picks_the_random_state():
    states = [StateLearning(Target("circuit", 6), seed=seed).state.to_dense() for seed in (0, 0, 1)]
    assert np.array_equal(states[0], states[1]) and abs(np.vdot(states[0], states[2])) < 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"total_sz": 0}, "mask forbids"),
        ({"symmetry": Symmetry(spin_flip="odd")}, "another sector"),
        ({"symmetry": Symmetry("point", project=True)}, "normalised"),
        ({"start": "dmrg"}, "needs a Hamiltonian"),
        ({"marshall": True}, "needs a Hamiltonian"),
    ],
)
def test_an_ansatz_that_cannot_hold_the_target_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        StateLearning(Target("bell", 4), Ansatz(**SMALL | settings)).prepare()
