from unittest import mock

import numpy as np
import pytest
import torch
from helpers import all_configurations, amplitudes, dense, follows, random_state, scramble
from hypothesis import given, settings
from hypothesis import strategies as st

from antn_lightning import Ansatz, Lattice, Symmetry
from antn_lightning.amplitudes import matmul
from antn_lightning.ansatz import window
from antn_lightning.ansatz.settings import build_wavefunction
from antn_lightning.mps.dense import padded, random_mps
from antn_lightning.physics.configurations import distinct
from antn_lightning.samplers.streams import draw

BACKBONES = ["pixelcnn", "transformer", "window", "none"]
CONSTRUCTIONS = ["elementwise", "blockwise", "scaled", "shared"]


def by_tree(psi):
    """Return the pass that a state takes for many rows."""
    assert psi.core.fastest_pass(10**6)[0] == psi.core.log_psi_tree
    return psi.fastest_pass(10**6)[0]


@st.composite
def states(draw, most_sites):
    rows = draw(st.integers(1, 5))
    cols = draw(st.integers(1, min(9, most_sites // rows)))
    n = rows * cols
    n_down = draw(st.none() | st.integers(0, n))
    can_flip = n_down in (None, n / 2)
    psi = random_state(
        (rows, cols),
        seed=draw(st.integers(0, 99)),
        backbone=draw(st.sampled_from(BACKBONES)),
        construction=draw(st.sampled_from(CONSTRUCTIONS)),
        order=draw(st.sampled_from(["row_major", "snake"])),
        bond_dim=draw(st.integers(1, 5)),
        real=draw(st.booleans()),
        dilations=(dilations := draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))),
        n_layers=len(dilations),
        width=draw(st.sampled_from([3, 12])),
        total_sz=None if n_down is None else n / 2 - n_down,
        sublattice=draw(st.sampled_from([None, np.arange(n) % 2 == 0])),
        symmetry=Symmetry(
            group=draw(st.sampled_from(["none", "point"])),
            spin_flip=draw(st.sampled_from(["none", "even"] if can_flip else ["none"])),
            average_flip=draw(st.booleans()),
        ),
    )
    return psi.in_micro_batches(draw(st.sampled_from([None, 3, 16])))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(states(most_sites=8))
def test_any_state_is_normalised_and_its_prefix_tree_equals_the_plain_pass(psi):
    plain = dense(psi)
    assert np.vdot(plain, plain).real == pytest.approx(1, abs=1e-12)
    with torch.no_grad():
        tree = amplitudes(by_tree(psi)(all_configurations(psi.n_sites)))
    np.testing.assert_allclose(tree, plain, atol=1e-11)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(states(most_sites=30))
def test_resuming_from_a_cached_prefix_equals_the_plain_pass(psi):
    network, rng = psi.core.network, np.random.default_rng(0)
    x = network.sample(torch.from_numpy(rng.random((5, psi.n_sites))), psi.micro_batch).detach()
    parent = torch.from_numpy(rng.integers(0, 5, 40))
    y = x[parent]
    for row, (i, j) in zip(y, rng.integers(0, psi.n_sites, (40, 2)), strict=True):
        row[i], row[j] = (row[j].item(), row[i].item()) if network.mask else (1 - row[i], 1)
    near = network.log_psi_near(x, parent, y, psi.micro_batch)
    for fast, configurations in zip(near, (x, y), strict=True):
        plain = amplitudes(network(configurations).detach())
        np.testing.assert_allclose(amplitudes(fast), plain, rtol=1e-9, atol=0)


@pytest.mark.parametrize("bond_dim", [1, 3])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("construction", ["shared", "scaled"])
def test_a_window_recomputed_only_near_the_flips_equals_the_plain_pass(
    bond_dim, real, construction, monkeypatch
):
    monkeypatch.setattr(window, "_CPU_TILE", 1000)
    settings = {"bond_dim": bond_dim, "real": real, "construction": construction}
    network = random_state(
        (7, 6), backbone="window", radius=1.5, order="snake", **settings
    ).core.network
    rng = np.random.default_rng(0)
    x = torch.from_numpy(rng.integers(0, 2, (4, 42))).to(torch.int8)
    parent = torch.arange(200) % 4
    y = x[parent] ^ torch.from_numpy(rng.random((200, 42)) < 0.05)
    fast = torch.cat(network.log_psi_near(x, parent, y, network.rows_in()))
    np.testing.assert_allclose(
        amplitudes(fast - network(torch.cat([x, y])).detach()), 1, atol=1e-10
    )


@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_an_exchange_moves_the_features_of_the_later_sites_within_the_radius(order):
    network = random_state((6, 7), backbone="window", radius=2.3, order=order).core.network
    spins = torch.tensor([1.0, -1.0]).double().repeat(21)[:, None].repeat(1, 2)
    spins[[9, 10], 1] *= -1
    features = network.backbone(spins)
    moved = (features[:, 0] - features[:, 1]).abs().amax(1) > 1e-14
    places = np.array([divmod(site, 7) for site in network.order])
    near = [(np.hypot(*(places - places[k]).T) <= 2.3) & (np.arange(42) > k) for k in (9, 10)]
    assert moved.tolist() == (near[0] | near[1]).tolist()


@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_products_written_as_convolutions_equal_the_plain_pass(order, monkeypatch):
    monkeypatch.setattr(matmul, "_LEAST_MULTIPLICATIONS", 0)
    monkeypatch.setattr(matmul, "_PREFER_ONEDNN", True)
    monkeypatch.setattr(matmul, "conv2d", mock.Mock(wraps=matmul.conv2d))
    network = random_state((5, 6), n_layers=7, order=order).core.network
    x = torch.from_numpy(np.random.default_rng(0).integers(0, 2, (16, 30))).to(torch.int8)
    parent = torch.arange(30) % 16
    y = x[parent] ^ torch.eye(30, dtype=torch.int8)
    plain = network(torch.cat([x, y])).detach()
    fast = torch.cat(network.float().log_psi_near(x, parent, y, network.rows_in()))
    np.testing.assert_allclose(amplitudes(fast - plain), 1, atol=1e-4)
    assert matmul.conv2d.called


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_the_prefix_tree_has_the_gradient_of_the_plain_pass(backbone, order):
    psi = random_state((3, 3), backbone=backbone, order=order, total_sz=0.5)
    x = all_configurations(9)[::3]
    x = x[x.sum(1) == 4]
    gradients = []
    for evaluate in (psi, psi.core.log_psi_tree):
        total = amplitudes(evaluate(x)).sum()
        parts = torch.autograd.grad(total.real + 2 * total.imag, list(psi.parameters()))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    np.testing.assert_allclose(*gradients, atol=1e-10)


@pytest.mark.parametrize("backbone", ["pixelcnn", "transformer"])
@pytest.mark.parametrize("order", ["row_major", "snake"])
def test_features_depend_on_every_earlier_spin_and_on_no_other(backbone, order):
    network = random_state((4, 5), backbone=backbone, order=order, n_layers=7).core.network
    spins = torch.ones(20, 21, dtype=torch.float64)
    spins[range(20), range(20)] = -1
    features = network.backbone(spins)
    moved = (features[:, :20] - features[:, 20:]).abs().amax(2) > 1e-14
    assert torch.equal(moved, torch.ones(20, 20, dtype=torch.bool).tril(-1))


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("real", [False, True])
def test_amplitudes_follow_the_equations_of_the_manual(construction, real):
    def affine(layer, inputs):
        return layer.weight.detach().numpy() @ inputs + layer.bias.detach().numpy()

    psi = random_state((2, 3), construction=construction, real=real)
    x = torch.tensor([[0, 1, 1, 0, 1, 0]], dtype=torch.int8)
    features = psi.core.network.backbone((1 - 2 * x).T.double())[:, 0].detach().numpy()
    left, probability, units = np.ones(1), 1.0, np.array([1] if real else [1, 1j])
    for site, h, spin in zip(psi.core.network.sites, features, x[0], strict=True):
        parts = site.mps.weight.detach().numpy().T.reshape(site.left, -1, 2, site.right)
        tensor = np.einsum("p,apsb->asb", units, parts)
        shared = psi.core.network.shared
        output = affine(shared.linear if shared else site.head, h)
        if construction == "elementwise":
            tensor = tensor + np.einsum("p,apsb->asb", units, output.reshape(parts.shape))
        elif construction == "blockwise":
            tensor = tensor + (units @ output.reshape(-1, 2))[:, None]
        elif construction == "shared":
            up, down = (abs(np.einsum("a,asb->sb", left, tensor)) ** 2).sum(1)
            odds = np.log(up / down)
            parts = np.sign(odds) * np.clip(abs(odds) - np.array([0, 2, 4]), 0, [2, 2, 4])
            a = output[0] + parts @ affine(shared.gates, 0.4 * abs(h))
            exponents = np.array([1, -1]) * a / 4 + (0 if real else 1j * output[1:])
            tensor = tensor * np.exp(exponents)[:, None]
        else:
            a, b = np.split(output, [2 * site.right])
            tensor = tensor * (1 + a.reshape(2, -1) + (0 if real else 1j * b[:, None]))
        options = np.einsum("a,asb->sb", left, tensor)
        marginals = (abs(options) ** 2).sum(1)
        left, probability = options[spin], probability * marginals[spin] / marginals.sum()
    expected = np.sqrt(probability) * left[0] / abs(left[0])
    assert amplitudes(psi(x)).item() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("marshall", [False, True])
def test_untrained_antn_equals_the_mps_it_starts_from(backbone, construction, marshall):
    lattice = Lattice((2, 3))
    ansatz = Ansatz(backbone, construction, bond_dim=4, order="snake")
    psi = build_wavefunction(ansatz, lattice, lattice.sublattice() if marshall else None).double()
    tensors = padded(random_mps(6, 4, np.random.default_rng(0)), 4)
    psi.core.set_mps(tensors)
    expected = np.einsum("xaA,AbB,BcC,CfD,DeE,Edx->abcdef", *tensors).ravel()
    np.testing.assert_allclose(dense(psi), expected, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backbone": "transformer", "construction": "blockwise"},
        {"total_sz": 1, "order": "snake"},
        {"backbone": "window", "construction": "shared", "total_sz": 0},
        {"symmetry": Symmetry("point", spin_flip="odd")},
        {"total_sz": 0, "symmetry": Symmetry("point", spin_flip="even", average_flip=True)},
        {"odd_parity": [[0, 1, 4], [1, 2, 4, 5]]},
    ],
)
def test_samples_pass_a_chi_squared_test_at_one_in_a_thousand(options):
    psi = random_state((2, 3), **options)
    assert follows(draw(psi, (0,), range(50_000)), abs(dense(psi)) ** 2)


def test_a_sample_does_not_depend_on_chunks_or_on_which_rows_are_drawn():
    psi = random_state((3, 3))
    whole = draw(psi, (1,), range(1500))
    psi = psi.in_micro_batches(25)
    assert torch.equal(draw(psi, (1,), range(1000, 1300)), whole[1000:1300])
    assert not torch.equal(draw(psi, (2,), range(1500)), whole)


@pytest.mark.parametrize("total_sz", [None, 0, 2])
@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_exact_zeros_and_masks_give_no_nan(total_sz, construction):
    ansatz = Ansatz(construction=construction, bond_dim=2, n_layers=2, width=4, total_sz=total_sz)
    psi = build_wavefunction(ansatz, Lattice((2, 4)))
    psi.core.set_mps(padded([np.eye(2)[k % 2].reshape(1, 2, 1) for k in range(8)], 2))
    x = all_configurations(8)
    log_psi = psi(x)
    allowed = torch.ones(256, dtype=bool) if total_sz is None else x.sum(1) == 4 - total_sz
    assert torch.equal(log_psi.real.isfinite(), allowed) and log_psi.imag.isfinite().all()
    assert log_psi.real.mul(2).exp().sum().item() == pytest.approx(1, abs=1e-5)
    log_psi.backward(torch.full_like(log_psi, 1 + 1j))
    assert all(parameter.grad.isfinite().all() for parameter in psi.parameters())


def test_400_sites_in_float32_agree_with_float64():
    psi = scramble(build_wavefunction(Ansatz(n_layers=2, width=8, total_sz=0), Lattice((20, 20))))
    x = draw(psi, (0,), range(4))
    single = psi(x)
    single.backward(torch.full_like(single, 1 + 1j))
    assert all(parameter.grad.isfinite().all() for parameter in psi.parameters())
    ratio = amplitudes(psi.double()(x) - single).detach()
    np.testing.assert_allclose(ratio, 1, atol=1e-3)


def test_distinct_rows_match_numpy_beyond_one_machine_word():
    x = torch.from_numpy(np.random.default_rng(0).random((300, 130)) < 0.004).to(torch.int8)
    rows, place = distinct(x)
    np.testing.assert_array_equal(rows, np.unique(x.numpy(), axis=0))
    assert torch.equal(rows[place], x)


def test_shared_gates_of_minus_one_cancel_the_odds_of_the_mps():
    psi = random_state((2, 3), construction="shared")
    head = psi.core.network.shared
    for parameter in head.parameters():
        parameter.data.zero_()
    head.gates.bias.data.fill_(-1)
    np.testing.assert_allclose(abs(dense(psi)), 1 / 8, atol=1e-12)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(("rows", "sharpness"), [(8, 1), (4096, 1), (16, 8)])
def test_the_whole_basis_at_once_has_the_values_and_gradients_of_the_plain_pass(
    construction, rows, sharpness, monkeypatch
):
    monkeypatch.setattr("antn_lightning.ansatz.ancestors._CPU_ROWS", rows)
    psi = random_state((2, 3), backbone="transformer", construction=construction, order="snake")
    psi.core.network.backbone.blocks[0].query.weight.data *= sharpness
    psi.core.network._walk, x = None, all_configurations(6)
    mix = torch.from_numpy(np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j])
    found = []
    for evaluate in (psi, psi.core.log_psi_tree):
        values = amplitudes(evaluate(x))
        found.append([values, *torch.autograd.grad((values @ mix).real, list(psi.parameters()))])
    torch.testing.assert_close(*found, atol=1e-11, rtol=1e-9)
