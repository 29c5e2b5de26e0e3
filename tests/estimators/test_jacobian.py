"""The derivatives of log psi for each sample, against one backward pass for each."""

import numpy as np
import pytest
import torch
from helpers import all_configurations, guided_state, random_state
from torch import nn

from antn_lightning import Lattice
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.amplitudes.product import Product
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.estimators.jacobian import jacobians, trainable_blocks
from antn_lightning.wavefunction import Wavefunction

SHIFT, THIRD = [([1, 2, 3, 4, 5, 0], False)], [np.exp(2j * np.pi / 3)]
X = all_configurations(6)[[7, 11, 13, 22, 38, 44]]


class Jastrow(Amplitude):
    """Its weights, the real and imaginary parts of each pair's coupling, are in no layer."""

    n_sites = 6

    def __init__(self):
        super().__init__()
        self.pairs = nn.Parameter(0.1 * torch.randn(2, 6, 6))

    def forward(self, x):
        return torch.complex(*torch.einsum("bij,pij->pb", self.products(x), self.pairs))

    def products(self, x):
        spins = (1 - 2 * x).to(self.pairs)
        return spins[:, :, None] * spins[:, None]


class ClosedForm(Jastrow):
    factor = 1

    def derivatives(self, x, parameters):
        return [self.factor * torch.stack([self.products(x), 1j * self.products(x)], 1)]


class BatchFirst(Amplitude):
    """Its layer takes (batch, sites, features), and there are as many rows as sites."""

    n_sites = 6

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, x):
        seen = torch.stack([x, x.roll(1, 1) * torch.arange(6)], 2).to(self.dtype)
        return torch.complex(*self.layer(seen).tanh().sum(1).T)


def network():
    return guided_state(Lattice(6, "periodic"), depth=1).base


AMPLITUDES = {
    "own weights": Jastrow,
    "closed form": ClosedForm,
    "batch first": BatchFirst,
    "product": lambda: Product(random_state(6, backbone="none").base, Jastrow()),
    "projected": lambda: Projected(ClosedForm(), SHIFT, THIRD),
    "projected product": lambda: Projected(Product(network(), Jastrow()), SHIFT, THIRD),
    "one factor twice": lambda: Product(*[Jastrow()] * 2),
}


def assert_equals_autograd(psi, x, factor=1):
    blocks, outputs = trainable_blocks(psi.base), torch.view_as_real(psi(x))
    parameters = [p for block in blocks for p in block.parameters]
    assert sorted(map(id, parameters)) == sorted(map(id, psi.base.parameters()))
    found = [jacobian.dense().gradients for jacobian in jacobians(psi, x, blocks)]
    for part, row in np.ndindex(2, len(x)):
        exact = iter(torch.autograd.grad(outputs[row, part], parameters, retain_graph=True))
        for block, rows in zip(blocks, found, strict=True):
            expected = block.flat([next(exact).contiguous() for _ in block.parameters])
            np.testing.assert_allclose(rows[part, row, 0], factor * expected, atol=1e-10)


@pytest.mark.parametrize("name", AMPLITUDES)
@pytest.mark.parametrize("micro_batch", [None, 4])
def test_the_jacobian_of_any_amplitude_is_that_of_autograd(name, micro_batch):
    with seeded(0):
        psi = Wavefunction(AMPLITUDES[name]().double())
    assert_equals_autograd(psi.in_micro_batches(micro_batch), X)


def test_an_amplitudes_own_derivatives_are_the_ones_used():
    with seeded(0):
        doubled = ClosedForm().double()
    doubled.factor = 2
    assert_equals_autograd(Wavefunction(Projected(doubled, SHIFT, THIRD)), X, factor=2)


def test_the_jacobian_of_a_lattice_network_is_that_of_autograd():
    psi = guided_state(Lattice((3, 4), "cylinder"), is_complex=True)
    assert_equals_autograd(psi, psi.samples((0,), range(3)).x)
