"""The state in the physical basis: the network under its site order, sign rule and symmetries."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from antn_lightning.ansatz.network import Network
from antn_lightning.ansatz.rejection import sample_by_rejection
from antn_lightning.physics.configurations import distinct
from antn_lightning.physics.groups import Group
from antn_lightning.progress import tracked

# Up to this size, connected configurations repeat so often that one prefix tree over all of
# them beats resuming each from its own sample.
TREE_SITES = 24
# Fewer configurations than this share too little to pay for a walk site by site, unless the
# network is so large that their plain pass would hold more bytes than this.
_TREE_ROWS, _TREE_BYTES = 768, 1e8
# Below this share of its largest term, a symmetrised sum counts as cancelled.
_CANCELLED = 1e-4
_IMAGE_BYTES = 2**26
# A projection must keep this share of what it would keep of a random state.
LEAST_KEPT = 0.01

# log psi, and the log of the density q that samples are drawn from, on the scale of |psi|^2.
Logs = tuple[Tensor, Tensor]


class Wavefunction(nn.Module):
    """A state that is sampled exactly, and normalised unless it is projected.

    With a group, |psi(x)|^2 is the mean of |network(g x)|^2 and the phase is that of
    sum_g chi(g)* network(g x). If the network keeps its first spin up, a configuration that
    starts down takes the amplitude of its mirror image, times the sign of the sector.

    With `project`, psi(x) is the mean of chi(g)* network(g x). Its square is at most the mean of
    the squares, so samples of that are kept or rejected. Its squared norm is the share kept.

    Once it has its start, only its weights change. `without_group`, `in_bfloat16` and
    `in_micro_batches` return views: other wavefunctions on the same weights.
    """

    order: Tensor
    steps: Tensor
    permutations: Tensor
    flips: Tensor
    sublattice: Tensor
    character: Tensor
    flip_is_odd: Tensor
    has_weighted_samples = False  # If so, averages take `weighted_sample`, which is cheaper.

    def __init__(
        self, network: Network, group: Group, sublattice: np.ndarray | None, project: bool = False
    ) -> None:
        super().__init__()
        self.project, self._bfloat16 = project, False
        self._micro_batch: int | None = None
        self.network, self.n_sites, self.n_images = network, network.n_sites, len(group)
        self.has_sign_rule = sublattice is not None
        order = np.array(network.order)
        signs = np.zeros(self.n_sites) if sublattice is None else sublattice[order]
        for name, array in {
            "order": order,
            "steps": np.argsort(order),
            "permutations": group.permutations.astype(np.int64),
            "flips": group.flips.astype(np.int8),
            "sublattice": signs.astype(np.int8),
        }.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)
        # chi(g) = exp(2 pi i character[g] / |G|), in whole numbers that no cast can round.
        self.register_buffer("character", self.order.new_zeros(len(group)))
        self.register_buffer("flip_is_odd", self.order.new_zeros(()))
        self.register_load_state_dict_pre_hook(Wavefunction.follow_choices_of)

    @property
    def device(self) -> torch.device:
        return self.order.device

    @property
    def dtype(self) -> torch.dtype:
        return self.network.dtype

    @property
    def is_normalised(self) -> bool:
        return not self.project or self.n_images == 1

    @property
    def n_uniforms(self) -> int:
        """How many uniform numbers one sample takes."""
        return self.n_sites + (2 if self.is_normalised else 4)

    @property
    def micro_batch(self) -> int:
        """How many configurations, images included, a backward pass may hold."""
        return self._micro_batch or self.network.rows_in()

    @property
    def rows_at_once(self) -> int:
        """How many configurations to give `forward` at once."""
        return max(1, self.micro_batch // self.n_images)

    @property
    def is_real(self) -> bool:
        """Whether the phase is 0 or pi everywhere, and so has no gradient."""
        return self.network.parts == 1 and not (2 * self.character % self.n_images).any()

    def without_group(self) -> Self:
        """Return the view that keeps only the group's first element, the identity."""
        return self._view(n_images=1)

    def in_bfloat16(self) -> Self:
        """Return the view whose `log_psi_near` runs the PixelCNN in bfloat16."""
        return self._view(_bfloat16=True)

    def in_micro_batches(self, size: int | None) -> Self:
        """Return the view with this `micro_batch`. None fits it to the device."""
        return self._view(_micro_batch=size)

    def _view(self, **changes: Any) -> Self:
        view = copy.copy(self)
        vars(view).update(changes)
        return view

    def set_sector(self, character: np.ndarray, flip_is_odd: bool) -> None:
        """Choose chi(g) for each element of the group, and the sign under the spin flip."""
        turns = np.rint(np.angle(character) / (2 * np.pi) * len(character)).astype(np.int64)
        self.character.copy_(torch.from_numpy(turns))
        self.flip_is_odd.fill_(flip_is_odd)

    def average_flip(self) -> None:
        """Give up the free spin flip, and make it part of the group. The sector stays as it is."""
        n, self.network = self.n_images, copy.copy(self.network)  # the weights are shared
        self.network.first_up, self.n_images = False, 2 * n
        self.permutations = self.permutations.repeat(2, 1)
        self.flips = torch.cat([self.flips, 1 - self.flips])
        self.character = torch.cat([2 * self.character, 2 * self.character + n * self.flip_is_odd])
        self.flip_is_odd = torch.zeros_like(self.flip_is_odd)

    def start_projecting(self) -> None:
        """Project on the sector, although the settings did not ask for it."""
        self.project = True
        self.register_buffer("has_come_to_project", self.order.new_ones(()))

    def follow_choices_of(self, weights: Mapping[str, Tensor], prefix: str = "", *_: Any) -> None:
        """Average over the flip, or project, if the start of these weights made their state."""
        if (
            self.network.first_up
            and len(weights.get(f"{prefix}character", ())) == 2 * self.n_images
        ):
            self.average_flip()
        if f"{prefix}has_come_to_project" in weights:
            self.start_projecting()

    def set_mps(self, tensors: list[np.ndarray]) -> None:
        """Start from this physical state, given in sampling order, whatever the sign rule."""
        signs = [np.array([1, 1 - 2 * on])[:, None] for on in self.sublattice.tolist()]
        self.network.set_mps([tensor * sign for tensor, sign in zip(tensors, signs, strict=True)])

    def forward(self, x: Tensor) -> Tensor:
        """Return log psi of (batch, sites) configurations by the plain, differentiable pass."""
        images, turns = self._images(x)
        return self._combine(self.network(images), turns)

    def log_psi_tree(self, x: Tensor) -> Tensor:
        """Return the same, evaluating each distinct prefix once."""
        if self.n_images == 1:
            return self._tree(x)
        x, place = distinct(x)
        return torch.cat([self._tree(part) for part in tracked(x.split(self._tree_rows))])[place]

    @property
    def _tree_rows(self) -> int:
        return max(1, _IMAGE_BYTES // (8 * self.n_images * self.n_sites))

    def _tree(self, x: Tensor) -> Tensor:
        images, turns = self._images(x)
        return self._combine(self._network_tree(images), turns)

    def _network_tree(self, images: Tensor) -> Tensor:
        images, place = distinct(images)
        return self.network.log_psi_tree(images, self.micro_batch)[place]

    def fastest_pass(self, n_rows: int) -> tuple[Callable[[Tensor], Tensor], int]:
        """Return the faster differentiable pass for this many distinct, sorted configurations,
        and how many of them to give it at once."""
        fewest = min(_TREE_ROWS, self.network.rows_in(_TREE_BYTES))
        if self.n_sites <= TREE_SITES and n_rows * self.n_images > fewest:
            whole_tree_fits = 2**self.n_sites <= self.micro_batch * self.n_sites
            return self.log_psi_tree, n_rows if whole_tree_fits else 4 * self.rows_at_once
        return self, self.rows_at_once

    @torch.no_grad()
    def log_psi(self, x: Tensor) -> Tensor:
        """Return log psi of any number of configurations, in bounded memory."""
        evaluate, at_once = self.fastest_pass(len(x))
        if evaluate is not self:
            return evaluate(x)  # without gradients, the tree bounds its own memory
        return torch.cat([self(part) for part in tracked(x.split(at_once))])

    @torch.no_grad()
    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return log psi of x and of y, where y[k] differs from x[parent[k]] in a few spins."""
        if self.n_sites <= TREE_SITES:
            both = self.log_psi_tree(torch.cat([x, y]))
            return both[: len(x)], both[len(x) :]
        of_x, of_y = self._near_images(x, parent, y)
        return self._combine(*of_x), self._combine(*of_y)

    def logs_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Logs, Logs]:
        """As `log_psi_near`, with log q beside each log psi."""
        of_x, of_y = self.log_psi_near(x, parent, y)
        return (of_x, 2 * of_x.real), (of_y, 2 * of_y.real)

    def _near_images(self, x: Tensor, parent: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the network's log psi and the half turns, for the images of x and of y."""
        (x_images, x_turns), (y_images, y_turns) = self._images(x), self._images(y)
        offsets = len(x) * torch.arange(self.n_images, device=x.device)
        parents = (offsets[:, None] + parent).flatten()
        of_x, of_y = self.network.log_psi_near(
            x_images, parents, y_images, self.micro_batch, self._bfloat16
        )
        return [(of_x, x_turns), (of_y, y_turns)]

    @torch.no_grad()
    def sample(self, uniform: Tensor) -> Tensor:
        """Turn (batch, n_uniforms) numbers in [0, 1) into exact samples, (batch, sites) int8."""
        if len(uniform) == 0:
            return self.flips.new_empty(0, self.n_sites)
        if self.is_normalised:
            return self._propose(uniform)
        least = LEAST_KEPT / self.n_images
        return sample_by_rejection(self._propose, self._acceptance, uniform, least)

    def weighted_sample(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Return independent samples, and the weights that make them follow |psi|^2."""
        return self.sample(uniform), uniform.new_ones(len(uniform))

    def _acceptance(self, x: Tensor) -> Tensor:
        """Return the squared mean of the images' amplitudes over the mean of their squares."""
        x, place = distinct(x)
        is_plain = self.fastest_pass(len(x))[0] is self
        chances = []
        for part in tracked(x.split(self.rows_at_once if is_plain else self._tree_rows)):
            images, turns = self._images(part)
            log_psi = self.network(images) if is_plain else self._network_tree(images)
            log_squares = 2 * log_psi.real.view_as(turns) - self.network.first_up * math.log(2)
            log_mean = log_squares.logsumexp(0) - math.log(self.n_images)
            chances.append((2 * self._combine(log_psi, turns).real - log_mean).exp())
        return torch.cat(chances)[place]

    def _propose(self, uniform: Tensor) -> Tensor:
        x = self.network.sample(uniform[:, :-2], self.micro_batch)[:, self.steps]
        if self.network.first_up:
            x ^= (uniform[:, -2:-1] < 0.5).to(x.dtype)
        if self.n_images > 1:
            g = (uniform[:, -1] * self.n_images).long().clamp_max(self.n_images - 1)
            x = x.gather(1, self.permutations[g]) ^ self.flips[g, None]
        return x

    def _images(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the network's inputs, (group x batch, sites), and the half turns of each phase."""
        x = x.to(torch.int8)
        columns = self.permutations[: self.n_images, self.order].flatten()
        images = x.T.contiguous()[columns].view(self.n_images, self.n_sites, len(x))
        images ^= self.flips[: self.n_images, None, None]
        turns = self.character.new_zeros(self.n_images, len(x))
        if self.network.first_up:
            turns += images[:, 0] * self.flip_is_odd
            images = images ^ images[:, :1]
        if self.has_sign_rule:
            turns += (images * self.sublattice[:, None]).sum(1)
        return images.transpose(1, 2).reshape(-1, self.n_sites), turns % 2

    def _combine(self, log_psi: Tensor, turns: Tensor) -> Tensor:
        log_abs, phase = log_psi.real.view_as(turns), log_psi.imag.view_as(turns)
        phase = phase + math.pi * turns.to(phase.dtype)
        if self.network.first_up:
            log_abs = log_abs - math.log(2) / 2
        if self.n_images == 1:
            return torch.complex(log_abs[0], phase[0])
        phase = phase - 2 * math.pi / self.n_images * self.character[:, None].to(phase.dtype)
        forbidden = log_abs.isneginf().all(0)
        log_abs = log_abs.masked_fill(forbidden, 0)
        largest = log_abs.detach().amax(0)
        size = (log_abs - largest).exp()
        real, imag = (size * phase.cos()).sum(0), (size * phase.sin()).sum(0)
        # Where the sum cancels its phase would be rounding noise, so the network's own is kept.
        least = torch.finfo(real.dtype).eps if self.project else _CANCELLED
        square = real.square() + imag.square()
        cancelled = square < least**2
        summed = torch.atan2(imag, real.masked_fill(cancelled, 1))
        if self.project:
            log_abs = largest + square.clamp_min(least**2).log() / 2 - math.log(self.n_images)
        else:
            log_abs = largest + size.square().mean(0).log() / 2
        return torch.complex(
            log_abs.masked_fill(forbidden, -math.inf), torch.where(cancelled, phase[0], summed)
        )
