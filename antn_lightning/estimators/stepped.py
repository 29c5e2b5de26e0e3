"""Amplitudes and the energy of phi = psi + delta, the state after a `LanczosStep`.

An amplitude of phi costs a local energy of psi, so a local energy of phi would cost as many as x
has neighbours. But in

    <phi|H - E|phi> = <psi + 2 delta|r> + <delta|H - E|delta>

only the last term needs delta anywhere but at x, and it is small. So a few neighbours y of each
sample are picked, in proportion to |<x|H|y>| sqrt(q(y)), and the sum runs over these edges. An
edge can be drawn from either end, with a density in proportion to 1 / reach(x) + 1 / reach(y).
Dividing by that leaves no bias, and bounds the term even where q(x) is tiny.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from antn_lightning.ansatz.lanczos_step import LanczosStep, Surroundings
from antn_lightning.ansatz.memory import spins_at_once
from antn_lightning.ansatz.wavefunction import Logs
from antn_lightning.physics.connections import connections
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked

# As `logs_near`, and for each y the mean over g of psi(g x)* psi(g y) / q(x).
Near = Callable[[Tensor, Tensor, Tensor], tuple[Logs, Logs, Tensor]]

PICKS = 2
# Spins, over all connected configurations, that are held at once.
_SPINS_AT_ONCE = 2**23


@dataclass
class Edges:
    """Samples with their picked neighbours: all that the energy of any step needs.

    Attributes:
        ends: (batch, 1 + picks), the sample first.
        phase: (batch, picks), that of <x|H|y>. A sample with no neighbour picks itself, with 0.
    """

    ends: Surroundings
    phase: Tensor

    def __len__(self) -> int:
        return len(self.phase)

    def __getitem__(self, rows: Tensor | slice) -> "Edges":
        return Edges(self.ends[rows], self.phase[rows])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Edges":
        """Return the edges with this done to each of their tensors."""
        return Edges(Surroundings(*map(change, self.ends.tensors())), change(self.phase))

    @property
    def from_y(self) -> Tensor:
        """The chance that each edge was drawn from its other end, (batch, picks)."""
        reach = self.ends.reach
        return (reach[:, :1] / (reach[:, :1] + reach[:, 1:])).nan_to_num(0)

    def at_ends(self, values: Tensor) -> Tensor:
        """Average (batch, 1 + picks) values. Each end of an edge counts as a sample, by the chance
        that the edge was drawn from it."""
        return values[:, :1].lerp(values[:, 1:], self.from_y).mean(1)

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        columns = zip(*(part.ends.tensors() for part in parts), strict=True)
        return cls(Surroundings(*map(torch.cat, columns)), torch.cat([p.phase for p in parts]))


@torch.no_grad()
def draw_edges(near: Near, hamiltonian: Operator, x: Tensor, uniform: Tensor) -> Edges:
    """Pick neighbours of samples x of q, one for each of (batch, picks) numbers in [0, 1)."""
    picks = uniform.shape[1]

    def draw(part: Tensor, numbers: Tensor) -> Edges:
        own, row, y, elements, shares = _look_around(near, hamiltonian, part)
        chosen = _pick(row, shares / own.reach[row], numbers)
        found = (own.reach > 0)[:, None]
        chosen = torch.where(found, chosen, len(y) + torch.arange(len(part)).to(row)[:, None])
        others = _look_around(near, hamiltonian, torch.cat([y, part])[chosen.flatten()])[0]
        pairs = zip(own.tensors(), others.tensors(), strict=True)
        ends = Surroundings(*(torch.cat([a[:, None], b.view(-1, picks)], 1) for a, b in pairs))
        return Edges(ends, torch.cat([elements.sgn(), elements.new_zeros(len(part))])[chosen])

    size = max(1, _rows_at_once(hamiltonian, x.device) // picks)
    parts = list(zip(x.split(size), uniform.split(size), strict=True))
    return Edges.joined([draw(*part) for part in tracked(parts)])


def energy_terms(
    step: LanczosStep, edges: Edges, delta: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return two (batch,) arrays, the ratio of whose means is the energy of phi less step.energy.

    `delta` stands in for the step's own; zeros give the energy of psi from the same samples.
    """
    ends = edges.ends
    delta = step(ends) if delta is None else delta
    psi, residual, size = ends.psi, step.residual(ends), _square(delta)
    # The edges leave out |delta(x)|^2 psi(x)* H psi(y), whose sum over y is known. That cancels
    # most of the diagonal term, and most of the noise.
    known = (ends.diagonal - step.energy) * (1 - _square(psi)) + (psi.conj() * residual).real
    own = ((psi + 2 * delta).conj() * residual).real + size * known
    left_out = (size[:, :1] + size[:, 1:]) / 2 * psi[:, :1].conj() * psi[:, 1:]
    across = (edges.phase * (delta[:, :1].conj() * delta[:, 1:] - left_out)).real
    top = edges.at_ends(own) + (2 * edges.from_y * ends.reach[:, 1:] * across).mean(1)
    return top, edges.at_ends(_square(psi + delta))


@torch.no_grad()
def stepped_logs(step: LanczosStep, near: Near, hamiltonian: Operator, x: Tensor) -> Logs:
    """Return log phi and log q of any configurations. phi is zero wherever q is."""
    around = surroundings(near, hamiltonian, x)
    phi = around.psi + step(around)
    return torch.complex(phi.abs().log() + around.log_density / 2, phi.angle()), around.log_density


@torch.no_grad()
def surroundings(near: Near, hamiltonian: Operator, x: Tensor) -> Surroundings:
    """Return what one local energy tells about each configuration."""
    parts = tracked(x.split(_rows_at_once(hamiltonian, x.device)))
    found = [_look_around(near, hamiltonian, part)[0].tensors() for part in parts]
    return Surroundings(*map(torch.cat, zip(*found, strict=True)))


def _look_around(
    near: Near, hamiltonian: Operator, x: Tensor
) -> tuple[Surroundings, Tensor, Tensor, Tensor, Tensor]:
    """Return the surroundings, and each neighbour's row, spins, element and part of the reach."""
    diagonal, row, y, elements, _ = connections(hamiltonian, x)
    (of_x, density), (of_y, density_of_y), overlaps = near(x, row, y)
    root = (density.double() / 2).nan_to_num(nan=torch.nan, neginf=torch.inf)
    psi = torch.polar((of_x.real - root).exp(), of_x.imag.double())
    terms = elements * torch.polar((of_y.real - root[row]).exp(), of_y.imag.double())
    shares = elements.abs() * (density_of_y / 2 - root[row]).exp()
    reach = torch.zeros_like(root).index_add_(0, row, shares)
    applied = (diagonal * psi).index_add_(0, row, terms)
    plain = diagonal.real.index_add(0, row, (elements * overlaps).real)
    around = Surroundings(psi, applied, diagonal.real, reach, density.double(), plain)
    return around, row, y, elements, shares


def _pick(row: Tensor, chances: Tensor, uniform: Tensor) -> Tensor:
    """Return the neighbours that (batch, picks) numbers choose, one from each equal stratum."""
    batch, picks = uniform.shape
    running = torch.cat([chances.new_zeros(1), chances.nan_to_num(0).cumsum(0)])
    bounds = running[torch.searchsorted(row.contiguous(), torch.arange(batch + 1).to(row))]
    low, high = bounds[:-1, None], bounds[1:, None]
    strata = (torch.arange(picks).to(running) + uniform) / picks
    wanted = (low + strata * (high - low)).minimum(high.nextafter(low))
    return torch.searchsorted(running, wanted, right=True) - 1


def _square(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _rows_at_once(hamiltonian: Operator, device: torch.device) -> int:
    spins = spins_at_once(device, _SPINS_AT_ONCE, copies=16)  # one for each image under a group
    return max(1, spins // (max(len(hamiltonian.flips), 1) * hamiltonian.n_sites))
