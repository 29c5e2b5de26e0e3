"""The MPS under which shots are most likely, at the bond that held-out shots support."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from antn_lightning.ansatz.settings import Ansatz
from antn_lightning.estimators.shots import ShotSet, in_pieces, mps_log_chances
from antn_lightning.mps.dense import MPS, bond_dims, overlap, padded, random_mps, right_canonical
from antn_lightning.physics.lattice import Lattice
from antn_lightning.progress import log, progress_bar
from antn_lightning.samplers.streams import Stream, generator
from antn_lightning.training.starts.start import StartFinder, Summary

_BATCH, _MOST_BATCH = 512, 4096
_RATE, _CUTS, _CUT = 0.1, 3, 0.35  # Adam's first rate times the root of the bond, and its falls
_STEPS, _MOST_CHECKS = 50, 200  # between two looks at the held-out shots, and for one bond
_NOISE = 0.1  # that opens the new states of a larger bond
_MISSES = 2  # doublings of the bond that gain nothing, after which none is tried


class Fitted(NamedTuple):
    """A right-canonical MPS, and the log chance of each held-out row."""

    mps: MPS
    log_chances: Tensor
    wants_more: bool = False  # the largest bond still gained

    @property
    def bond_dim(self) -> int:
        return max(map(len, self.mps))


class LikelihoodFinder(StartFinder):
    """Doubles the bond, from a random state, for as long as the held-out shots get likelier."""

    def __init__(
        self,
        ansatz: Ansatz,
        lattice: Lattice,
        order: Sequence[int],
        training: ShotSet,
        held_out: ShotSet,
        seed: int,
    ) -> None:
        super().__init__(ansatz, lattice)
        self.order, self.real, self.seed = order, ansatz.real, seed
        self.training, self.held_out = training, held_out

    def mps(self) -> tuple[MPS, Summary]:
        """Fit twice. That escapes a bad start, and shows whether the shots fix the state."""
        rng, bond_dim = generator(self.seed, Stream.START), self.ansatz.bond_dim
        first = self._fit(bond_dim, rng)
        second = self._fit(first.bond_dim, rng)
        best = second if self._gain(second.log_chances, first.log_chances)[0] > 0 else first
        mean = float(self.held_out.counts @ best.log_chances) / self.held_out.n_shots
        log.info(f"MPS of bond {best.bond_dim}: held-out log likelihood {mean:.4f}")
        return padded(best.mps, bond_dim), {
            "start_log_likelihood": mean,
            "start_bond_dim": best.bond_dim,
            "agreement": abs(overlap(first.mps, second.mps)) ** 2,
            "warnings": [
                f"The shots got likelier up to the largest bond, {bond_dim}. Raise ansatz.bond_dim."
            ]
            * first.wants_more,
        }

    def _fit(self, bond_dim: int, rng: np.random.Generator) -> Fitted:
        n = len(self.order)
        most = max(bond_dims(n, bond_dim))
        bond, misses = min(2, most), 0
        best = last = self._at_bond(random_mps(n, bond, rng, self.real), rng)
        while bond < most and misses < _MISSES:
            bond = min(2 * bond, most)
            last = self._at_bond(self._opened(last.mps, bond, rng), rng)
            gain, error = self._gain(last.log_chances, best.log_chances)
            best, misses = last if gain > 0 else best, 0 if gain > error else misses + 1
            if bond == most < 2 ** (n // 2) and gain > 3 * error:
                return best._replace(wants_more=True)
        return best

    def _gain(self, after: Tensor, before: Tensor) -> tuple[float, float]:
        """Return the mean rise of the held-out log chances, and its error."""
        shares, rise = self.held_out.counts / self.held_out.n_shots, after - before
        mean = shares @ rise
        return float(mean), math.sqrt(shares @ (rise - mean).square() / self.held_out.n_shots)

    def _opened(self, mps: MPS, bond: int, rng: np.random.Generator) -> MPS:
        pairs = zip(padded(mps, bond), random_mps(len(mps), bond, rng, self.real), strict=True)
        return right_canonical([tensor + _NOISE * noise for tensor, noise in pairs])

    @torch.enable_grad()
    def _at_bond(self, mps: MPS, rng: np.random.Generator) -> Fitted:
        """Run Adam. Whenever the held-out shots stop gaining, slow down and take larger batches."""
        device, bond = self.training.device, max(map(len, mps))
        entries = np.concatenate([tensor.ravel() for tensor in mps])
        pairs = np.stack([entries.real, 0 * entries.real if self.real else entries.imag], 1)
        weights = torch.tensor(pairs, dtype=torch.float32, device=device, requires_grad=True)

        def tensors(weights: Tensor) -> list[Tensor]:
            parts = torch.view_as_complex(weights).split([tensor.size for tensor in mps])
            return [part.view(tensor.shape) for part, tensor in zip(parts, mps, strict=True)]

        def held_out(weights: Tensor) -> Tensor:
            return in_pieces(tensors(weights), self.order, self.held_out.rows)

        adam = torch.optim.Adam([weights], _RATE / math.sqrt(2 * bond), (0.9, 0.99))
        best, chances, cuts = weights.detach().clone(), held_out(weights), 0
        with progress_bar(f"MPS of bond {bond}", None, "step") as bar:
            for _ in range(_MOST_CHECKS):
                mean = torch.zeros_like(best)
                for _ in range(_STEPS):
                    rows, shares = self._batch(min(_BATCH << cuts, _MOST_BATCH), rng)
                    adam.zero_grad()
                    (-shares @ mps_log_chances(tensors(weights), self.order, rows)).backward()
                    assert weights.grad is not None
                    weights.grad[:, 1] *= not self.real
                    weights.grad.nan_to_num_(0, 0, 0)
                    adam.step()
                    mean += weights.detach() / _STEPS
                    bar.update()
                gain, error = self._gain(found := held_out(mean), chances)
                if gain > 0:
                    best, chances = mean, found
                if not gain > error:
                    if (cuts := cuts + 1) > _CUTS:
                        break
                    adam.param_groups[0]["lr"] *= _CUT
        arrays = [tensor.cpu().numpy().astype(complex) for tensor in tensors(best)]
        return Fitted(right_canonical([a.real if self.real else a for a in arrays]), chances)

    def _batch(self, size: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        shots = self.training
        if len(shots) <= size:
            return shots.rows, (shots.counts / shots.n_shots).float()
        uniform = torch.from_numpy(rng.random((size, 1))).to(shots.device)
        return shots.draw(uniform).x, uniform.new_full((size,), 1 / size, dtype=torch.float32)
