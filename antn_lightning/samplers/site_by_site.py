"""Independent samples of a pair product.

Its fermions can be measured one site at a time, each outcome a Schur complement of their one-body
density matrix. A draw allows only the two outcomes that stand for a spin, and normalises over
those: the paper's construction, with a mask. Its weight is the product of those sums.

Each row keeps one of M such candidates, by its weight, and takes their mean weight. That is exact
for any M. Where the weights are too uneven for it, each row is instead a Markov chain of its own
from one candidate, which is exact only once it is long enough.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.minors import occupation
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.amplitudes.parts import Context
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked
from antn_lightning.samplers.base import Sampler
from antn_lightning.samplers.streams import Draw, seeded_numbers

_BLOCK = 16  # sites, whose updates reach the others in one matrix product
_NUMBERS_AT_ONCE = 2**24  # of the density matrices, or of the moves
_SWEEPS_AT_ONCE = 8  # after which the updated matrix is worked out afresh


class SiteBySite(Sampler):
    """Draws for a `PairProduct`, under any wrappers.

    Args:
        hamiltonian: Half of a chain's moves exchange the spins on one of its bonds.
        n_candidates: M.
        n_sweeps: If not 0, the length of the chains. A sweep tries 2 N exchanges.

    Attributes:
        log_norm: About the log of the mean weight.
    """

    kind = "site_by_site"
    bonds: Tensor
    log_norm: Tensor

    def __init__(self, hamiltonian: Operator, n_candidates: int = 1, n_sweeps: int = 0) -> None:
        super().__init__()
        self.n_candidates, self.n_sweeps = n_candidates, n_sweeps
        self.bound = None if n_sweeps else 8.0
        swaps = hamiltonian.flips[hamiltonian.flips.sum(1) == 2]
        bonds = torch.from_numpy(swaps.nonzero()[1].reshape(-1, 2).copy())
        self.register_buffer("bonds", bonds, persistent=False)
        self.register_buffer("log_norm", torch.zeros(()))

    def settings(self) -> dict[str, Any]:
        return {"n_candidates": self.n_candidates, "n_sweeps": self.n_sweeps}

    @classmethod
    def from_settings(cls, context: Context, /, **settings: Any) -> "SiteBySite":
        assert context.hamiltonian is not None
        return cls(context.hamiltonian.operator, **settings)

    def n_uniforms(self, psi: Amplitude) -> int:
        """The seed of the candidates, that of the chain, and two to choose by."""
        return 4

    @torch.no_grad()
    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        core, m = cast(PairProduct, psi.core), self.n_candidates
        numbers = seeded_numbers(uniform[:, 0], m * core.n_sites).view(-1, core.n_sites)
        x, log_weights = candidates(core, numbers)
        shares = (log_weights.view(-1, m) - self.log_norm).exp()
        kept = (shares.cumsum(1) < uniform[:, 2:3] * shares.sum(1, keepdim=True)).sum(1)
        x = x[kept.clamp_max(m - 1) + m * torch.arange(len(uniform), device=x.device)]
        x = psi.random_image(self.walk(core, x, uniform[:, 1], self.n_sweeps), uniform[:, 3])
        return Draw(x, None if self.n_sweeps else shares.mean(1))

    def walk(self, psi: PairProduct, x: Tensor, seeds: Tensor, n_sweeps: int) -> Tensor:
        """Return each row after this many sweeps, which leave |psi|^2 as it is."""
        x, n = x.clone(), psi.n_sites
        for first in tracked(range(0, n_sweeps if len(x) else 0, _SWEEPS_AT_ONCE)):
            moves = 2 * n * min(n_sweeps - first, _SWEEPS_AT_ONCE)
            for rows, _, minors in psi.minors(x):
                numbers = seeded_numbers(seeds[rows], 2 * moves, first).view(-1, 2, moves)
                # Every other move takes any two sites, which relaxes long waves.
                pairs = (numbers[:, 0] * n * n).long()
                sites = torch.stack([pairs // n, pairs % n], 2)
                sites[:, ::2] = self.bonds[(numbers[:, 0, ::2] * len(self.bonds)).long()]
                x[rows] = minors.walk(sites, numbers[:, 1])
        return x


@torch.no_grad()
def candidates(psi: PairProduct, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Turn (batch, sites) numbers in [0, 1) into configurations and their log weights."""
    basis, v = torch.linalg.qr(psi.orbitals())[0], psi.couplings()
    density = basis @ basis.mH
    parts = uniform.split(max(1, _NUMBERS_AT_ONCE // density.numel()))
    drawn = [_measured(psi, density, v, part) for part in tracked(parts)]
    x, log_weights = map(torch.cat, zip(*drawn, strict=True))
    return x, log_weights


def _measured(
    psi: PairProduct, density: Tensor, v: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """If E marks the rows that an outcome leaves empty, its chance is |det(K - E)| on their block
    of the density matrix K, and the Schur complement of that block is the others' new K."""
    (batch, n), rest = uniform.shape, density.expand(len(uniform), -1, -1)
    z, log_weights = uniform.new_zeros(batch, n), uniform.new_zeros(batch)
    spins = torch.tensor([[0], [1]], device=z.device)
    empty = torch.diag_embed(~occupation(spins, psi.is_paired)).to(density)  # for up, and down
    left = z.new_tensor([n - psi.n_down, psi.n_down]).repeat(batch, 1)
    for first in range(0, n, _BLOCK):
        size = 2 * min(_BLOCK, n - first)
        head, block = rest[:, :size, :size], rest[:, :size, :size].clone()
        for k, site in enumerate(range(first, first + size // 2)):
            pivots = head[:, None, :2, :2] - empty
            minors = pivots[..., 0, 0] * pivots[..., 1, 1] - pivots[..., 0, 1] * pivots[..., 1, 0]
            field = 2 * z @ v[site]
            chances = minors.abs() * torch.stack([field, -field], 1).exp() * (left > 0)
            is_down = (uniform[:, site] * chances.sum(1) >= chances[:, 0]) & (left[:, 1] > 0)
            outcome = is_down.long()
            log_weights += chances.sum(1).log()
            z[:, site], left = 1 - 2 * outcome, left - torch.stack([1 - outcome, outcome], 1)
            block[:, 2 * k : 2 * k + 2, 2 * k : 2 * k + 2] -= empty[outcome]
            head = _complement(head, head[:, :2, :2] - empty[outcome])
        rest = _complement(rest, block)
    return (z < 0).to(torch.int8), log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)


def _complement(matrix: Tensor, pivot: Tensor) -> Tensor:
    """Return the Schur complement of Hermitian matrices, whose first block is to be this."""
    size = pivot.shape[1]
    top, inverse = matrix[:, :size, size:], torch.linalg.inv_ex(pivot)[0].nan_to_num(0, 0, 0)
    return torch.baddbmm(matrix[:, size:, size:], top.mH, inverse @ top, alpha=-1)
