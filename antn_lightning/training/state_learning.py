"""State learning: minimise -log F, where F = |<target|psi>|^2."""

import dataclasses
import os
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.configurations import distinct
from antn_lightning.ansatz.masks import Mask
from antn_lightning.ansatz.settings import Ansatz, mps_wavefunction
from antn_lightning.ansatz.wavefunction import Wavefunction
from antn_lightning.errors import InputError
from antn_lightning.estimators import sectors
from antn_lightning.estimators.local_values import amplitude_ratio
from antn_lightning.estimators.observables import Observables, overlap_squared
from antn_lightning.estimators.sampling import Stream, draw, pieces, share
from antn_lightning.estimators.statistics import Moments
from antn_lightning.estimators.survey import SAMPLES_AT_ONCE
from antn_lightning.estimators.targets import SparseTarget
from antn_lightning.limits import require_choice
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.mps import padded
from antn_lightning.physics.targets import MPSState, Target
from antn_lightning.progress import tracked
from antn_lightning.training import ranks
from antn_lightning.training.conservation import require_mask_fits
from antn_lightning.training.objective import Objective, Residuals, resolve_seed
from antn_lightning.training.optimizer import Optimizer

# Up to this size an MPS target is written out, so that the final fidelity is exact.
_DENSE_SITES = 20


class StateLearning(Objective):
    """Learn a given quantum state.

    Args:
        target: The state.
        ansatz: The wavefunction.
        optimizer: How the weights move.
        estimator: exact sums over the target's support. target and model draw data.batch_size
            samples from that state. auto is exact, but target for an MPS of over 20 sites.
        observables: What the final measurement adds to the fidelity.
        mask: A constraint of your own, in place of total_sz and the parity checks.
        seed: Fixes a random target, the weights and all samples. By default that of
            seed_everything.
    """

    columns = ("fidelity", "infidelity", "n_samples")

    def __init__(
        self,
        target: Target,
        ansatz: Ansatz = Ansatz(backbone="transformer"),
        optimizer: Optimizer = Optimizer(),
        estimator: Literal["auto", "exact", "target", "model"] = "auto",
        observables: Observables = Observables(correlations=False),
        mask: Mask | None = None,
        seed: int | None = None,
    ) -> None:
        require_choice("estimator", estimator, ("auto", "exact", "target", "model"))
        _refuse_what_needs_a_hamiltonian(ansatz, optimizer, observables)
        if ansatz.symmetry.project:
            raise InputError(
                "state learning needs a normalised state. Set symmetry.project to false."
            )
        if optimizer.name == "sr" and estimator not in ("auto", "model"):
            raise InputError(
                "the natural gradient needs samples from the model. Set estimator to model."
            )
        seed = resolve_seed(seed)
        state = target.build(seed)
        lattice = Lattice(target.shape or state.n_sites)
        observables.check(lattice)
        total_sz = None if ansatz.total_sz == "auto" else ansatz.total_sz
        ansatz = dataclasses.replace(ansatz, total_sz=total_sz, start=ansatz.start or "target")
        super().__init__(lattice, ansatz, optimizer, None, mask, seed)
        require_mask_fits(self.psi, ansatz, lattice, None)
        self.target, self.state, self.observables = target, state, observables
        phi: SparseTarget | Wavefunction
        if isinstance(state, MPSState) and state.n_sites > _DENSE_SITES and estimator != "exact":
            phi = mps_wavefunction(state.mps, state.order)
        else:
            phi = SparseTarget(state.to_sparse() if isinstance(state, MPSState) else state)
        if estimator == "auto":
            estimator = "exact" if isinstance(phi, SparseTarget) else "target"
            estimator = "model" if optimizer.name == "sr" else estimator
        self.estimator, self.fingerprint = estimator, state.fingerprint
        self._phi = (phi,)  # in a tuple, to stay in float64 and out of the checkpoint
        self.overlap = Moments()

    @property
    def phi(self) -> SparseTarget | Wavefunction:
        """The target, on this module's device."""
        (phi,) = self._phi
        return phi if phi.device == self.psi.device else phi.to(self.psi.device)

    def problem(self) -> dict[str, Any]:
        target = dataclasses.asdict(self.target)
        del target["path"]  # the content decides, so the file may move
        content = self.fingerprint if self.target.kind == "file" else f"seed {self.seed}"
        return {"objective": "state", "target": target, "target_content": content}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        path = self.target.path
        checkpoint["antn"]["target_path"] = path and os.path.abspath(path)

    def make_start(self) -> list[np.ndarray]:
        order, bond_dim = np.array(self.psi.network.order), self.ansatz.bond_dim
        return padded(self.state.to_mps(bond_dim, order), bond_dim)

    def find_facts(self) -> None:
        if self.psi.network.mask is not None:
            x = draw(self.phi, (Stream.SECTOR,), range(1024))
            if not self.psi.network.allows(x[:, self.psi.network.order]).all():
                raise InputError(
                    "the target has configurations that the mask forbids. Set total_sz to null "
                    "and remove any parity checks."
                )

    def find_sector(self) -> list[complex]:
        symmetry, phi = self.ansatz.symmetry, self.phi
        group = symmetry.build_group(self.lattice, with_flip=True)
        if isinstance(phi, SparseTarget):
            amplitudes = torch.polar(phi.log_abs.exp(), phi.phase).cpu().numpy()
            found = sectors.exact_sectors(phi.index.cpu().numpy(), amplitudes, group)
        else:
            found = sectors.sampled_sectors(phi, group)
        wanted = symmetry.wanted(self.lattice)
        best = max((s for s in found if s.matches(wanted)), key=lambda s: s.weight, default=None)
        if best is None or best.weight < 0.9:
            raise InputError(
                "the target lacks this symmetry, or lies in another sector of it. "
                "Use auto for the character and the spin flip, or drop the symmetry."
            )
        return best.eigenvalues

    def _sample(self, key: tuple[int, ...], rows: range) -> Tensor:
        if key[1] != Stream.TRAIN:
            return draw(self.psi, key, range(0) if isinstance(self.phi, SparseTarget) else rows)
        sampler = self.psi if self.estimator == "model" else self.phi
        return draw(sampler, key, range(0) if self.estimator == "exact" else rows)

    def _ratios(self, x: Tensor, of_model: bool) -> Tensor:
        """Return target / psi for samples of the model, and psi / target for the target's."""
        if len(x) == 0:
            return x.new_zeros(0, dtype=torch.complex128)
        logs = self.psi.log_psi(x), self.phi.log_psi(x)
        return amplitude_ratio(*(logs[::-1] if of_model else logs))

    @torch.no_grad()
    def _exact_terms(self) -> tuple[Tensor, Tensor]:
        """Return this rank's share of the support, and conj(target) psi on it."""
        phi = self.phi
        assert isinstance(phi, SparseTarget)
        own = share(len(phi), ranks.rank(), ranks.count())
        x, amplitudes = phi.support(range(0))
        configurations, terms = [x], [amplitudes]
        for rows in tracked(list(pieces(own, SAMPLES_AT_ONCE))):
            x, amplitudes = phi.support(rows)
            log_psi = self.psi.log_psi(x)
            configurations.append(x)
            terms.append(amplitudes.conj() * amplitude_ratio(log_psi, torch.zeros_like(log_psi)))
        return torch.cat(configurations), torch.cat(terms)

    def residuals(self, batch: Tensor) -> Residuals:
        of_model = self.estimator == "model"
        with self.guard.phase("overlap"):
            if self.estimator == "exact":
                x, terms = self.guard(self._exact_terms)
                counts = terms.real.new_ones(len(x))
            else:
                x, place = distinct(batch)
                counts, terms = (
                    place.bincount().double(),
                    self.guard(lambda: self._ratios(x, of_model)),
                )
        total = ranks.total(counts.sum())
        mean = ranks.total((counts * terms).sum()) / total
        fidelity = float((mean * total if self.estimator == "exact" else mean).abs().square())
        values = 1 - terms / mean if of_model else -(terms / mean).conj()
        figures = {"fidelity": fidelity, "infidelity": 1 - fidelity, "n_samples": int(total)}
        return Residuals(x, counts / total, values, figures)

    def on_test_epoch_start(self) -> None:
        self.overlap.reset()

    def test_step(self, batch: Tensor) -> None:
        with self.guard.phase("overlap"):
            self.overlap.update(self.guard(lambda: self._ratios(batch, of_model=True)))

    def on_test_epoch_end(self) -> None:
        if isinstance(self.phi, SparseTarget):
            with self.guard.phase("overlap"):
                overlap = ranks.total(self.guard(self._exact_terms)[1].sum())
            figures = {"fidelity": min(float(overlap.abs().square()), 1.0), "fidelity_error": 0.0}
        else:
            found = overlap_squared(self.overlap)
            figures = {"fidelity": found.mean, "fidelity_error": found.error}
        self.result = self.describe() | figures
        self.log_dict(figures, batch_size=1)
        with self.guard.phase("observables"):
            survey = self.survey(self.test_stream, Stream.OBSERVABLES)
            self.result["observables"] = self.observables.measure(
                self.psi, self.lattice, None, survey, self.test_size
            )


def _refuse_what_needs_a_hamiltonian(
    ansatz: Ansatz, optimizer: Optimizer, observables: Observables
) -> None:
    for used, name, instead in (
        (ansatz.start == "dmrg", "start = dmrg", "Use target or random"),
        (ansatz.marshall, "the Marshall sign rule", "Use target.give_signs"),
        (observables.lanczos_samples, "a Lanczos step", "Set lanczos_samples to 0"),
        (optimizer.bfloat16, "optimizer.bfloat16", "Set it to false"),
    ):
        if used:
            raise InputError(f"{name} needs a Hamiltonian. {instead} for state learning.")
