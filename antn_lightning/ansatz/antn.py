"""The ANTN as an amplitude: its network under the site order, sign rule and free spin flip."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.base import SMALL_SITES, Amplitude, Pass
from antn_lightning.amplitudes.parts import Context
from antn_lightning.ansatz.heads import Site
from antn_lightning.ansatz.network import Network
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import MPS
from antn_lightning.physics.configurations import distinct
from antn_lightning.physics.space import Space

# Fewer configurations than this share too little to pay for a walk site by site, unless the
# network is so large that their plain pass would hold more bytes than this.
_TREE_ROWS, _TREE_BYTES = 768, 1e8
_ROUNDING = 1e-4  # by which tensors may miss the canonical form


class ANTN(Amplitude):
    """A normalised amplitude that is sampled exactly.

    Attributes:
        flip_sign: If not 0, the network keeps its first spin up, and a configuration that starts
            down takes the amplitude of its mirror image, times this sign.
    """

    kind, is_normalised, is_layered = "antn", True, True
    order: Tensor
    steps: Tensor
    sublattice: Tensor

    def __init__(self, network: Network, sublattice: np.ndarray | None = None) -> None:
        super().__init__()
        self.network, self.n_sites, self.is_real = network, network.n_sites, network.parts == 1
        self.flip_sign, self._has_sign_rule = int(network.first_up), sublattice is not None
        order = np.array(network.order)
        signs = np.zeros(self.n_sites) if sublattice is None else sublattice[order]
        tables = {"order": order, "steps": np.argsort(order), "sublattice": signs.astype(np.int8)}
        for name, array in tables.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def settings(self) -> dict[str, Any]:
        return {"flip_sign": self.flip_sign}

    @classmethod
    def from_settings(cls, context: Context, /, **settings: Any) -> "ANTN":
        assert context.antn is not None
        antn = context.antn()
        antn.set_flip_sign(settings["flip_sign"])
        return antn

    def set_flip_sign(self, sign: int) -> None:
        self.flip_sign, self.network.first_up = sign, bool(sign)

    def set_mps(self, tensors: MPS) -> None:
        """Start from this physical state, given in sampling order, whatever the sign rule."""
        self.network.set_mps(self._signed(tensors))

    def mps_part(self) -> MPS:
        """Return the tensors that the network corrects, as `set_mps` takes them."""
        sites = zip(self.network.sites, self.space.step_dims, strict=True)
        return self._signed([s.get_tensor()[:, :dim] for s, dim in sites if isinstance(s, Site)])

    def as_mps(self) -> ChargedMPS | None:
        network, named = self.network, self.network.named_parameters()
        is_corrected = any(w.any() for name, w in named if ".head." in name or "shared." in name)
        if network.first_up or network.mask is not None or is_corrected:
            return None
        tensors = self.mps_part()
        rows = [tensor.reshape(len(tensor), -1) for tensor in tensors]
        if any(np.abs(m @ m.conj().T - np.eye(len(m))).max() > _ROUNDING for m in rows):
            return None  # the network normalises each site, so other tensors mean another state
        return ChargedMPS.uncharged(tensors, network.order)

    @property
    def space(self) -> Space:
        return self.network.space

    def rows_in(self, n_bytes: float | None = None) -> int:
        return self.network.rows_in(n_bytes)

    def forward(self, x: Tensor) -> Tensor:
        return self._through(self.network, x)

    def log_psi_tree(self, x: Tensor) -> Tensor:
        """Return the same, evaluating each distinct prefix once."""
        return self._through(self._tree, x)

    def fastest_pass(self, n_rows: int) -> Pass:
        if self.n_sites > SMALL_SITES or n_rows <= min(_TREE_ROWS, self.rows_in(_TREE_BYTES)):
            return self, self.micro_batch
        whole_tree_fits = math.prod(self.dims) <= self.micro_batch * self.n_sites
        is_bounded = whole_tree_fits or not torch.is_grad_enabled()  # the tree then splits itself
        return self.log_psi_tree, n_rows if is_bounded else 4 * self.micro_batch

    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        (x, x_signs), (y, y_signs) = self._inputs(x), self._inputs(y)
        of_x, of_y = self.network.log_psi_near(x, parent, y, self.micro_batch, self.may_round)
        return self._output(of_x, x_signs), self._output(of_y, y_signs)

    @torch.no_grad()
    def sample(self, uniform: Tensor) -> Tensor:
        x = self.network.sample(uniform[:, :-1], self.micro_batch)[:, self.steps]
        return x ^ (uniform[:, -1:] < 0.5).to(x.dtype) if self.flip_sign else x

    def _tree(self, x: Tensor) -> Tensor:
        x, place = distinct(x)
        return self.network.log_psi_tree(x, self.micro_batch)[place]

    def _through(self, evaluate: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        x, signs = self._inputs(x)
        return self._output(evaluate(x), signs)

    def _inputs(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the network sees, and 1 for each row whose amplitude changes its sign."""
        columns = x.to(torch.int8).T.contiguous()[self.order]
        signs = self.order.new_zeros(len(x))
        if self.flip_sign:
            signs += columns[0] * (self.flip_sign < 0)
            columns = columns ^ columns[:1]
        if self._has_sign_rule:
            signs += (columns * self.sublattice[:, None]).sum(0)
        return columns.T.contiguous(), signs % 2

    def _output(self, log_psi: Tensor, signs: Tensor) -> Tensor:
        log_abs = log_psi.real - math.log(2) / 2 if self.flip_sign else log_psi.real
        return torch.complex(log_abs, log_psi.imag + math.pi * signs.to(log_abs.dtype))

    def _signed(self, tensors: MPS) -> MPS:
        pairs = zip(tensors, self.sublattice.tolist(), strict=True)
        return [
            tensor * (1 - 2 * on) ** np.arange(tensor.shape[1])[:, None] for tensor, on in pairs
        ]

    def _any_weight(self) -> Tensor:
        return next(self.network.sites.parameters())
