"""A `LatticeNetwork`, with independent weighted samples that a `Guide` proposes.

With p = |network|^2 and q the guide, each row draws M candidates from q and keeps one, x, with a
chance in proportion to w = p / q. Given the sum S of the others' w, its density is

    Q(x) = M p(x) / (p(x) / q(x) + S).

The row yields a random image y of x under the lattice's symmetries. Its weight is |psi(y)|^2 over
the mean of Q at x and at M - 1 further random images of y. That is multiple importance sampling,
so it is unbiased for any guide. A poor guide widens the error bar.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.guide import Guide
from antn_lightning.ansatz.lattice_network import Design, LatticeNetwork
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import RunError
from antn_lightning.physics.groups import Group
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.stencil import Stencil
from antn_lightning.progress import log, tracked

FEWEST_TRIES, MOST_TRIES = 4, 32
_MOST_WEIGHT = 8.0  # times the mean, in a draw by rejection
_MOST_ATTEMPTS = 1000
_SPINS_AT_ONCE = 2**21


class Drawn(NamedTuple):
    """Samples with their log weights; and all candidates, with their log p and log q."""

    x: Tensor
    log_weights: Tensor
    candidates: Tensor
    log_p: Tensor
    log_q: Tensor


class GuidedState(Wavefunction):
    """The network, projected on the group of `generators`.

    Attributes:
        tries: M, which is also the number of images.
        log_norm: About log <psi|psi>, so that the weights have a mean near 1.
    """

    network: LatticeNetwork  # type: ignore[assignment]
    translations: Tensor
    isometries: Tensor
    log_norm: Tensor
    has_weighted_samples = True

    def __init__(
        self,
        lattice: Lattice,
        design: Design,
        isometries: Sequence[list[int]] = (),
        generators: Sequence[tuple[list[int], bool]] = (),
        tries: int = FEWEST_TRIES,
    ) -> None:
        """`isometries` generate the point symmetries under which |psi| should change little."""
        stencil, n = Stencil(lattice, design.is_uniform), lattice.n_sites
        network: Any = LatticeNetwork(stencil, design)
        super().__init__(network, Group(n, generators), None, project=True)
        self.guide = Guide(stencil, design.charge, design.modulus, design.is_even)
        self.lattice, self.tries, self.generators = lattice, tries, list(generators)
        self._point_generators = list(isometries)
        point = Group(n, [(permutation, False) for permutation in isometries]).permutations
        for name, table in {"translations": stencil.translations, "isometries": point}.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)
        self.register_buffer("log_norm", torch.zeros(()))

    def settings(self) -> dict[str, Any]:
        """Return the primitives from which `from_settings` makes a state of this shape."""
        design = dataclasses.asdict(self.network.design)
        groups = {"isometries": self._point_generators, "generators": self.generators}
        return groups | {"design": design, "tries": self.tries}

    @classmethod
    def from_settings(
        cls, settings: dict[str, Any], lattice: Lattice, seed: int = 0
    ) -> "GuidedState":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            others = {key: value for key, value in settings.items() if key != "design"}
            return cls(lattice, Design(**settings["design"]), **others)

    def projected(
        self, generators: Sequence[tuple[list[int], bool]], eigenvalues: Sequence[complex]
    ) -> "GuidedState":
        """Return the same weights under this projection in place of their own."""
        psi = self.from_settings(self.settings() | {"generators": generators}, self.lattice)
        psi.to(self.device, self.dtype).log_norm.copy_(self.log_norm)
        psi.network, psi.guide = self.network, self.guide
        psi.set_sector(Group(self.n_sites, generators).character(eigenvalues), False)
        return psi

    def without_guide(self) -> Wavefunction:
        """Return the same amplitudes from a module that holds only the network's weights."""
        network: Any = self.network
        psi = Wavefunction(network, Group(self.n_sites, self.generators), None, project=True)
        for name in dict(psi.named_buffers(recurse=False)):
            setattr(psi, name, self.get_buffer(name))
        return psi

    @property
    def is_normalised(self) -> bool:
        return False

    @property
    def n_uniforms(self) -> int:
        """One, which seeds all that a row needs."""
        return 1

    def weighted_sample(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Turn (batch, 1) numbers in [0, 1) into independent samples and their weights."""
        drawn = self.draw(uniform)
        return drawn.x, (drawn.log_weights - self.log_norm).exp()

    def sample(self, uniform: Tensor) -> Tensor:
        """Keep weighted samples by rejection, which is exact unless it warns."""
        x = self.flips.new_empty(len(uniform), self.n_sites)
        rows, total, excess = torch.arange(len(x), device=self.device), 0.0, 0.0
        view = self._view(tries=2 * self.tries)
        for attempt in itertools.count(1):
            if len(rows) == 0:
                break
            if attempt > _MOST_ATTEMPTS:
                raise RunError("the guide is too poor to draw plain samples. Train for longer.")
            numbers = _numbers(uniform[rows], 2, attempt)
            x[rows], weights = view.weighted_sample(numbers[:, :1])
            total += float(weights.sum())
            excess += float((weights - _MOST_WEIGHT).clamp_min(0).sum())
            rows = rows[~(numbers[:, 1] * _MOST_WEIGHT < weights)]
        if excess:
            log.warning(
                f"these samples miss about {excess / total:.1e} of the state's probability. "
                "Averages from expect and measure are weighted, and do not."
            )
        return x

    @torch.no_grad()
    def draw(self, uniform: Tensor) -> Drawn:
        """Return a sample for each of (batch, 1) numbers, and what went into it."""
        if len(uniform) == 0:
            x, logs = self.flips.new_empty(0, self.n_sites), uniform.new_empty(0)
            return Drawn(x, logs, x, logs, logs)
        parts = uniform.split(max(1, _SPINS_AT_ONCE // (self.tries * self.n_sites)))
        drawn = [self._draw(part) for part in tracked(parts)]
        return Drawn(*map(torch.cat, zip(*drawn, strict=True)))

    def images(self, x: Tensor, uniform: Tensor, inverse: bool = False) -> Tensor:
        """Return a random image of each row, from (batch, 3) numbers."""
        move, turn = (
            table[(column * len(table)).long()]
            for table, column in zip((self.translations, self.isometries), uniform.T, strict=False)
        )
        sites = move.gather(1, turn)
        x = torch.empty_like(x).scatter_(1, sites, x) if inverse else x.gather(1, sites)
        return x ^ (uniform[:, 2:] < 0.5 * self.network.design.is_even)

    def _draw(self, uniform: Tensor) -> Drawn:
        count, m, n = len(uniform), self.tries, self.n_sites
        numbers = _numbers(uniform, m * (n + 4)).view(count, m, n + 4)
        candidates, log_q = self.guide.sample(numbers[..., :n].flatten(0, 1))
        log_p = self._log_p(candidates)
        log_w = (log_p - log_q).view(count, m)
        kept = (log_w - (-numbers[..., n].log()).log()).argmax(1, keepdim=True)  # Gumbel's trick
        log_others = log_w.scatter(1, kept, -math.inf).logsumexp(1, keepdim=True)
        place = kept[:, 0] + m * torch.arange(count, device=self.device)
        y = self.images(candidates[place], numbers[:, 0, n + 1 :], inverse=True)
        more = self.images(y.repeat_interleave(m - 1, 0), numbers[:, 1:, n + 1 :].flatten(0, 1))
        p, q = (
            torch.cat([own[place, None], others.view(count, m - 1)], 1)
            for own, others in ((log_p, self._log_p(more)), (log_q, self.guide(more)))
        )
        log_density = (p - torch.logaddexp(p - q, log_others)).logsumexp(1)
        return Drawn(y, 2 * self.log_psi(y).real - log_density, candidates, log_p, log_q)

    def _log_p(self, x: Tensor) -> Tensor:
        return 2 * self.network.log_psi_tree(x, 16 * self.micro_batch).real.double()


def _numbers(seeds: Tensor, width: int, purpose: int = 0) -> Tensor:
    """Return a row of numbers in [0, 1) that follows from each row's one number alone."""
    keys = [[purpose, int(seed * 2**53)] for seed in seeds[:, 0].tolist()]
    rows = np.stack([np.random.default_rng(key).random(width) for key in keys])
    return torch.from_numpy(rows).to(seeds.device)
