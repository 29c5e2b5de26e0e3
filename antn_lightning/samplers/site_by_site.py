"""Independent samples of a pair product, from the weighted draws of `conditionals.py`.

Each row keeps one of M such candidates, by its weight, and takes their mean weight. That is exact
for any M. Where the weights are too uneven for it, each row is instead a Markov chain of its own
from one candidate, which is exact only once it is long enough.
"""

from typing import Any, cast

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.amplitudes.parts import Context
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import tracked
from antn_lightning.samplers.base import Sampler
from antn_lightning.samplers.conditionals import candidates, untrained
from antn_lightning.samplers.streams import Draw, seeded_numbers

_SWEEPS_AT_ONCE = 8  # after which the updated matrix is worked out afresh


class SiteBySite(Sampler):
    """Draws for a `PairProduct`, under any wrappers.

    Args:
        hamiltonian: Half of a chain's moves exchange the spins on one of its bonds.
        n_candidates: M.
        n_sweeps: If not 0, the length of the chains. A sweep tries 2 N exchanges.
        network: The weights that correct each draw's chances.

    Attributes:
        log_norm: About the log of the mean weight.
    """

    kind = "site_by_site"
    bonds: Tensor
    log_norm: Tensor

    def __init__(
        self,
        hamiltonian: Operator,
        n_candidates: int = 1,
        n_sweeps: int = 0,
        network: list[list[float]] | None = None,
    ) -> None:
        super().__init__()
        self.network = (
            untrained() if network is None else torch.tensor(network, dtype=torch.float64)
        )
        self.n_candidates, self.n_sweeps = n_candidates, n_sweeps
        self.bound = None if n_sweeps else 8.0
        swaps = hamiltonian.flips[hamiltonian.flips.sum(1) == 2]
        bonds = torch.from_numpy(swaps.nonzero()[1].reshape(-1, 2).copy())
        self.register_buffer("bonds", bonds, persistent=False)
        self.register_buffer("log_norm", torch.zeros(()))

    def settings(self) -> dict[str, Any]:
        sizes = {"n_candidates": self.n_candidates, "n_sweeps": self.n_sweeps}
        return sizes | {"network": self.network.tolist()}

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
        x, log_weights = candidates(core, numbers, self.network)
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
