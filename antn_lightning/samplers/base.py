"""What a sampler offers, and the two that let the amplitude draw."""

from typing import cast

import torch
from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.parts import Part
from antn_lightning.amplitudes.product import Product
from antn_lightning.samplers.streams import Draw


class Sampler(Part):
    """Draws independent samples of an amplitude, which it does not hold itself.

    Attributes:
        bound: A weight that its samples rarely or never exceed, or None if they have no weights.
        follows_envelope: Whether its samples follow the amplitude's envelope, and not |psi|^2.
    """

    bound: float | None = None
    follows_envelope = True

    def n_uniforms(self, psi: Amplitude) -> int:
        """Return how many uniform numbers one sample takes."""
        return psi.n_sites + 2

    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        """Turn each row of (batch, n_uniforms) numbers in [0, 1) into a sample."""
        raise NotImplementedError

    def reweighted(self, psi: Amplitude, drawn: Draw) -> Draw:
        """Return its samples with the weights that make them follow |psi|^2."""
        if psi.bound is None or not self.follows_envelope:
            return drawn
        logs = psi.logs(drawn.x)
        ratios = (2 * logs.psi.real - logs.envelope).exp().double()
        return Draw(drawn.x, ratios if drawn.weights is None else ratios * drawn.weights)

    def for_rejection(self) -> "Sampler":
        """Return a sampler of the same density whose weights are as even as it can make them."""
        return self


class Direct(Sampler):
    """Exact samples of an amplitude that can draw them, moved to a random point of their orbit."""

    kind = "direct"

    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        return Draw(psi.random_image(psi.core.sample(uniform[:, :-1]), uniform[:, -1]))


class FromPrior(Sampler):
    """Exact samples of a `Product`'s prior, weighted by its factor, which must be of order 1."""

    kind, bound = "from_prior", 8.0

    @torch.no_grad()
    def draw(self, psi: Amplitude, uniform: Tensor) -> Draw:
        product = cast(Product, psi.core)
        x = product.prior.sample(uniform[:, :-1])
        weights = (2 * product.factor.log_psi(x).real.double()).exp()
        return Draw(psi.random_image(x, uniform[:, -1]), weights)
