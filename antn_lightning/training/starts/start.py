"""Giving a wavefunction its first MPS and its symmetry sector, once."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch

from antn_lightning.ansatz.antn import ANTN
from antn_lightning.ansatz.settings import Ansatz, symmetric
from antn_lightning.errors import InputError
from antn_lightning.estimators.sectors import eigenvalue_labels
from antn_lightning.mps.dense import MPS, load_mps, padded, product_mps, random_mps, truncate
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Space
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Stream, generator
from antn_lightning.training.trainer import ranks
from antn_lightning.wavefunction import Wavefunction

Summary = dict[str, Any]  # entries of result.json


class Fit(NamedTuple):
    """A start, and what the symmetry must do beyond its settings for it."""

    mps: MPS
    averages_flip: bool = False
    projects: bool = False


class StartFinder:
    """What only the problem can say about the start. It runs on the first rank alone."""

    def __init__(self, ansatz: Ansatz, lattice: Lattice) -> None:
        self.ansatz, self.lattice = ansatz, lattice

    def references(self) -> Summary:
        """Return what the result can be compared with."""
        return {}

    def mps(self) -> tuple[MPS, Summary]:
        """Return the first MPS in sampling order, and what is known about it."""
        raise InputError("this objective has no start of its own. Set ansatz.start to product.")

    def fitted(self, mps: MPS, eigenvalues: list[complex]) -> Fit:
        """Return how to symmetrise this start without making it worse."""
        return Fit(mps)

    def sector(self, saved: Wavefunction | None) -> list[complex]:
        """Return the eigenvalue of each of the symmetry's generators, and last the flip's.

        `saved` is a trained state that is about to be measured under this symmetry.
        """
        return [value or 1 for value in self.ansatz.symmetry.wanted(self.lattice)]


class Start:
    """How far the preparation has come, and what it has found.

    Attributes:
        summary: The reference, the start's energy and the sector, for result.json.
        has_mps: Whether the MPS has been set, by whatever means.
    """

    def __init__(self, ansatz: Ansatz, lattice: Lattice, seed: int) -> None:
        self._ansatz, self._lattice, self._seed = ansatz, lattice, seed
        self.summary: Summary = {}
        self.has_mps = self._has_sector = self._needs_noise = False
        self._saved: Wavefunction | None = None

    @property
    def is_adopted(self) -> bool:
        """Whether the weights are those of a finished run, which has used its own test samples."""
        return self._saved is not None

    def keep_mps(self) -> None:
        """Leave the MPS as it is now."""
        self.has_mps = True

    def adopt(self, saved: Wavefunction) -> None:
        """Leave the MPS as it is now, and let this state tell the sector."""
        self.has_mps, self._saved = True, saved

    @property
    def is_done(self) -> bool:
        return self.has_mps and self._has_sector

    def finish(self) -> None:
        """Leave the state as it is now."""
        self.has_mps = self._has_sector = True

    def apply(self, antn: ANTN, finder: StartFinder) -> Wavefunction:
        """Do on all ranks what is still to be done, and return the state in its sector."""
        tensors, eigenvalues, self.summary = ranks.on_first_rank(lambda: self._find(antn, finder))
        saved: Any = self._saved
        averages, projects = saved is not None and not saved.core.flip_sign, False
        if tensors is not None and eigenvalues and self._ansatz.start in ("dmrg", "file"):
            fit = partial(finder.fitted, tensors, eigenvalues)
            tensors, averages, projects = ranks.on_first_rank(fit)
        if tensors is not None:
            # A product start is uniform in the network's basis, so the sign rule gives it signs.
            (antn.network if self._ansatz.start == "product" else antn).set_mps(tensors)
        if eigenvalues:
            self.summary["sector"] = eigenvalue_labels(eigenvalues)
            log.info(f"symmetry sector: [{', '.join(self.summary['sector'])}]")
        symmetry, averaged_sign = self._ansatz.symmetry, 0
        generators = symmetry.generators(self._lattice, with_flip=symmetry.average_flip)
        if antn.flip_sign:
            antn.set_flip_sign(round(eigenvalues[-1].real))
        if averages and antn.flip_sign:
            log.info("the spin flip is averaged over: the free one would raise the energy.")
            averaged_sign = antn.flip_sign
            antn.set_flip_sign(0)
        if projects:
            log.warning(
                "averaging probabilities over the group would raise the start's energy, so the "
                "state is projected, as with symmetry.project. Its log_psi is not normalised."
            )
        self._needs_noise, projects = tensors is not None, projects or symmetry.project
        return symmetric(antn, generators, eigenvalues[: len(generators)], projects, averaged_sign)

    @torch.no_grad()
    def add_noise(self, psi: Wavefunction) -> None:
        """Perturb a fresh MPS, just before its first step."""
        if not self._needs_noise:
            return
        if self._ansatz.backbone == "none" and self._ansatz.bond_dim > 1:
            log.warning(
                "with backbone = none, training leaves the canonical form, and the state is then "
                "richer than an MPS of this bond. For an MPS baseline use dmrg, or max_steps = 0."
            )
        self._needs_noise, rng = False, generator(self._seed, Stream.START, 1)
        for name, parameter in psi.named_parameters():
            if name.endswith("mps.weight"):
                noise = torch.from_numpy(rng.standard_normal(parameter.shape)).to(parameter)
                parameter.add_(self._ansatz.start_noise * noise / math.sqrt(len(parameter)))

    def state_dict(self) -> dict[str, Any]:
        return {"needs_noise": self._needs_noise, "summary": self.summary}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._needs_noise, self.summary = state["needs_noise"], dict(state["summary"])
        self.finish()

    def _find(self, antn: ANTN, finder: StartFinder) -> tuple[MPS | None, list[complex], Summary]:
        tensors = None if self.has_mps else self._given_mps(antn.space)
        summary = finder.references()
        if tensors is None and not self.has_mps:
            tensors, more = finder.mps()
            summary |= more
        is_trivial = self._ansatz.symmetry.is_trivial
        return tensors, [] if is_trivial else finder.sector(self._saved), summary

    def _given_mps(self, space: Space) -> MPS | None:
        """Return the tensors for start = file, random, product or none; otherwise None."""
        ansatz, n, dims = self._ansatz, space.n_sites, space.step_dims
        bond_dim = ansatz.bond_dim
        if ansatz.start == "random":
            rng = generator(self._seed, Stream.START)
            return padded(random_mps(dims, bond_dim, rng, ansatz.real), bond_dim)
        if ansatz.start in ("product", "none"):
            tensors = padded(product_mps(dims), bond_dim)
            return tensors if ansatz.start == "product" else [0 * tensor for tensor in tensors]
        if (path := ansatz.start_path) is None:
            return None
        tensors, saved_order = load_mps(path, dims)
        if len(tensors) != n:
            raise InputError(
                f"start_path = {path} has {len(tensors)} sites, and the problem has {n}."
            )
        if list(saved_order) != space.order:
            raise InputError(
                f"the tensors in {path} are not in the order {ansatz.order}. "
                "Set ansatz.order to the one that the file was made with."
            )
        return padded(truncate(tensors, bond_dim), bond_dim)
