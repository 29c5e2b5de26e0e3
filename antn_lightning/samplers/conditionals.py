"""A pair product's fermions, measured one site at a time, with a network to correct each chance.

If E marks the rows that an outcome leaves empty, its chance is |det(K - E)| on their block of the
one-body density matrix K, and the Schur complement of that block is the others' new K. A draw
allows only the two outcomes that stand for a spin, and normalises over those: the paper's
construction, with a mask. Its weight is |psi|^2 over its chance.

Those chances ignore that each later site must hold a spin too. So a small network corrects their
odds, from what either outcome would do to the later sites. Any network leaves the weights exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from antn_lightning.amplitudes.minors import kernels_for, occupation, run_kernel
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.progress import tracked

N_FEATURES, _HIDDEN = 6, 8
TINY, LARGEST_LOG = 1e-30, 6.0  # A feature and a correction are cut to the second.
_NUMBERS_AT_ONCE = 2**24  # of the density matrices
_FIRST_WEIGHT = 0.5  # The later sites are not independent, so their chances count by this power.
_STEPS, _RATE = 100, 0.03
_TEMPERING = 0.5  # The fit weighs a draw by this power of its weight: dead ends hardly matter.


class Draws(NamedTuple):
    """Spins as +1 and -1, (batch, sites); log weights; each site's uncorrected log odds of up; and
    what the network saw there, with a last axis of features."""

    z: Tensor
    log_weights: Tensor
    odds: Tensor
    features: Tensor


def untrained() -> Tensor:
    """Return a network as one table. Row 0 is linear in the features. Each other is a hidden unit,
    and ends with its weight in the output."""
    network = torch.zeros(1 + _HIDDEN, N_FEATURES + 1, dtype=torch.float64)
    network[1:, :-1].normal_(0, 0.5, generator=torch.Generator().manual_seed(0))
    network[0, 0] = _FIRST_WEIGHT
    return network


def correction(network: Tensor, features: Tensor) -> Tensor:
    sums = features @ network[:, :-1].T
    return (sums[..., 0] + sums[..., 1:].tanh() @ network[1:, -1]).clamp(-LARGEST_LOG, LARGEST_LOG)


@torch.no_grad()
def candidates(
    psi: PairProduct, uniform: Tensor, network: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Turn (batch, sites) numbers in [0, 1) into configurations and their log weights."""
    drawn = [part[:2] for part in draws(psi, uniform, untrained() if network is None else network)]
    z, log_weights = map(torch.cat, zip(*drawn, strict=True))
    return (z < 0).to(torch.int8), log_weights


def fitted(psi: PairProduct, uniform: Tensor, network: Tensor) -> Tensor:
    """Return the network after training to make the log weights of these draws equal."""
    columns = list(map(torch.cat, zip(*draws(psi, uniform, network), strict=True)))
    z, log_weights, odds, features = (c[columns[1].isfinite()].float() for c in columns)
    weights, shares = network.to(z).requires_grad_(), (_TEMPERING * log_weights).softmax(0)

    def log_chances() -> Tensor:
        return logsigmoid(z * (odds + correction(weights, features))).sum(1)

    with torch.enable_grad():
        wanted, optimizer = log_weights + log_chances().detach(), torch.optim.Adam([weights], _RATE)
        for step in range(_STEPS):
            misses = wanted - log_chances()
            optimizer.zero_grad()
            (shares @ (misses - shares @ misses).square()).backward()
            optimizer.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
            optimizer.step()
    return weights.detach().cpu().double() if weights.isfinite().all() else network


@torch.no_grad()
def draws(psi: PairProduct, uniform: Tensor, network: Tensor) -> Iterator[Draws]:
    """Yield them in pieces."""
    basis, v, network = torch.linalg.qr(psi.orbitals())[0], psi.couplings(), network.to(uniform)
    density, spins = basis @ basis.mH, torch.tensor([[0], [1]], device=v.device)
    empty = (~occupation(spins, psi.is_paired)).double()  # for up, and for down
    for part in tracked(uniform.split(max(1, _NUMBERS_AT_ONCE // density.numel()))):
        shapes = part.shape, part.shape[:1], part.shape, (*part.shape, N_FEATURES)
        found, model = Draws(*map(part.new_zeros, shapes)), (v, empty, network, psi.n_down)
        if kernels_for(v.device):
            from antn_lightning.samplers.draw_kernel import draw

            by_orbital = density.view(len(v), 2, len(v), 2).permute(0, 1, 3, 2).flatten(0, 1)
            run_kernel(draw, (part, *found), by_orbital, (2 * v).exp(), *model[1:])
        else:
            _draw(part, found, density, *model)
        found.log_weights.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        yield found


def _draw(
    uniform: Tensor,
    found: Draws,
    density: Tensor,
    v: Tensor,
    empty: Tensor,
    network: Tensor,
    n_down: int,
) -> None:
    (batch, n), rest, z = uniform.shape, density.expand(len(uniform), -1, -1), found.z
    empty, signs = torch.diag_embed(empty).to(density), v.new_tensor([1, -1])
    left, every = (
        z.new_tensor([n - n_down, n_down]).repeat(batch, 1),
        torch.arange(batch).to(z.device),
    )

    def chances_of(blocks: Tensor, fields: Tensor) -> Tensor:
        pivots = blocks[..., None, :, :] - empty
        minors = pivots[..., 0, 0] * pivots[..., 1, 1] - pivots[..., 0, 1] * pivots[..., 1, 0]
        return minors.abs() * (fields[..., None] * signs).exp()

    for site in range(n):
        fields, n_later, top = 2 * z @ v, n - site - 1, rest[:, :2, 2:]
        chances = chances_of(rest[:, :2, :2], fields[:, site]) * (left > 0)
        inverses = torch.linalg.inv_ex(rest[:, None, :2, :2] - empty)[0].nan_to_num(0, 0, 0)
        links = top.reshape(batch, 1, 2, n_later, 2).transpose(2, 3)
        blocks = rest[:, 2:, 2:].reshape(batch, n_later, 2, n_later, 2).diagonal(0, 1, 3)
        blocks = blocks.permute(0, 3, 1, 2)[:, None] - links.mH @ inverses[:, :, None] @ links
        later = chances_of(
            blocks, fields[:, None, site + 1 :] + 2 * signs[:, None] * v[site, site + 1 :]
        )
        found.features[:, site] = _features(chances, later, left @ signs, site / n)
        found.odds[:, site] = ((chances[:, 0] + TINY) / (chances[:, 1] + TINY)).log()
        tilted = chances.clone()
        tilted[:, 0] *= correction(network, found.features[:, site]).exp()
        is_down = (uniform[:, site] * tilted.sum(1) >= tilted[:, 0]) & (left[:, 1] > 0)
        outcome = (is_down | (left[:, 0] == 0)).long()
        found.log_weights.add_((chances * tilted.sum(1, True) / tilted)[every, outcome].log())
        z[:, site], left = 1 - 2 * outcome, left - torch.stack([1 - outcome, outcome], 1)
        rest = torch.baddbmm(rest[:, 2:, 2:], top.mH, inverses[every, outcome] @ top, alpha=-1)


def _features(chances: Tensor, later: Tensor, magnetisation: Tensor, progress: float) -> Tensor:
    """`later` has the chance of each spin on each later site, (batch, outcome, sites, spin).

    The features compare the two outcomes: by the chances that later sites hold a spin, in two
    forms; by how settled those spins are; and by how well they sum to what the sector has left.
    The last two are this site's own polarisation and its place.
    """
    sums = later.sum(3) + TINY
    spins, (up, down) = (later[..., 0] - later[..., 1]) / sums, sums.unbind(1)
    misses = magnetisation[:, None] - later.new_tensor([1, -1]) - spins.sum(2)
    features = [
        (up / down).clamp(1e-3, 1e3).log().sum(1),
        2 * ((up - down) / (up + down)).sum(1),
        -spins.square().sum(2).diff()[:, 0],
        misses.square().diff()[:, 0] / (2 + later.shape[2]),
        -chances.diff()[:, 0] / (chances.sum(1) + TINY),
        torch.full_like(magnetisation, progress),
    ]
    return torch.stack(features, 1).nan_to_num(0).clamp(-LARGEST_LOG, LARGEST_LOG)
