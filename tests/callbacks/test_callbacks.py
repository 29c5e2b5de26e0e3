import pytest
import torch
from antn_lightning.callbacks import GradientAccumulation, LRHalving, TransferLearning
from helpers import quiet_trainer, scramble
from lightning.pytorch import Callback

import antn_lightning as antn


def tiny(shape=(2, 3), j2=0.5, seed=0, **ansatz):
    settings = {"bond_dim": 2, "n_layers": 2, "width": 4, "n_heads": 2, "start": "random"} | ansatz
    return antn.VMC(antn.J1J2(antn.Lattice(shape), j2=j2), antn.Ansatz(**settings), seed=seed)


class Spy(Callback):
    """Record what the optimiser is given."""

    def __init__(self):
        self.rates, self.gradients = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append({group["lr"] for group in optimizer.param_groups})
        self.gradients.append(torch.cat([p.grad.flatten() for p in module.parameters()]))


def train(module, *callbacks, steps=1, ckpt_path=None, **settings):
    trainer = quiet_trainer(max_steps=steps, callbacks=list(callbacks), barebones=True, **settings)
    trainer.fit(module, antn.SampleDataModule(101), ckpt_path=ckpt_path)
    return trainer


def test_the_rate_halves_after_the_given_steps_also_across_a_resume(tmp_path):
    spy = Spy()
    train(tiny(), LRHalving([1, 3]), spy, steps=2).save_checkpoint(tmp_path / "2.ckpt")
    train(tiny(), LRHalving([1, 3]), spy, steps=4, ckpt_path=tmp_path / "2.ckpt")
    assert spy.rates == [{0.01}, {0.005}, {0.005}, {0.0025}]


def test_the_gradient_does_not_depend_on_the_micro_batch():
    spy, largest = Spy(), []
    for settings in ({}, {"micro_batch_size": 3}, {"memory_gb": 1e-6}):
        module, sizes = tiny(), []
        module.antn.register_forward_pre_hook(lambda _, x, sizes=sizes: sizes.append(len(x[0])))
        train(module, GradientAccumulation(**settings), spy, precision=64)
        largest.append(max(sizes))
    assert largest[0] > 3 and largest[1:] == [3, 1]
    whole, *split = spy.gradients
    assert whole.norm() > 0.1 and all((part - whole).abs().max() < 1e-12 for part in split)


def saved(path, **ansatz):
    source = tiny((2, 2), j2=0.2, seed=1, **ansatz)
    trainer = train(source)
    scramble(source.psi)
    trainer.save_checkpoint(path)
    return source.antn.state_dict()


@pytest.mark.parametrize("backbone", ["pixelcnn", "transformer"])
def test_transfer_takes_the_backbone_and_starts_the_last_layer_afresh(tmp_path, backbone):
    source = saved(path := tmp_path / "source.ckpt", backbone=backbone)
    module, fresh = tiny(backbone=backbone), tiny(backbone=backbone)
    train(module, TransferLearning(str(path)), steps=0)
    train(fresh, steps=0)
    taken = [name for name in source if ".backbone." in name and ".position." not in name]
    assert taken
    for name, value in module.antn.state_dict().items():
        assert torch.equal(value, (source if name in taken else fresh.antn.state_dict())[name]), (
            name
        )


@pytest.mark.parametrize("bond_dim", [1, 2])
def test_transfer_takes_a_shared_head_only_for_the_same_kind_of_mps(tmp_path, bond_dim):
    settings = {"backbone": "window", "construction": "shared"}
    source = saved(path := tmp_path / "source.ckpt", bond_dim=1, **settings)
    module = tiny(bond_dim=bond_dim, **settings)
    train(module, TransferLearning(str(path)), steps=0)
    assert torch.equal(
        module.antn.network.backbone.odd.weight, source["network.backbone.odd.weight"]
    )
    assert source["network.shared.linear.weight"].any()
    expected = source["network.shared.linear.weight"] * (bond_dim == 1)
    assert torch.equal(module.antn.network.shared.linear.weight, expected)


def test_transfer_with_the_last_layer_gives_the_same_state(tmp_path):
    source, module = saved(path := tmp_path / "source.ckpt"), tiny((2, 2))
    train(module, TransferLearning(str(path), last_layer=True), steps=0)
    torch.testing.assert_close(module.antn.state_dict(), source, rtol=0, atol=0)


def test_a_resumed_run_ignores_its_source(tmp_path):
    source, module = saved(path := tmp_path / "own.ckpt"), tiny((2, 2), j2=0.2)
    train(module, TransferLearning("deleted long ago"), ckpt_path=path)
    torch.testing.assert_close(module.antn.state_dict(), source, rtol=0, atol=0)


def test_a_source_of_another_width_is_refused(tmp_path):
    saved(path := tmp_path / "source.ckpt", width=6)
    with pytest.raises(antn.InputError, match="width is 6 there and 4 here"):
        train(tiny(), TransferLearning(str(path)))
