"""The product of two amplitudes, such as a physical prior and a network that corrects it."""

from typing import Any

from torch import Tensor

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.physics.space import Space


class Product(Amplitude):
    """prior(x) factor(x). Each keeps its own fast update."""

    kind = "product"

    def __init__(self, prior: Amplitude, factor: Amplitude) -> None:
        super().__init__()
        if prior.n_sites != factor.n_sites:
            raise ValueError(f"the factors have {prior.n_sites} and {factor.n_sites} sites.")
        self.prior, self.factor, self.n_sites = prior, factor, prior.n_sites
        self.is_real = prior.is_real and factor.is_real
        self.n_images = max(prior.n_images, factor.n_images)

    def settings(self) -> dict[str, Any]:
        return {"prior": self.prior, "factor": self.factor}

    def forward(self, x: Tensor) -> Tensor:
        return self.prior(x) + self.factor(x)

    def log_psi(self, x: Tensor) -> Tensor:
        return self.prior.log_psi(x) + self.factor.log_psi(x)

    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        of_x, of_y = self.prior.log_psi_near(x, parent, y)
        more_x, more_y = self.factor.log_psi_near(x, parent, y)
        return of_x + more_x, of_y + more_y

    @property
    def space(self) -> Space:
        return self.prior.space

    def rows_in(self, n_bytes: float | None = None) -> int:
        first, second = self.prior.rows_in(n_bytes), self.factor.rows_in(n_bytes)
        return max(1, first * second // (first + second))
