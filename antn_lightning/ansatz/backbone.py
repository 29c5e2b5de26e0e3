"""What the wavefunction asks of an autoregressive network."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from antn_lightning.ansatz.cache import Cache


class Backbone(nn.Module, ABC):
    """Causal features: those of site i depend on the spins before i alone.

    Spins arrive as a (sites, batch) tensor of m / S: +1 for up and -1 for down. For the natural
    gradient, keep every parameter in an `nn.Linear` that `forward` applies to a tensor of shape
    (..., batch, channels).

    Attributes:
        width: The number of features of a site.
        floats_per_site: About how many numbers a backward pass keeps for one site of one sample.
        has_whole_inputs: Whether every spin is 1/2 or 1, and so arrives as -1, 0 or 1.
    """

    width: int
    floats_per_site: int
    has_whole_inputs = True

    def floats_to_resume(self, n_sites: int) -> int:
        """Return about the most numbers that `advance` holds at once for one sample of a branch."""
        return n_sites * self.floats_per_site // 2

    def of_all_prefixes(self) -> Tensor | None:
        """Return (2^sites, width) in the rows of `ancestors.py`, if that beats walking a tree."""
        return None

    @abstractmethod
    def forward(self, spins: Tensor) -> Tensor:
        """Return the features of all sites, (sites, batch, width), in the plainest way."""

    @abstractmethod
    def advance(self, cache: Cache, spins: Tensor, start: int, stop: int) -> Tensor:
        """Return forward(spins)[start:stop], given the cache of the sites before `start`.

        Only spins[:stop - 1] are meaningful. The result must be differentiable.
        """
