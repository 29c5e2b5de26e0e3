"""The wavefunction on a frozen MPS in charge blocks: projected, and perhaps corrected by a step."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.configurations import distinct
from antn_lightning.ansatz.lanczos_step import MOST_WEIGHT, LanczosStep
from antn_lightning.ansatz.rejection import sample_by_rejection
from antn_lightning.ansatz.wavefunction import LEAST_KEPT, Wavefunction
from antn_lightning.estimators import stepped
from antn_lightning.estimators.sampling import draw, uniforms
from antn_lightning.estimators.statistics import Estimate, Moments
from antn_lightning.physics.groups import Group
from antn_lightning.physics.operator import Operator

Generator = tuple[list[int], bool]  # a site permutation, and whether all spins flip too


class LargeBondState(Wavefunction):
    """P psi, with P the projector on a symmetry sector; if `is_stepped`, after a `LanczosStep`.

    Averages take samples of q(x) = mean_g |psi(g x)|^2, weighted by `importance`. Only `sample`
    rejects.

    Attributes:
        scaled: The Hamiltonian of the step, less its constant and in units of `unit`.
    """

    def __init__(
        self,
        network: BlockedMPS,
        generators: Sequence[Generator] = (),
        hamiltonian: Operator | None = None,
        step: LanczosStep | None = None,
        is_stepped: bool = False,
    ) -> None:
        group = Group(network.n_sites, generators)
        super().__init__(network, group, None, project=True)  # type: ignore[arg-type]
        self.blocked_settings, self.generators = network.settings(), list(generators)
        self.step, self.is_stepped = step or LanczosStep().to(network.dtype), is_stepped
        self.hamiltonian = hamiltonian = hamiltonian or Operator(self.n_sites, [])
        self.constant, self.unit = hamiltonian.trace_mean, hamiltonian.site_strength or 1.0
        self.scaled = (hamiltonian - Operator(self.n_sites, [(self.constant, "")])) * (
            1 / self.unit
        )

    def settings(self) -> dict[str, Any]:
        """Return the primitives from which `from_settings` makes a state of this shape."""
        own = {"generators": self.generators, "is_stepped": self.is_stepped}
        return self.blocked_settings | own

    @classmethod
    def from_settings(
        cls, settings: dict[str, Any], hamiltonian: Operator, step: LanczosStep | None = None
    ) -> "LargeBondState":
        sizes = [dict(bond) for bond in settings["sizes"]]
        network = BlockedMPS(sizes, settings["modulus"], settings["is_complex"], settings["order"])
        return cls(network, settings["generators"], hamiltonian, step, settings["is_stepped"])

    def without_step(self) -> "LargeBondState":
        """Return the view that is only projected."""
        return self._view(is_stepped=False)

    @property
    def proposal(self) -> "LargeBondState":
        """The view whose samples follow q."""
        return self._view(is_stepped=False, project=False)

    @property
    def is_normalised(self) -> bool:
        return super().is_normalised and not self.is_stepped

    @torch.no_grad()
    def importance(self, x: Tensor) -> Tensor:
        """Return |amplitude|^2 / q for samples of q."""
        if len(x) == 0 or self.is_normalised:
            return x.new_ones(len(x), dtype=torch.float64)
        if not self.is_stepped:
            return self._acceptance(x).double()
        log_phi, log_density = self._stepped_logs(x)
        return (2 * log_phi.real - log_density).exp()

    def forward(self, x: Tensor) -> Tensor:
        if not self.is_stepped:
            return super().forward(x)
        return self._stepped_logs(x)[0].to(self.dtype.to_complex())

    def log_psi_tree(self, x: Tensor) -> Tensor:
        return self(x) if self.is_stepped else super().log_psi_tree(x)

    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if not self.is_stepped:
            return super().log_psi_near(x, parent, y)
        both = self(torch.cat([x, y]))
        return both[: len(x)], both[len(x) :]

    def sample(self, uniform: Tensor) -> Tensor:
        if not self.is_stepped or len(uniform) == 0:
            return super().sample(uniform)
        least = LEAST_KEPT / self.n_images / MOST_WEIGHT
        return sample_by_rejection(
            self._propose, lambda x: self.importance(x) / MOST_WEIGHT, uniform, least
        )

    @torch.no_grad()
    def near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[stepped.Logs, stepped.Logs]:
        """Return log P psi and log q, of x and of its neighbours y."""
        of_x, of_y = (
            (
                self._combine(log_psi, turns),
                (2 * log_psi.real.view_as(turns)).logsumexp(0) - math.log(self.n_images),
            )
            for log_psi, turns in self._near_images(x, parent, y)
        )
        return of_x, of_y

    def draw_edges(self, key: tuple[int, ...], rows: range) -> stepped.Edges:
        """Return these rows of the key's samples of q, each with its picked neighbours."""
        x = draw(self.proposal, key, rows)
        picks = torch.from_numpy(uniforms((*key, 0), rows, stepped.PICKS)).to(self.device)
        return stepped.draw_edges(self.near, self.scaled, x, picks)

    @torch.no_grad()
    def add_energies(self, moments: Moments, edges: stepped.Edges, with_step: bool = True) -> None:
        """Add each sample's term, so that the weighted mean is the energy less `constant`."""
        delta = None if with_step else torch.zeros_like(edges.ends.psi)
        top, bottom = stepped.energy_terms(self.step, edges, delta)
        bottom = bottom.clamp_min(1e-30)
        energies = self.unit * (top / bottom + self.step.energy)
        moments.update(energies, bottom, torch.ones_like(bottom))

    def energy(self, moments: Moments) -> Estimate:
        """Return the energy from `add_energies`. Such terms do not give its variance."""
        found = moments.estimate(self.dtype)
        return Estimate(found.mean + self.constant, found.error, math.nan, found.n_samples)

    def _stepped_logs(self, x: Tensor) -> stepped.Logs:
        x, place = distinct(x.to(torch.int8))
        log_phi, log_density = stepped.stepped_logs(self.step, self.near, self.scaled, x)
        return log_phi[place], log_density[place]
