"""The settings of the wavefunction, and the module that they describe."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np
from torch import nn

from antn_lightning.amplitudes import stepped
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.amplitudes.projected import Projected, Symmetrised
from antn_lightning.ansatz.antn import ANTN
from antn_lightning.ansatz.backbone import Backbone
from antn_lightning.ansatz.heads import CONSTRUCTIONS, SharedHead, Site
from antn_lightning.ansatz.network import Network
from antn_lightning.ansatz.pixelcnn import PixelCNN
from antn_lightning.ansatz.symmetry import Symmetry
from antn_lightning.ansatz.transformer import Transformer
from antn_lightning.ansatz.window import Window
from antn_lightning.errors import InputError
from antn_lightning.limits import (
    MAX_BOND_DIM,
    require_choice,
    require_count,
    require_memory,
    require_number,
)
from antn_lightning.mps.dense import bond_dims, dims_of, padded, right_canonical
from antn_lightning.physics.groups import Generator
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice, checked_permutation, site_order
from antn_lightning.physics.orders import best_order
from antn_lightning.physics.space import Conserved, Mask, Space
from antn_lightning.samplers.base import Direct
from antn_lightning.samplers.rejection import Rejection
from antn_lightning.wavefunction import Wavefunction

_PAPER_DILATIONS = (1, 2, 1, 4, 1, 2, 1)
_SMALL = ("transformer", "window", "lanczos")  # by default 2 layers of 32 channels
# A parameter in float32, its gradient, Adam's two moments, and the copies in a checkpoint.
_BYTES_PER_PARAMETER = 32

Start = Literal["dmrg", "target", "file", "random", "product", "none"]


@dataclass(frozen=True)
class Ansatz:
    """The wavefunction. The defaults are the paper's elementwise network.

    Args:
        backbone: pixelcnn, transformer, window, or none: a plain MPS until it is trained. With a
            budget, lanczos or none. With shots, also auto.
        construction: How the network corrects the MPS: elementwise, blockwise, scaled or shared.
        bond_dim: The largest bond dimension. 1 gives a plain autoregressive network.
        n_layers: Layers of the backbone. By default 7 for the PixelCNN and 2 for the others.
        width: Hidden channels. By default 48 for the PixelCNN and 32 for the others.
        dilations: One for each PixelCNN layer. By default 1, 2, 1, 4, 1, 2, 1, and 1 from there on.
        n_heads: Attention heads of the transformer.
        weight_init: variance_preserving, or torch for PyTorch's default as in the paper.
        head_bias: zero, so that the untrained state is its MPS, or random.
        order: The order in which sites are sampled: row_major as in the paper, snake, or a list
            of the sites. auto searches for the one whose cuts cross the least coupling.
        start: The first MPS: dmrg, target (truncated from the state to learn), file, random,
            product (all configurations equal), or none (zeros, for use with a random head_bias).
            By default dmrg for a Hamiltonian and target for a state.
        start_path: An .npz file of MPS tensors, for start = file.
        dmrg_tries: Keep the best of this many DMRG runs.
        start_noise: Complex noise added to the MPS before the first step. Without it a real start
            stays real, and an amplitude that is exactly zero gets no gradient.
        total_sz: The sector of the U(1) mask, or null for no mask. auto takes the lowest sector
            if that is sure to hold a ground state, and otherwise no mask.
        even_parity: Sets of sites that each hold an even number of down spins.
        odd_parity: Sets of sites that each hold an odd number of down spins.
        marshall: Build the Marshall sign rule into the network's basis.
        symmetry: Site permutations and the spin flip.
        real: Keep the tensors real, which makes their part of a step four times cheaper. For
            a real Hamiltonian or target. Signs then change only by passing through zero.
        radius: How far the window backbone sees, in rows and columns.
        prior: With a budget, what to start from: mps, pairs for a projected pair product, or none
            for the lattice network alone. auto chooses by a short race.
        total_spin: With a budget, the total spin S of a Heisenberg model's state. It has Sz = S.
    """

    backbone: str = "pixelcnn"
    construction: str = "elementwise"
    bond_dim: int = 8
    n_layers: int | None = None
    width: int | None = None
    dilations: list[int] | None = None
    n_heads: int = 16
    weight_init: Literal["variance_preserving", "torch"] = "variance_preserving"
    head_bias: Literal["zero", "random"] = "zero"
    order: Literal["row_major", "snake", "auto"] | list[int] = "row_major"
    start: Start | None = None
    start_path: str | None = None
    dmrg_tries: int = 1
    start_noise: float = 1e-3
    total_sz: float | Literal["auto"] | None = "auto"
    even_parity: list[list[int]] = field(default_factory=list)
    odd_parity: list[list[int]] = field(default_factory=list)
    marshall: bool = False
    symmetry: Symmetry = Symmetry()
    real: bool = False
    radius: float = 4.2
    # Files of format 2 are found by a digest of the repr.
    prior: Literal["auto", "mps", "pairs", "none"] = field(default="auto", repr=False)
    total_spin: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        require_choice("backbone", self.backbone, (*BACKBONES, "lanczos", "auto", "none"))
        require_choice("prior", self.prior, ("auto", "mps", "pairs", "none"))
        require_choice("construction", self.construction, tuple(CONSTRUCTIONS))
        require_choice("weight_init", self.weight_init, ("variance_preserving", "torch"))
        require_choice("head_bias", self.head_bias, ("zero", "random"))
        if isinstance(self.order, Iterable) and not isinstance(self.order, str):
            sites = list(self.order)
            object.__setattr__(
                self, "order", checked_permutation("order", sites, len(sites)).tolist()
            )
        else:
            require_choice("order", self.order, ("row_major", "snake", "auto"))
        require_choice("start", self.start, (*get_args(Start), None))
        require_count("bond_dim", self.bond_dim, 1, MAX_BOND_DIM)
        require_count("n_heads", self.n_heads)
        require_count("dmrg_tries", self.dmrg_tries, 1, 1000)
        require_number("start_noise", self.start_noise, 0, 1)
        require_number("radius", self.radius, 1, 32)
        if self.total_spin is not None:
            require_number("total_spin", self.total_spin, 0)
        if self.n_layers is not None:
            require_count("n_layers", self.n_layers, 1, 1000)
        if self.width is not None:
            require_count("width", self.width, 1, 2**16)
        for dilation in self.dilations or ():
            require_count("each of dilations", dilation, 1, 1024)
        if self.dilations is not None and len(self.dilations) != self.depth:
            raise InputError(
                f"dilations lists {len(self.dilations)} layers, but n_layers = {self.depth}. "
                "Make them agree, or set one to null."
            )
        if self.backbone == "transformer" and self.channels % self.n_heads:
            raise InputError(
                f"width = {self.channels} does not divide into n_heads = {self.n_heads}. "
                "Use a width that is a multiple of n_heads."
            )
        if (self.start == "file") != (self.start_path is not None):
            raise InputError("start = file and start_path go together. Set both or neither.")
        only_scales = self.backbone == "none" or self.construction == "shared"
        if self.start == "none" and (self.head_bias == "zero" or only_scales):
            raise InputError(
                "start = none leaves the state zero. Use it with a backbone, elementwise or "
                "blockwise and head_bias = random, or choose another start."
            )

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Ansatz":
        """Undo `dataclasses.asdict`."""
        return cls(**{**values, "symmetry": Symmetry(**values["symmetry"])})

    @property
    def depth(self) -> int:
        """n_layers, with its default filled in."""
        default = 2 if self.backbone in _SMALL else len(self.dilations or _PAPER_DILATIONS)
        return self.n_layers or default

    @property
    def channels(self) -> int:
        """width, with its default filled in; 0 without a backbone."""
        if self.backbone == "none":
            return 0
        if self.backbone == "lanczos":
            return self.width or stepped.WIDTH
        return self.width or (32 if self.backbone in _SMALL else 48)


def _pixelcnn(ansatz: Ansatz, grid: tuple[int, int]) -> Backbone:
    dilations = ansatz.dilations or (_PAPER_DILATIONS + (1,) * ansatz.depth)[: ansatz.depth]
    return PixelCNN(grid, ansatz.channels, dilations, snake=ansatz.order == "snake")


def _transformer(ansatz: Ansatz, grid: tuple[int, int]) -> Backbone:
    return Transformer(grid[0] * grid[1], ansatz.channels, ansatz.depth, ansatz.n_heads)


def _window(ansatz: Ansatz, grid: tuple[int, int]) -> Backbone:
    return Window(grid, ansatz.channels, ansatz.depth, ansatz.radius, ansatz.order == "snake")


BACKBONES: dict[str, Callable[[Ansatz, tuple[int, int]], Backbone]] = {
    "pixelcnn": _pixelcnn,
    "transformer": _transformer,
    "window": _window,
}


def with_order(ansatz: Ansatz, hamiltonian: Hamiltonian) -> Ansatz:
    """Replace order = auto by the order that it finds, so that a checkpoint records it."""
    if ansatz.order != "auto":
        return ansatz
    order = best_order(hamiltonian.lattice, hamiltonian.operator).tolist()
    is_snake = order == site_order(hamiltonian.lattice.grid, "snake").tolist()
    return replace(ansatz, order="snake" if is_snake else order)  # which a backbone knows to fold


def build_space(
    ansatz: Ansatz, lattice: Lattice, mask: Mask | None = None, dims: Sequence[int] = ()
) -> Space:
    """Return the configurations that the ansatz can give weight to. total_sz = auto is any."""
    if ansatz.backbone == "lanczos" or ansatz.symmetry.group == "auto":
        raise InputError(
            "backbone = lanczos and symmetry.group = auto need a budget. Use --config "
            "conf/auto.yaml."
        )
    if ansatz.prior in ("pairs", "none"):
        raise InputError(f"prior = {ansatz.prior} needs a budget. Use --config conf/auto.yaml.")
    if ansatz.total_spin is not None:
        raise InputError("total_spin needs a budget. Use --config conf/auto.yaml, or total_sz.")
    if ansatz.backbone == "auto":
        raise InputError("backbone = auto is for shots. Use pixelcnn, transformer or window.")
    if ansatz.order == "auto":
        raise InputError("order = auto needs a Hamiltonian. Use row_major, snake or a list.")
    checks = [(sites, 0) for sites in ansatz.even_parity]
    checks += [(sites, 1) for sites in ansatz.odd_parity]
    total_sz = None if ansatz.total_sz == "auto" else ansatz.total_sz
    order = site_order(lattice.grid, ansatz.order).tolist()
    space = Space(lattice.n_sites, total_sz, checks, mask, order, dims)
    if total_sz and ansatz.symmetry.has_flip:
        raise InputError(
            f"the spin flip maps total_sz = {total_sz:g} to another sector. "
            "Set symmetry.spin_flip to none."
        )
    return space


def build_antn(
    ansatz: Ansatz,
    lattice: Lattice,
    sublattice: np.ndarray | None = None,
    mask: Mask | None = None,
    seed: int = 0,
    dims: Sequence[int] = (),
) -> ANTN:
    """Return the ANTN with fresh weights and a zero MPS."""
    space = build_space(ansatz, lattice, mask, dims)
    symmetry = ansatz.symmetry
    bonds = bond_dims(space.step_dims, ansatz.bond_dim)
    _require_room(ansatz, bonds, dim := space.n_values)
    kind = Site if ansatz.backbone == "none" else CONSTRUCTIONS[ansatz.construction]
    with seeded(seed):
        backbone = shared = None
        if ansatz.backbone != "none":
            backbone = BACKBONES[ansatz.backbone](ansatz, lattice.grid)
            backbone.has_whole_inputs = dim <= 3
        sites = [kind(a, b, ansatz.channels, ansatz.real, dim) for a, b in pairwise(bonds)]
        if backbone is not None:
            _initialise(ansatz, backbone, sites)
            if ansatz.construction == "shared":
                shared = SharedHead(ansatz.channels, ansatz.real, ansatz.bond_dim > 1, dim)
    first_up = symmetry.has_flip and not symmetry.average_flip
    network = Network(backbone, sites, lattice.grid, space, first_up, shared)
    return ANTN(network, sublattice)


def build_wavefunction(ansatz: Ansatz, lattice: Lattice, *more: Any) -> Wavefunction:
    """Return the state of `build_antn`, in the trivial sector until its start has set another."""
    symmetry = ansatz.symmetry
    generators = symmetry.generators(lattice, with_flip=symmetry.average_flip)
    antn = build_antn(ansatz, lattice, *more)
    return symmetric(antn, generators, [1] * len(generators), symmetry.project)


def symmetric(
    antn: ANTN,
    generators: list[Generator],
    eigenvalues: Sequence[complex],
    project: bool,
    flip_sign: int = 0,
) -> Wavefunction:
    """Return an ANTN under a group. Its samples are exact, if need be by rejection."""
    psi = (Projected if project else Symmetrised)(antn, generators, eigenvalues, flip_sign)
    if psi.n_images == 1:
        return Wavefunction(antn)
    return Wavefunction(psi, Rejection(Direct()) if project else Direct())


def mps_wavefunction(
    tensors: list[np.ndarray], order: np.ndarray, space: Space | None = None
) -> Wavefunction:
    """Return a fixed MPS, whose k-th tensor is site order[k], as a float64 wavefunction."""
    bond = max(tensor.shape[2] for tensor in tensors)
    tensors = padded(right_canonical(tensors), bond)
    space = space or Space.of_charge(Conserved.NONE, 0, order, dims_of(tensors))
    sites = [Site(tensor.shape[0], tensor.shape[2], dim=space.n_values) for tensor in tensors]
    network = Network(None, sites, Lattice(len(tensors)).grid, space)
    antn = ANTN(network).double()
    antn.set_mps(tensors)
    return Wavefunction(antn).requires_grad_(False)


def _initialise(ansatz: Ansatz, backbone: Backbone, sites: list[Site]) -> None:
    if ansatz.head_bias == "zero":
        for site in sites:
            if site.has_head:
                nn.init.zeros_(site.head.bias)
    if ansatz.weight_init == "variance_preserving":
        for name, layer in backbone.named_modules():
            if isinstance(layer, nn.Linear) and name != "position":
                nn.init.normal_(layer.weight, std=layer.in_features**-0.5)


def _require_room(ansatz: Ansatz, bonds: list[int], dim: int) -> None:
    mps = 2 * dim * sum(a * b for a, b in pairwise(bonds))
    head = mps if ansatz.construction == "elementwise" else 2 * dim * len(bonds)
    count = mps + head * ansatz.channels + 21 * ansatz.depth * ansatz.channels**2
    require_memory(
        count * _BYTES_PER_PARAMETER,
        f"an ansatz of {count:.1e} parameters",
        "Lower bond_dim or width, or use construction = blockwise.",
    )
