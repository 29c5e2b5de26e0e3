"""The energy of phi = psi + delta, the state after a Lanczos step, from connected pairs.

An amplitude of phi costs a local energy of psi, so a local energy of phi would cost as many as x
has neighbours. But in

    <phi|H - E|phi> = <psi + 2 delta|r> + <delta|H - E|delta>

only the last term needs delta anywhere but at x, and it is small. So a few neighbours y of each
sample are picked, in proportion to |<x|H|y>| sqrt(q(y)), and the sum runs over these pairs. With
R the off-diagonal weight, a pair is drawn from either end, with a density in proportion to
B(x) / R(x) + B(y) / R(y). Dividing by that leaves no bias.

The tails lie on pairs whose ends both have far too small a q. There r and R are large, delta is at
its bound, and a term grows as R. So the samples are blurred: B is their density over q, and it
grows as R^2, which bounds every term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from antn_lightning.amplitudes.local_terms import (
    LocalTerms,
    local_terms,
    rows_for_terms,
    with_connected,
)
from antn_lightning.amplitudes.stepped import LanczosStep, Stepped
from antn_lightning.progress import portion, tracked
from antn_lightning.samplers.blurred import Blurred
from antn_lightning.samplers.streams import Batch, Source, uniforms

PICKS = 2  # neighbours for each sample


@dataclass
class Pairs:
    """Samples with their picked neighbours: all that the energy of any step needs.

    Attributes:
        x: The samples, (batch, sites).
        weights: (batch,), which made them follow q before they were blurred.
        phase: (batch, picks), that of <x|H|y>. A sample with no neighbour picks itself, with 0.
        ends: (batch, 1 + picks), the sample first.
    """

    x: Tensor
    weights: Tensor
    phase: Tensor
    ends: LocalTerms

    def __len__(self) -> int:
        return len(self.phase)

    def __getitem__(self, rows: Tensor | slice) -> "Pairs":
        return self.map(lambda tensor: tensor[rows])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Pairs":
        """Return the pairs with this done to each of their tensors."""
        return self._of(*map(change, self._tensors()))

    @classmethod
    def joined(cls, parts: Sequence["Pairs"]) -> "Pairs":
        return cls._of(*map(torch.cat, zip(*(part._tensors() for part in parts), strict=True)))

    @property
    def shares(self) -> tuple[Tensor, Tensor]:
        """The weights with which x and y count as samples of q, each (batch, picks)."""
        weight = self.ends.off_diagonal
        density = (self.ends.log_blurred - self.ends.log_envelope).exp()
        of_y = (weight[:, :1] / (weight[:, :1] + weight[:, 1:])).nan_to_num(0)
        # A blurred sample may lie where q is 0, and then adds nothing.
        both = (self.weights[:, None] / density[:, :1].lerp(density[:, 1:], of_y)).nan_to_num(0)
        return both * (1 - of_y), both * of_y

    def samples(self) -> tuple[LocalTerms, Tensor]:
        """Return the first ends alone, with the weights that make them follow q."""
        own = self.ends[:, 0]
        return own, (self.weights * (own.log_envelope - own.log_blurred).exp()).nan_to_num(0)

    def at_ends(self, values: Tensor) -> Tensor:
        """Return each sample's part of the sum over q of (batch, 1 + picks) values."""
        of_x, of_y = self.shares
        return (of_x * values[:, :1] + of_y * values[:, 1:]).mean(1)

    def _tensors(self) -> list[Tensor]:
        return [self.x, self.weights, self.phase, *self.ends.tensors()]

    @classmethod
    def _of(cls, x: Tensor, weights: Tensor, phase: Tensor, *ends: Tensor) -> "Pairs":
        return cls(x, weights, phase, LocalTerms(*ends))


class PairSource(Source):
    """Draws batches whose values give the energy of phi, less the Hamiltonian's constant."""

    has_values = has_control = True

    def __init__(self, phi: Stepped, source: Source) -> None:
        self.phi, self.source = phi, source
        self._blurred = Blurred(phi.base, source, phi.scaled, True, may_be_uniform=True)

    @property
    def device(self) -> torch.device:
        return self.phi.device

    def batch(self, key: tuple[int, ...], rows: range) -> Batch:
        return self.weighed(self.pairs(key, rows))

    @torch.no_grad()
    def pairs(self, key: tuple[int, ...], rows: range) -> Pairs:
        """Return these rows of the key's samples of q, each with its picked neighbours."""
        with portion(0, 0):
            x, weights = self.source.samples(key, rows)
        uniform = uniforms((*key, 0), rows, PICKS, self.device)
        columns = x, uniform.new_ones(len(x)) if weights is None else weights, uniform
        size = max(1, rows_for_terms(self.phi.scaled, x.device) // PICKS)
        parts = list(zip(*(column.split(size) for column in columns), strict=True))
        return Pairs.joined([self.picked(*part) for part in tracked(parts)])

    def picked(self, x: Tensor, weights: Tensor, uniform: Tensor) -> Pairs:
        """Blur samples of q, and pick a neighbour for each of (batch, picks) numbers in [0, 1).

        The blur goes by digits of the first number that are too small to matter to its pick.
        """
        psi, hamiltonian = self.phi.base, self.phi.scaled
        x = self._blurred.moved(x, uniform[:, 0] * 2**20 % 1)
        own, (row, y, elements, shares) = with_connected(psi, hamiltonian, x)
        chosen = _pick(row, shares / own.off_diagonal[row], uniform)
        itself = len(y) + torch.arange(len(x), device=x.device)[:, None]
        chosen = torch.where((own.off_diagonal > 0)[:, None], chosen, itself)
        others = local_terms(psi, hamiltonian, picks := torch.cat([y, x])[chosen.flatten()])
        for terms, at in ((own, x), (others, picks)):
            terms.log_blurred = self._blurred.density(at, terms.log_blurred)
        both = zip(own.tensors(), others.tensors(), strict=True)
        ends = LocalTerms(*(torch.cat([a[:, None], b.view_as(uniform)], 1) for a, b in both))
        phase = torch.cat([elements.sgn(), elements.new_zeros(len(x))])[chosen]
        return Pairs(x, weights, phase, ends)

    @torch.no_grad()
    def weighed(self, pairs: Pairs, with_step: bool = True) -> Batch:
        """Return each sample's energy, a control whose mean is 0, and their difference."""
        phi = self.phi
        top, bottom = energy_terms(phi.step, pairs, with_step)
        bottom = bottom.clamp_min(1e-30)
        energies = phi.unit * (top / bottom + phi.step.energy)
        control = torch.zeros_like(energies)
        if phi.unprojected_energy is not None:
            known = phi.unprojected_energy - phi.hamiltonian.trace_mean
            control = pairs.at_ends(phi.unit * pairs.ends.unprojected - known) / bottom
        values = torch.stack([energies, control, energies - control], 1)
        return Batch(pairs.x, bottom, torch.ones_like(bottom), values, pairs)


def energy_terms(step: LanczosStep, pairs: Pairs, with_step: bool = True) -> tuple[Tensor, Tensor]:
    """Return two (batch,) arrays, the ratio of whose means is the energy less step.energy."""
    ends = pairs.ends
    delta = step(ends) if with_step else torch.zeros_like(ends.psi)
    psi, residual, size = ends.psi, step.residual(ends), _square(delta)
    # The pairs leave out |delta(x)|^2 psi(x)* H psi(y), whose sum over y is known. That cancels
    # most of the diagonal term, and most of the noise.
    known = (ends.diagonal - step.energy) * (1 - _square(psi)) + (psi.conj() * residual).real
    own = ((psi + 2 * delta).conj() * residual).real + size * known
    left_out = (size[:, :1] + size[:, 1:]) / 2 * psi[:, :1].conj() * psi[:, 1:]
    across = (pairs.phase * (delta[:, :1].conj() * delta[:, 1:] - left_out)).real
    across = (2 * pairs.shares[1] * ends.off_diagonal[:, 1:] * across).mean(1)
    return pairs.at_ends(own) + across, pairs.at_ends(_square(psi + delta))


def _pick(row: Tensor, chances: Tensor, uniform: Tensor) -> Tensor:
    """Return the neighbours that (batch, picks) numbers choose, one from each equal stratum."""
    batch, picks = uniform.shape
    running = torch.cat([chances.new_zeros(1), chances.nan_to_num(0).cumsum(0)])
    rows = torch.arange(batch + 1, device=row.device)
    bounds = running[torch.searchsorted(row.contiguous(), rows)]
    low, high = bounds[:-1, None], bounds[1:, None]
    strata = (torch.arange(picks, device=row.device) + uniform) / picks
    wanted = (low + strata * (high - low)).minimum(high.nextafter(low))
    return torch.searchsorted(running, wanted, right=True) - 1


def _square(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()
