"""From a Hamiltonian and a budget to a projected DMRG state, and a plan for the time left."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from antn_lightning.ansatz.blocked import BlockedMPS
from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.errors import InputError
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.sampling import Stream, draw
from antn_lightning.estimators.sectors import eigenvalue_labels
from antn_lightning.estimators.stepped import PICKS
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dmrg import DMRGResult, dmrg
from antn_lightning.physics.automorphisms import automorphisms
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import site_order
from antn_lightning.physics.orders import candidate_orders, narrowest_order
from antn_lightning.physics.space import Space
from antn_lightning.progress import log, shown
from antn_lightning.training.auto import symmetry
from antn_lightning.training.auto.budget import Budget
from antn_lightning.training.auto.subgroups import overlaps_under, shortlist
from antn_lightning.training.trainer import ranks

# Of the time that DMRG leaves. The measurement gets the rest.
_SYMMETRY_SHARE, POOL_SHARE = 0.1, 0.25
LARGEST_BOND, MOST_ELEMENTS = 2048, 16
_FAST_FALL = 0.01  # of the energy, for the last doubling of the bond
# The samples that the measurement must afford: without the network, and with it.
LEAST_SAMPLES, _LEAST_STEPPED_SAMPLES = 2000, 300
_LEAST_NETWORK_SECONDS = 15.0
_EXPECTED_IMAGES = 12  # that the choice of a group looks at
_OVERLAP_SHARE = 0.2  # of the time for that choice
_FEWEST_PROBES, _MOST_PROBES = 32, 4096


@dataclass(frozen=True)
class Plan:
    """What was chosen. It goes into result.json.

    Attributes:
        kept: The weight of the DMRG state in the symmetry sector.
        sample_seconds: The time of one sample on one rank, without the network.
    """

    order: list[int]
    bond_dim: int
    charge: str
    dmrg_seconds: float
    dmrg_converged: bool
    group_size: int
    generators: list[dict[str, Any]]
    sector: list[str]
    kept: float
    network: bool
    sample_seconds: float

    def __str__(self) -> str:
        dmrg = f"DMRG reached bond {self.bond_dim} with {self.charge} in {self.dmrg_seconds:.0f} s"
        projection = (
            f"project on {self.group_size} symmetries, sector [{', '.join(self.sector)}], which "
            f"keeps {self.kept:.1%}"
            if self.group_size > 1
            else "no projection"
        )
        network = "train a neural Lanczos step" if self.network else "no network"
        return f"{dmrg}{', converged' * self.dmrg_converged}; {projection}; {network}; measure"


@dataclass(frozen=True)
class Planner:
    """Its work runs on the first rank alone."""

    hamiltonian: Hamiltonian
    ansatz: Ansatz
    space: Space
    seed: int
    budget: Budget

    @property
    def has_penalty(self) -> bool:
        """Whether DMRG's energy includes a penalty for parity checks."""
        return any(len(sites) < self.space.n_sites for sites, _ in self.space.checks)

    @property
    def allows_race(self) -> bool:
        """Whether the model suits a lattice network, and nothing set by hand asks for an MPS."""
        return (
            self.ansatz.backbone != "none"
            and self.ansatz.bond_dim >= LARGEST_BOND
            and self.ansatz.symmetry.group in ("auto", "none", "translation")
            and not self.ansatz.symmetry.has_flip
            and not self.has_penalty
            and self.hamiltonian.lattice.geometry != "graph"
        )

    @cached_property
    def order(self) -> list[int]:
        orders = candidate_orders(self.hamiltonian.lattice, self.hamiltonian.operator)
        if self.ansatz.order != "auto":
            orders = [site_order(self.hamiltonian.lattice.grid, self.ansatz.order)]
        return narrowest_order(self.hamiltonian.operator, orders).tolist()

    def probe(self, seconds: float, save_to: Path) -> DMRGResult:
        """Run the first seconds of DMRG, from which `run_dmrg` can go on."""
        return self.sweep(self.order, self.ansatz.bond_dim, seconds=seconds, save_to=save_to)

    def run_dmrg(self, save_to: Path) -> DMRGResult:
        log.info(
            f"budget {self.budget.seconds:.0f} s: up to {self.budget.dmrg_seconds:.0f} s of DMRG, "
            "then the symmetry, the network and the measurement"
        )
        return self.dmrg(self.order, save_to)

    def dmrg(self, order: Sequence[int], save_to: Path) -> DMRGResult:
        seconds = self.budget.dmrg_seconds
        return self.sweep(order, self.ansatz.bond_dim, seconds=seconds, save_to=save_to)

    def sweep(self, order: Sequence[int], max_bond: int, **options: Any) -> DMRGResult:
        space = self.space.reordered(order)
        return dmrg(self.hamiltonian.operator, space, max_bond, seed=self.seed, **options)

    def allowed(
        self,
        mps: ChargedMPS,
        images: symmetry.Images,
        chosen: symmetry.Projection,
        by_hand: symmetry.Projection,
    ) -> symmetry.Projection:
        """Return the projection that gains most, or another if the problem rules that one out."""
        return chosen

    def sector_warnings(self, found: DMRGResult, where: str = "") -> list[str]:
        sentence = (
            "DMRG had too little time to tell which sector of Sz or parity is lowest. Set "
            f"ansatz.total_sz if you know it, or give a longer budget{where}."
        )
        return [] if found.sector_is_settled else [sentence]

    def warnings(self, found: DMRGResult) -> list[str]:
        """Return what DMRG had too little time for."""
        sentences, fall = self.sector_warnings(found), found.last_fall
        size = abs(found.energy - self.hamiltonian.operator.trace_mean)
        if fall > _FAST_FALL * size and not found.converged:
            sentences.append(
                f"The energy is still falling fast: DMRG gained {fall / size:.1%} from doubling "
                "its bond. Give a longer budget, which continues this run."
            )
        return sentences

    def choose(
        self, found: DMRGResult, like: LargeBondState, may_train: bool
    ) -> tuple[symmetry.Projection, Plan]:
        """Time a sample on the device of `like`, and choose what that affords."""
        network = BlockedMPS.from_mps(found.mps, like.dtype)
        plain = LargeBondState(network, (), self.hamiltonian.operator).to(like.device)
        left = max(self.budget.left, 0.1 * self.budget.seconds)
        deadline, n_probes = time.monotonic() + 2 * _SYMMETRY_SHARE * left, _FEWEST_PROBES
        with shown("choosing the symmetry"):
            while True:  # small batches are slow, so time the one that is used
                began = time.monotonic()
                x = draw(plain, (self.seed, Stream.SECTOR), range(n_probes))
                images = symmetry.Images(plain, found.energy, x)
                seconds = (time.monotonic() - began) / n_probes
                affordable = min(
                    int(_SYMMETRY_SHARE * left / seconds / _EXPECTED_IMAGES), _MOST_PROBES
                )
                if affordable < 2 * n_probes:
                    break
                n_probes = affordable
            self._require_checks_hold(x)
            samples = (1 - _SYMMETRY_SHARE - POOL_SHARE) * left / seconds * ranks.count()
            chosen = by_hand = symmetry.asked_for(
                images, self.ansatz.symmetry.set_by_hand(), self.hamiltonian.lattice
            )
            if self.ansatz.symmetry.group == "auto" and not found.is_exact:
                most = min(MOST_ELEMENTS, samples / LEAST_SAMPLES)
                chosen = self._grown(found.mps, images, by_hand, most, deadline)
            chosen = self.allowed(found.mps, images, chosen, by_hand)
        affords_network = samples / chosen.n_elements / (1 + PICKS) > _LEAST_STEPPED_SAMPLES
        has_time = affords_network and left > _LEAST_NETWORK_SECONDS
        return chosen, Plan(
            order=found.mps.order.tolist(),
            bond_dim=found.bond,
            charge=charge_label(found.mps),
            dmrg_seconds=found.seconds,
            dmrg_converged=found.converged,
            group_size=chosen.n_elements,
            generators=[{"sites": sites, "flip": flip} for sites, flip in chosen.generators],
            sector=eigenvalue_labels(chosen.eigenvalues),
            kept=chosen.kept,
            network=may_train and has_time and not found.is_exact,
            sample_seconds=seconds * chosen.n_elements,
        )

    def _grown(
        self,
        mps: ChargedMPS,
        images: symmetry.Images,
        by_hand: symmetry.Projection,
        most: float,
        deadline: float,
    ) -> symmetry.Projection:
        """Add the Hamiltonian's own symmetries that gain, up to a group of `most` elements."""
        if most < 2 * by_hand.n_elements:
            return by_hand
        constrained = self.space.penalised(self.hamiltonian.operator)
        generators = automorphisms(constrained, mps.space.flip_keeps_charge)
        soon = deadline - (1 - _OVERLAP_SHARE) * (deadline - time.monotonic())
        overlaps = overlaps_under(images.plain, images.x, generators, _before(soon))
        groups = shortlist(overlaps, by_hand.generators, mps.n_sites, int(most), _before(deadline))
        return symmetry.best_of(images, by_hand, groups, _before(deadline))

    def _require_checks_hold(self, x: torch.Tensor) -> None:
        for sites, parity in self.space.checks:
            if (x[:, sites].sum(1) % 2 != parity).any():
                raise InputError(
                    f"DMRG did not find a state that obeys the parity check on {sites}. Give a "
                    "longer budget, or use a config without one, whose mask enforces the check."
                )


def _before(deadline: float) -> Callable[[], bool]:
    return lambda: time.monotonic() < deadline


def charge_label(mps: ChargedMPS) -> str:
    labels = {0: f"Sz = {mps.n_sites / 2 - mps.charge:g}", 1: "no charge"}
    return labels.get(mps.conserved.value, f"{'odd' if mps.charge else 'even'} parity")
