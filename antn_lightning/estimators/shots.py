"""The chance of a shot in a Pauli basis, and shots drawn from a state.

A shot's amplitude is sum_x prod_k <outcome_k|x_k> psi(x). An MPS contracts that sum a site at a
time, whatever the basis. A network needs psi at all 2^r values of the r qubits in X or Y.

A row of shots holds three bits for each site, so it can stand where a configuration does: the
outcomes, whether each axis is X, and whether it is Y.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from antn_lightning.errors import InputError
from antn_lightning.estimators.local_values import amplitude_ratio
from antn_lightning.formats.shots import Shots
from antn_lightning.limits import require_memory
from antn_lightning.mps.dense import MPS, from_dense
from antn_lightning.physics.configurations import distinct, from_index, to_index
from antn_lightning.progress import tracked
from antn_lightning.samplers.streams import Batch, Draw, Source, draw, drawn_places, generator
from antn_lightning.wavefunction import Wavefunction

MOST_ROTATED = 10
_DENSE_SITES = 20  # up to which any state can be written out, to draw shots in any basis
_LISTED_SITES = 12
_SPINS_AT_ONCE = 2**24
_NUMBERS_AT_ONCE = 2**18
_SITES_BETWEEN_SCALINGS = 8
# A shot that the state forbids counts as this unlikely, for each site.
_LEAST_LOG_CHANCE = -12.0
_H = 0.5**0.5
# <outcome|x>, by (axis, outcome) and x.
_BRAS = [[1, 0], [0, 1], [_H, _H], [_H, -_H], [_H, -1j * _H], [_H, 1j * _H]]


class ShotSet(nn.Module, Source):
    """Shots on a device, to sample from or to sum over."""

    rows: Tensor
    counts: Tensor
    cumulative: Tensor
    n_uniforms = 1

    def __init__(self, shots: Shots) -> None:
        super().__init__()
        own = shots.counts > 0
        axes, outcomes, counts = (torch.from_numpy(column[own]) for column in shots)
        self.n_shots = int(counts.sum())
        self.register_buffer("rows", as_rows(axes, outcomes))
        self.register_buffer("counts", counts.double())
        self.register_buffer("cumulative", self.counts.cumsum(0) / self.n_shots)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def device(self) -> torch.device:
        return self.rows.device

    def support(self, rows: range) -> Batch:
        own = slice(rows.start, rows.stop)
        return Batch(self.rows[own], self.counts[own], self.counts[own])

    def draw(self, uniform: Tensor) -> Draw:
        return Draw(self.rows[drawn_places(self.cumulative, uniform)])


def as_rows(axes: Tensor, outcomes: Tensor) -> Tensor:
    return torch.cat([outcomes, axes & 1, axes >> 1], 1).to(torch.int8)


def axes_of(rows: Tensor) -> Tensor:
    _, is_x, is_y = rows.tensor_split(3, 1)
    return is_x + 2 * is_y


def require_few_rotated(axes: np.ndarray, way_out: str) -> None:
    """Refuse bases whose sum a network cannot afford."""
    if (most := int(np.count_nonzero(axes, axis=1).max())) > MOST_ROTATED:
        raise InputError(
            f"a basis has {most} qubits in X or Y, and a network would need 2^{most} amplitudes "
            f"for each such shot. The limit is {MOST_ROTATED} qubits. {way_out}"
        )


def log_chances(psi: Wavefunction, rows: Tensor) -> Tensor:
    """Return the log chance of each shot under a normalised state, in float64."""
    has_backbone = any(".backbone." in name for name, _ in psi.named_parameters())
    mps, order = (None, []) if has_backbone else _as_mps(psi)
    if mps is not None:
        return in_pieces(_on_device(mps, psi), order, rows)
    return network_log_chances(psi, rows)[0]


def draw_outcomes(psi: Wavefunction, axes: Tensor, key: tuple[int, ...]) -> Tensor:
    """Return an exact, independent outcome in each of (batch, sites) bases."""
    n, rng = psi.n_sites, generator(*key, 0)
    mps, order = _as_mps(psi)
    if mps is None and (axes > 0).sum(1).max() > MOST_ROTATED:
        if n > _DENSE_SITES:
            way_out = "Rotate fewer, or use a plain MPS, such as that of the dmrg command."
            require_few_rotated(axes.cpu().numpy(), way_out)
        log_psi = _of_whole_basis(psi)
        vector = amplitude_ratio(log_psi, torch.zeros_like(log_psi)).cpu().numpy()
        mps, order = from_dense(vector), list(range(n))
    if mps is not None:
        return _draw_from_mps(_on_device(mps, psi), order, axes, rng)
    uniform = torch.from_numpy(rng.random(len(axes))).to(psi.device)
    return _draw_from_network(psi, draw(psi, key, range(len(axes))), axes, uniform)


def mps_log_chances(tensors: Sequence[Tensor], order: Sequence[int], rows: Tensor) -> Tensor:
    """Return each shot's log chance under complex (left, 2, right) tensors in any gauge."""
    bras = tensors[0].new_tensor(_BRAS)[_kinds(rows)[:, order].T]
    left, edge = tensors[0].new_ones(len(rows), 1), tensors[0].new_ones(1, 1)
    scale = left.real.new_zeros(len(rows))
    for k, (tensor, bra) in enumerate(zip(tensors, bras, strict=True), 1):
        up, down = (left @ tensor.flatten(1)).chunk(2, 1)
        left = torch.addcmul(up * bra[:, :1], down, bra[:, 1:])
        edge = tensor.flatten(0, 1).mH @ (edge @ tensor.flatten(1)).view(-1, tensor.shape[2])
        if k % _SITES_BETWEEN_SCALINGS == 0:
            size = torch.view_as_real(left.detach()).square().sum((1, 2)).clamp_min(1e-30)
            norm = edge.detach().real.trace()
            left, edge = left * size.rsqrt()[:, None], edge / norm
            scale = scale + (size / norm).log()
    squares = torch.view_as_real(left).square().sum((1, 2)).clamp_min(1e-30)
    logs = scale + (squares / edge.real.trace()).log()
    return logs.clamp_min(_LEAST_LOG_CHANCE * len(tensors))


@torch.no_grad()
def in_pieces(tensors: Sequence[Tensor], order: Sequence[int], rows: Tensor) -> Tensor:
    """Return `mps_log_chances` of any number of shots, in float64."""
    parts = tracked(rows.split(_mps_rows(tensors)))
    return torch.cat([mps_log_chances(tensors, order, part) for part in parts]).double()


@torch.no_grad()
def network_log_chances(
    psi: Wavefunction, rows: Tensor, weights: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each shot's log chance, and with weights, configurations x with factors f.

    The gradient of the weighted sum of the log chances is 2 Re sum f grad log psi(x).
    """
    n, bras = psi.n_sites, torch.tensor(_BRAS, dtype=torch.complex128, device=rows.device)
    chances, xs, factors = bras.real.new_zeros(len(rows)), [rows[:0, :n]], [bras[:0, 0]]
    evaluate, least = _evaluator(psi), _LEAST_LOG_CHANCE * n
    for own in tracked(list(_parts(axes_of(rows)))):
        x, sites = _completions(rows[own, :n], axes_of(rows[own]))
        x, place = distinct(x)
        log_psi = evaluate(x)[place].view(len(own), -1)
        largest = log_psi.real.amax(1, keepdim=True).nan_to_num(neginf=0)
        terms = amplitude_ratio(log_psi, largest.to(log_psi.dtype))
        for k, bra in enumerate(bras[_kinds(rows[own]).gather(1, sites).T]):
            terms = (terms.view(len(own), 2**k, 2, -1) * bra[:, None, :, None]).flatten(1)
        amplitudes = terms.sum(1)
        logs = 2 * (amplitudes.abs().log() + largest[:, 0])
        chances[own] = logs.clamp_min(least)
        if weights is None:
            continue
        shares = terms * torch.where(logs > least, weights[own] / amplitudes, 0)[:, None]
        xs.append(x)
        factors.append(shares.new_zeros(len(x)).index_add_(0, place, shares.ravel()))
    x, place = distinct(torch.cat(xs))
    return chances, x, bras.new_zeros(len(x)).index_add_(0, place, torch.cat(factors))


def _evaluator(psi: Wavefunction) -> Callable[[Tensor], Tensor]:
    """Return log psi as a function. A small basis is evaluated once, for all groups of shots."""
    if psi.n_sites > _LISTED_SITES:
        return psi.log_psi
    listed = _of_whole_basis(psi)
    return lambda x: listed[to_index(x)]


def _of_whole_basis(psi: Wavefunction) -> Tensor:
    return psi.log_psi(from_index(torch.arange(2**psi.n_sites, device=psi.device), psi.n_sites))


@torch.no_grad()
def _draw_from_mps(
    tensors: Sequence[Tensor], order: Sequence[int], axes: Tensor, rng: np.random.Generator
) -> Tensor:
    """Return an outcome in each of (batch, sites) bases, of a right-canonical, complex MPS."""
    bras, outcomes = tensors[0].new_tensor(_BRAS).view(3, 2, 2), torch.zeros_like(axes)
    for own in tracked(torch.arange(len(axes), device=axes.device).split(_mps_rows(tensors))):
        left, each = tensors[0].new_ones(len(own), 1), own - own[0]
        uniform = torch.from_numpy(rng.random((len(own), len(order)))).to(axes.device)
        for tensor, site in zip(tensors, order, strict=True):
            up, down = (left @ tensor.flatten(1))[:, None].chunk(2, 2)
            of_up, of_down = bras[axes[own, site].long()].chunk(2, 2)
            options = torch.addcmul(up * of_up, down, of_down)
            weights = torch.view_as_real(options).square().sum((2, 3))
            outcome = (uniform[:, site] * weights.sum(1) >= weights[:, 0]).long()
            left = options[each, outcome] * weights[each, outcome, None].rsqrt()
            outcomes[own, site] = outcome.to(outcomes)
    return outcomes


@torch.no_grad()
def _draw_from_network(psi: Wavefunction, x: Tensor, axes: Tensor, uniform: Tensor) -> Tensor:
    """Return an outcome in each basis, from samples x of psi and (batch,) uniform numbers.

    The qubits in Z keep the spins of x. The others are drawn from their state, given those.
    """
    bras = torch.tensor(_BRAS, dtype=torch.complex128, device=x.device).view(3, 2, 2)
    outcomes = x.clone()
    for own in tracked(list(_parts(axes))):
        options, sites = _completions(x[own], axes[own])
        listed, place = distinct(options)
        log_psi = psi.log_psi(listed)[place].view(len(own), -1)
        vectors = amplitude_ratio(log_psi, log_psi.real.amax(1, keepdim=True).to(log_psi.dtype))
        for k, matrix in enumerate(bras[axes[own].long().gather(1, sites).T]):
            vectors = (matrix[:, None] @ vectors.view(len(own), 2**k, 2, -1)).flatten(1)
        running = vectors.abs().square().cumsum(1)
        chosen = (running[:, :-1] <= uniform[own, None] * running[:, -1:]).sum(1)
        each = torch.arange(len(own), device=x.device)
        outcomes[own] = options.view(len(own), -1, x.shape[1])[each, chosen]
    return outcomes


def _as_mps(psi: Wavefunction) -> tuple[MPS | None, list[int]]:
    if (mps := psi.as_mps()) is None:
        return None, []
    n_bytes = 64 * mps.n_sites * mps.bond_dim**2
    require_memory(n_bytes, f"a dense MPS of bond {mps.bond_dim}", "Use a smaller bond_dim.")
    return mps.to_dense_tensors(), list(mps.order)


def _on_device(mps: MPS, psi: Wavefunction) -> list[Tensor]:
    return [torch.tensor(tensor.copy()).to(psi.device, psi.dtype.to_complex()) for tensor in mps]


def _kinds(rows: Tensor) -> Tensor:
    return (2 * axes_of(rows) + rows.tensor_split(3, 1)[0]).long()


def _mps_rows(tensors: Sequence[Tensor]) -> int:
    numbers = _NUMBERS_AT_ONCE * (1 if tensors[0].is_cpu else 64)
    return math.ceil(numbers / max(len(tensors), *map(len, tensors)))


def _parts(axes: Tensor) -> Iterator[Tensor]:
    """Yield the places of shots that rotate equally many qubits, as many as fit at once."""
    rotated = (axes > 0).sum(1)
    for count in rotated.unique().tolist():
        size = max(1, _SPINS_AT_ONCE // (axes.shape[1] << count))
        yield from (rotated == count).nonzero()[:, 0].split(size)


def _completions(x: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row with all values of its r rotated qubits, (rows x 2^r, sites), and those."""
    sites = axes.nonzero()[:, 1].view(len(x), int((axes[0] > 0).sum()))
    places = torch.arange(sites.shape[1], device=x.device).flip(0)
    values = (torch.arange(2 ** len(places), device=x.device)[:, None] >> places & 1).to(x)
    shape = len(x), *values.shape
    found = x[:, None].repeat(1, len(values), 1)
    return found.scatter_(2, sites[:, None].expand(shape), values.expand(shape)).flatten(
        0, 1
    ), sites
