"""Independent weighted samples of any amplitude, from candidates that a `Guide` proposes.

With p the square of its core and q the guide, a row draws M candidates from q and keeps one, x,
with a chance in proportion to w = p / q. Given the sum S of the others' w, its density is

    Q(x) = M p(x) / (p(x) / q(x) + S).

The row yields a random image y of x under the lattice's symmetries. Its weight is |psi(y)|^2 over
the mean of Q at x and at M - 1 further random images of y. That is multiple importance sampling,
so it is unbiased for any guide, if the images keep the zeros of p and psi vanishes on them. A poor
guide widens the error bar.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.parts import Context
from antn_lightning.physics.configurations import flipped
from antn_lightning.physics.groups import Group
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.physics.stencil import Stencil
from antn_lightning.progress import tracked
from antn_lightning.samplers.base import Sampler
from antn_lightning.samplers.guide import Guide
from antn_lightning.samplers.streams import Draw, seeded_numbers

FEWEST_CANDIDATES, MOST_CANDIDATES = 4, 32
_SPINS_AT_ONCE = 2**21


class Candidates(NamedTuple):
    """Samples with their log weights; and all candidates, with their log p and log q."""

    x: Tensor
    log_weights: Tensor
    candidates: Tensor
    log_p: Tensor
    log_q: Tensor


class Guided(Sampler):
    """Its guide learns while the amplitude trains.

    Args:
        space: The amplitude's. Only its charge counts.
        is_flip_symmetric: Whether |psi| should change little when all spins flip.
        is_uniform: Whether it should under the lattice's translations.
        isometries: Generate the point symmetries under which it should.
        n_candidates: M, which is also the number of images.

    Attributes:
        log_norm: About log <psi|psi>, so that the weights have a mean near 1.
    """

    kind, bound, follows_envelope = "guided", 8.0, False
    translations: Tensor
    isometries: Tensor
    log_norm: Tensor

    def __init__(
        self,
        lattice: Lattice,
        space: Space,
        is_flip_symmetric: bool = False,
        is_uniform: bool = False,
        isometries: Sequence[list[int]] = (),
        n_candidates: int = FEWEST_CANDIDATES,
    ) -> None:
        super().__init__()
        stencil, self.n_candidates = Stencil(lattice, is_uniform), n_candidates
        self.guide = Guide(stencil, space, is_flip_symmetric)
        self._settings: dict[str, Any] = {
            "charge": space.charge,
            "modulus": space.conserved.value,
        } | {
            "is_flip_symmetric": is_flip_symmetric,
            "is_uniform": is_uniform,
            "isometries": list(isometries),
        }
        self._settings |= {"dims": space.dims} if space.n_values > 2 else {}
        point = Group(lattice.n_sites, [(p, False) for p in isometries]).permutations
        for name, table in {"translations": stencil.translations, "isometries": point}.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)
        self.register_buffer("log_norm", torch.zeros(()))

    def settings(self) -> dict[str, Any]:
        return self._settings | {"n_candidates": self.n_candidates}

    @classmethod
    def from_settings(cls, context: Context, /, **settings: Any) -> "Guided":
        conserved, sites = Conserved(settings.pop("modulus")), range(context.lattice.n_sites)
        space = Space.of_charge(
            conserved, settings.pop("charge"), sites, settings.pop("dims", None)
        )
        return cls(context.lattice, space, **settings)

    def n_uniforms(self, psi: Amplitude) -> int:
        """One, which seeds all that a row needs."""
        return 1

    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        drawn = self.candidates(psi, uniform)
        return Draw(drawn.x, (drawn.log_weights - self.log_norm).exp())

    def for_rejection(self) -> "Guided":
        steadier = copy.copy(self)
        steadier.n_candidates *= 2
        return steadier

    @torch.no_grad()
    def candidates(self, psi: Amplitude, uniform: Tensor) -> Candidates:
        """Return a sample for each of (batch, 1) numbers, and what went into it."""
        if len(uniform) == 0:
            x, logs = uniform.new_empty(0, psi.n_sites, dtype=torch.int8), uniform.new_empty(0)
            return Candidates(x, logs, x, logs, logs)
        parts = uniform.split(max(1, _SPINS_AT_ONCE // (self.n_candidates * psi.n_sites)))
        kernel = self.guide.kernel()
        drawn = [self._draw(psi, part, kernel) for part in tracked(parts)]
        return Candidates(*map(torch.cat, zip(*drawn, strict=True)))

    def images(self, x: Tensor, uniform: Tensor, inverse: bool = False) -> Tensor:
        """Return a random image of each row, from (batch, 3) numbers."""
        move, turn = (
            table[(column * len(table)).long()]
            for table, column in zip((self.translations, self.isometries), uniform.T, strict=False)
        )
        sites = move.gather(1, turn)
        x = torch.empty_like(x).scatter_(1, sites, x) if inverse else x.gather(1, sites)
        return flipped(
            x, uniform[:, 2:] < 0.5 * self.guide.is_flip_symmetric, self.guide.space.dims
        )

    def _draw(self, psi: Amplitude, uniform: Tensor, kernel: Tensor) -> Candidates:
        count, m, n = len(uniform), self.n_candidates, psi.n_sites
        numbers = seeded_numbers(uniform[:, 0], m * (n + 4)).view(count, m, n + 4)
        candidates, log_q = self.guide.sample(numbers[..., :n].flatten(0, 1), kernel)
        log_p = 2 * psi.core.log_psi(candidates).real.double()
        log_w = (log_p - log_q).view(count, m)
        kept = (log_w - (-numbers[..., n].log()).log()).argmax(1, keepdim=True)  # Gumbel's trick
        log_others = log_w.scatter(1, kept, -math.inf).logsumexp(1, keepdim=True)
        place = kept[:, 0] + m * torch.arange(count, device=uniform.device)
        y = self.images(candidates[place], numbers[:, 0, n + 1 :], inverse=True)
        more = self.images(y.repeat_interleave(m - 1, 0), numbers[:, 1:, n + 1 :].flatten(0, 1))
        more_p, more_q = 2 * psi.core.log_psi(more).real.double(), self.guide(more, kernel)
        p, q = (
            torch.cat([own[place, None], others.view(count, m - 1)], 1)
            for own, others in ((log_p, more_p), (log_q, more_q))
        )
        log_density = (p - torch.logaddexp(p - q, log_others)).masked_fill(p.isneginf(), -math.inf)
        log_weights = 2 * psi.log_psi(y).real - log_density.logsumexp(1)
        log_weights.masked_fill_(p[:, 0].isneginf(), -math.inf)  # no candidate had an amplitude
        return Candidates(y, log_weights, candidates, log_p, log_q)
