"""The blocked MPS against dense contraction and enumeration."""

import math

import numpy as np
import pytest
import torch
from helpers import all_configurations, amplitudes, index_of
from scipy.stats import chisquare

from antn_lightning import J1J2, Lattice
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.parts import Context, build, describe
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.ansatz.settings import mps_wavefunction
from antn_lightning.estimators.local_values import local_values
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import padded, to_dense
from antn_lightning.physics.space import Conserved
from antn_lightning.samplers.base import Direct
from antn_lightning.samplers.rejection import Rejection

N = 8
every_kind = pytest.mark.parametrize(
    ("modulus", "is_complex"), [(m, c) for m in (0, 2, 1) for c in (False, True)]
)


def random_charged(n, modulus, is_complex, holes=False, order=None):
    """Return a state with blocks of uneven sizes, in which far charges and holes give zeros."""
    rng = np.random.default_rng(0)
    tensors, left = [], np.zeros(1, int)
    for k in range(1, n + 1):
        right = k // 2 + np.array([0] if k == n else [-1, 0, 0, 0, 1, 1])
        difference = left[:, None, None] + np.arange(2)[:, None] - right
        allowed = (difference % modulus if modulus else difference) == 0
        tensor = rng.standard_normal(allowed.shape)
        if is_complex:
            tensor = tensor + 1j * rng.standard_normal(allowed.shape)
        if holes and k == 4:
            tensor[:, 1] = 0
        tensors.append(tensor * allowed)
        left = right
    return ChargedMPS.from_dense_tensors(tensors, order, Conserved(modulus))


def uniform(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@every_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
def test_amplitudes_are_those_of_the_dense_tensors(modulus, is_complex, dtype, tolerance):
    mps = random_charged(N, modulus, is_complex, holes=True)
    exact = to_dense(mps.to_dense_tensors())
    log_psi = BlockedMPS.from_mps(mps, dtype, work_bytes=2**16)(all_configurations(N))
    assert log_psi.dtype == dtype.to_complex()
    np.testing.assert_allclose(amplitudes(log_psi), exact, atol=tolerance, rtol=0)
    np.testing.assert_array_equal(log_psi.real.isneginf(), exact == 0)


@every_kind
@pytest.mark.parametrize("holes", [False, True])
def test_any_configuration_is_reached_from_any_parent_even_a_zero(modulus, is_complex, holes):
    mps = random_charged(N, modulus, is_complex, holes)
    exact, x = to_dense(mps.to_dense_tensors()), all_configurations(N)
    pairs = uniform(4**N).argsort()
    parent, child = pairs // 2**N, pairs % 2**N
    network = BlockedMPS.from_mps(mps, torch.float64, work_bytes=2**23)
    of_x, of_y = network.log_psi_near(x, parent, x[child])
    np.testing.assert_allclose(amplitudes(of_x), exact, atol=1e-13, rtol=0)
    np.testing.assert_allclose(amplitudes(of_y), exact[child], atol=1e-13, rtol=0)
    np.testing.assert_array_equal(of_y.real.isneginf(), exact[child] == 0)


@every_kind
def test_samples_follow_the_squared_amplitudes(modulus, is_complex):
    mps = random_charged(N, modulus, is_complex, holes=True)
    x = BlockedMPS.from_mps(mps).sample(uniform(20_000, N + 1))
    counts = np.bincount(index_of(x), minlength=2**N)
    expected = len(x) * np.abs(to_dense(mps.to_dense_tensors())) ** 2
    assert x.dtype == torch.int8 and not counts[expected == 0].any()
    bins = np.where(expected < 10, expected.argmax(), np.arange(2**N))
    seen, wanted = np.bincount(bins, counts), np.bincount(bins, expected)
    assert chisquare(seen[wanted > 0], wanted[wanted > 0]).pvalue > 1e-3


def test_a_sample_depends_on_its_own_row_only():
    mps, numbers = random_charged(N, 0, True), uniform(50, N + 1)
    together = BlockedMPS.from_mps(mps).sample(numbers)
    alone = BlockedMPS.from_mps(mps, work_bytes=1).sample(numbers.flip(0))
    assert torch.equal(together, alone.flip(0))


def test_the_extreme_uniform_numbers_give_allowed_samples():
    network = BlockedMPS.from_mps(random_charged(N, 0, False, holes=True))
    x = network.sample(all_configurations(N + 1).double() * math.nextafter(1, 0))
    assert network.space.allows(x).all() and network(x).real.isfinite().all()


def test_a_state_is_rebuilt_from_primitives_and_its_state_dict():
    network, x = BlockedMPS.from_mps(random_charged(N, 0, True)), all_configurations(N)
    copy = build(describe(network), Context(Lattice(N)))
    copy.load_state_dict(network.state_dict())
    assert torch.equal(copy(x), network(x)) and not list(copy.parameters())
    assert copy.double()(x).dtype == torch.complex128


def test_empty_batches_and_parents_without_children_are_evaluated():
    network, x = BlockedMPS.from_mps(random_charged(N, 2, False)), all_configurations(N)
    none = torch.zeros(0, dtype=torch.long)
    assert network(x[:0]).shape == (0,) and network.sample(uniform(0, N + 1)).shape == (0, N)
    assert [len(part) for part in network.log_psi_near(x[:0], none, x[:0])] == [0, 0]
    of_x, of_y = network.log_psi_near(x, none, x[:0])
    torch.testing.assert_close(amplitudes(of_x), amplitudes(network(x)))
    assert len(of_y) == 0


def test_amplitudes_below_the_smallest_float64_do_not_underflow():
    n, logs = 2400, torch.tensor([0.6, 0.8], dtype=torch.float64).log()
    blocks = [{(0, 0): np.array([[0.6]]), (0, 1): np.array([[0.8]])}] * n
    network = BlockedMPS.from_mps(ChargedMPS(blocks, Conserved.NONE, np.arange(n), [2] * n))
    x = network.sample(uniform(2, n + 1))
    y = x.clone()
    y[:, [0, -1]] ^= 1
    found = torch.cat(network.log_psi_near(x, torch.arange(2), y)).real
    assert not found.double().exp().any()
    torch.testing.assert_close(found, logs[torch.cat([x, y]).long()].sum(1).float())


@pytest.mark.parametrize("is_complex", [False, True])
def test_projected_local_energies_are_those_of_the_dense_network(is_complex):
    lattice = Lattice((6, 6))
    mps = random_charged(36, 0, is_complex, order=np.random.default_rng(0).permutation(36))
    turn = [(p, False) for p in lattice.symmetries("rotation")]
    tensors = padded(mps.to_dense_tensors(), mps.bond_dim)
    plain = mps_wavefunction(tensors, mps.order).core
    plain.set_mps(tensors)
    dense, blocked = (
        Projected(base, turn, [1]) for base in (plain, BlockedMPS.from_mps(mps, torch.float64))
    )
    x = Rejection(Direct()).draw(blocked, uniform(8, 40)).x
    operator = J1J2(lattice, 0.5).operator
    torch.testing.assert_close(local_values(blocked, operator, x), local_values(dense, operator, x))
