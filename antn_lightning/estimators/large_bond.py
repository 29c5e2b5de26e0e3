"""The wavefunction on a frozen MPS in charge blocks: projected, and perhaps corrected by a step."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.lanczos_step import MOST_WEIGHT, LanczosStep
from antn_lightning.ansatz.rejection import sample_by_rejection
from antn_lightning.ansatz.wavefunction import LEAST_KEPT, Logs, Wavefunction
from antn_lightning.estimators import stepped
from antn_lightning.estimators.local_values import amplitude_ratio
from antn_lightning.estimators.sampling import draw, uniforms
from antn_lightning.estimators.statistics import Estimate, Moments, controlled, shifted
from antn_lightning.physics.configurations import distinct
from antn_lightning.physics.groups import Group
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.units import centred

Generator = tuple[list[int], bool]  # a site permutation, and whether all spins flip too


class LargeBondState(Wavefunction):
    """P psi, with P the projector on a symmetry sector; if `is_stepped`, after a `LanczosStep`.

    Averages take samples of q(x) = mean_g |psi(g x)|^2, weighted by `importance`. Only `sample`
    rejects.

    Attributes:
        scaled: The Hamiltonian of the step, less its constant and in units of `unit`.
        plain_energy: The exact energy of the unprojected MPS, if it is known. Its sampled value
            shares most of the noise of the state's, which can then be subtracted.
    """

    def __init__(
        self,
        network: BlockedMPS,
        generators: Sequence[Generator] = (),
        hamiltonian: Operator | None = None,
        step: LanczosStep | None = None,
        is_stepped: bool = False,
        plain_energy: float | None = None,
    ) -> None:
        group = Group(network.n_sites, generators)
        super().__init__(network, group, None, project=True)  # type: ignore[arg-type]
        self.blocked_settings, self.generators = network.settings(), list(generators)
        self.step, self.is_stepped = step or LanczosStep().to(network.dtype), is_stepped
        self.hamiltonian = hamiltonian = hamiltonian or Operator(self.n_sites, [])
        self.constant, self.unit = hamiltonian.trace_mean, hamiltonian.site_strength or 1.0
        self.scaled, self.plain_energy = centred(hamiltonian) * (1 / self.unit), plain_energy

    def settings(self) -> dict[str, Any]:
        """Return the primitives from which `from_settings` makes a state of this shape."""
        own = {"generators": self.generators, "is_stepped": self.is_stepped}
        return self.blocked_settings | own | {"plain_energy": self.plain_energy}

    @classmethod
    def from_settings(
        cls, settings: dict[str, Any], hamiltonian: Operator, step: LanczosStep | None = None
    ) -> "LargeBondState":
        sizes = [dict(bond) for bond in settings["sizes"]]
        network = BlockedMPS(sizes, settings["modulus"], settings["is_complex"], settings["order"])
        generators, is_stepped = settings["generators"], settings["is_stepped"]
        return cls(network, generators, hamiltonian, step, is_stepped, settings.get("plain_energy"))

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

    def logs_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Logs, Logs]:
        if not self.is_stepped:
            return self.near(x, parent, y)[:2]
        log_phi, log_density = self._stepped_logs(torch.cat([x, y]))
        return (log_phi[: len(x)], log_density[: len(x)]), (
            log_phi[len(x) :],
            log_density[len(x) :],
        )

    @torch.no_grad()
    def near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Logs, Logs, Tensor]:
        """Return log P psi and log q, of x and of its neighbours y, and their `stepped.Near`
        overlaps."""
        images = self._near_images(x, parent, y)
        at_x, at_y = (log_psi.view_as(turns) for log_psi, turns in images)
        of_x, of_y = (
            (self._combine(*pair), (2 * logs.real).logsumexp(0) - math.log(self.n_images))
            for pair, logs in zip(images, (at_x, at_y), strict=True)
        )
        density = of_x[1].nan_to_num(nan=torch.nan, neginf=torch.inf)
        inverse = torch.complex(density - at_x.real, at_x.imag)  # log q(x) / psi(g x)*
        return of_x, of_y, amplitude_ratio(at_y, inverse[:, parent]).mean(0)

    def draw_edges(self, key: tuple[int, ...], rows: range) -> stepped.Edges:
        """Return these rows of the key's samples of q, each with its picked neighbours."""
        x = draw(self.proposal, key, rows)
        picks = torch.from_numpy(uniforms((*key, 0), rows, stepped.PICKS)).to(self.device)
        return stepped.draw_edges(self.near, self.scaled, x, picks)

    @torch.no_grad()
    def add_energies(self, moments: Moments, edges: stepped.Edges, with_step: bool = True) -> None:
        """Add each sample's term, of three columns, as `controlled` wants them."""
        delta = None if with_step else torch.zeros_like(edges.ends.psi)
        top, bottom = stepped.energy_terms(self.step, edges, delta)
        bottom = bottom.clamp_min(1e-30)
        energies = self.unit * (top / bottom + self.step.energy)
        noise = torch.zeros_like(energies)
        if self.plain_energy is not None:
            known = self.plain_energy - self.constant
            noise = (self.unit * edges.at_ends(edges.ends.plain) - known) / bottom
        columns = torch.stack([energies, noise, energies - noise], 1)
        moments.update(columns, bottom, torch.ones_like(bottom))

    def energy(self, moments: Moments) -> Estimate:
        """Return the energy from `add_energies`. Such terms do not give its variance."""
        return shifted(controlled(moments, self.dtype), self.constant)

    def _stepped_logs(self, x: Tensor) -> Logs:
        x, place = distinct(x.to(torch.int8))
        log_phi, log_density = stepped.stepped_logs(self.step, self.near, self.scaled, x)
        return log_phi[place], log_density[place]
