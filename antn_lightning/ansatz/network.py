"""The ANTN itself, on configurations in sampling order.

With L the unit left vector and A[s] the corrected tensor of a site, the next spin has
probability |L A[s]|^2 / sum_s |L A[s]|^2. The phase is that of the last left vector.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import threshold

from antn_lightning.amplitudes.matmul import BATCH_MULTIPLE
from antn_lightning.amplitudes.memory import work_bytes
from antn_lightning.ansatz.backbone import Backbone
from antn_lightning.ansatz.cache import Cache
from antn_lightning.ansatz.chain import FLOOR, chosen, pick, sweep, sweep_to_end, unit
from antn_lightning.ansatz.heads import SharedHead, Site
from antn_lightning.errors import InputError
from antn_lightning.physics.configurations import to_index
from antn_lightning.physics.space import Space
from antn_lightning.progress import tracked

# Numbers in one row's activations that a CPU still handles inside its caches.
_CPU_TILE = 2**19
# Numbers that turn the weights of one site into its conditional probability.
_FLOATS_PER_TERM = 12
# Listing the whole basis beats a tree over more than one configuration in this many.
_DENSE = 8


class Network(nn.Module):
    """A backbone, one `Site` for each spin, a mask, and perhaps a head that the sites share.

    `micro_batch` is how many configurations a backward pass may hold at once. The other passes
    size their pieces by it.

    Attributes:
        order: The physical site of each step.
        parts: 1 for a real state, 2 for a complex one.
        first_up: Force the first spin up, for the spin-flip symmetry.
        dim: The values of the largest spin. Every site has as many, and the mask forbids the rest.
    """

    _tops: Tensor

    def __init__(
        self,
        backbone: Backbone | None,
        sites: Sequence[Site],
        grid: tuple[int, int],
        space: Space,
        first_up: bool = False,
        shared: SharedHead | None = None,
    ) -> None:
        super().__init__()
        self.shared = shared
        self.backbone, self.sites = backbone, nn.ModuleList(sites)
        self.space, self.order, self.first_up = space, space.order, first_up
        self.mask = None if space.is_free else space
        self.n_sites, self.parts, self.dim = len(sites), sites[0].parts, sites[0].dim
        tops = torch.tensor(space.step_dims, dtype=torch.int8) - 1
        self.register_buffer("_tops", tops[:, None], persistent=False)
        # A changed configuration is resumed from a multiple of this: a row, or part of a long one.
        self._stride = grid[1] if grid[0] >= 4 else math.ceil(grid[1] / 4)
        self._site_list = list(sites)
        self._floats = 3 * sum(self.dim * self.parts**2 * s.right + s.n_outputs() for s in sites)
        self._floats += self.n_sites * backbone.floats_per_site if backbone else 0
        width = backbone.width if backbone else 0
        bond = max(site.right for site in sites)
        self._tile = max(256, _CPU_TILE // max(self._stride * width, 2 * bond))
        self._resumed_floats = 3 * max(site.n_outputs() for site in sites)
        self._resumed_floats += self.n_sites * (self.parts * bond + _FLOATS_PER_TERM)
        self._resumed_floats += backbone.floats_to_resume(self.n_sites) if backbone else 0

    @property
    def dtype(self) -> torch.dtype:
        return self._site_list[0].mps.weight.dtype

    @property
    def device(self) -> torch.device:
        return self._site_list[0].mps.weight.device

    def rows_in(self, n_bytes: float | None = None) -> int:
        """Return how many configurations a backward pass fits into n_bytes, or on the device."""
        n_bytes = n_bytes or work_bytes(self.device)
        return max(1, int(n_bytes / (self._floats * self.dtype.itemsize)))

    def set_mps(self, tensors: Sequence[np.ndarray]) -> None:
        """Set the MPS from right-canonical tensors of this network's shapes."""
        if self.parts == 1 and max(np.abs(tensor.imag).max() for tensor in tensors) > 1e-6:
            raise InputError("the first MPS has complex tensors. Set ansatz.real to false.")
        for site, tensor in zip(self._site_list, tensors, strict=True):
            site.set_tensor(tensor)

    def forward(self, x: Tensor) -> Tensor:
        """Return log psi for (batch, sites) configurations, by one plain pass."""
        features = self.backbone(self._spins(x)) if self.backbone else None
        terms, lefts = self._contract(x, 0, self._first_left(len(x)), features)
        return _log_psi(terms.sum(0), lefts[-1])

    def sample(self, uniform: Tensor, micro_batch: int) -> Tensor:
        """Turn (batch, sites) uniform numbers into exact samples."""

        def draw(part: Tensor) -> Tensor:
            if part.is_cpu:
                x, log_psi = self._walk(
                    len(part), lambda k, p, node: chosen(part[:, k], p[:, node])
                )
                is_stuck = log_psi.real.isneginf()
            else:
                is_stuck = ~self.space.allows(x := self._draw_apart(part))
            if self.mask is not None and is_stuck.any():
                raise self.space.dead_end()
            return x

        parts = uniform.split(4 * micro_batch)
        return torch.cat([draw(part) for part in tracked(parts)])

    def log_psi_tree(self, x: Tensor, micro_batch: int) -> Tensor:
        """Return log psi, evaluating each distinct prefix once. Sorted rows share the most."""

        def follow(part: Tensor) -> Tensor:
            return self._walk(len(part), lambda step, p, node: part[:, step])[1]

        is_dense = 2**self.n_sites <= min(_DENSE * len(x), micro_batch * self.n_sites)
        may_list = is_dense and self.backbone and self.mask is None and self.dim == 2
        if may_list and (features := self.backbone.of_all_prefixes()) is not None:  # type: ignore[union-attr]
            return self._of_whole_basis(features)[to_index(x.flip(1))]
        parts = x.split(8 * micro_batch)
        return torch.cat([follow(part) for part in tracked(parts)])

    @torch.no_grad()
    def log_psi_near(
        self, x: Tensor, parent: Tensor, y: Tensor, micro_batch: int, bfloat16: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return log psi of x and of y, reusing for y[k] the prefix shared with x[parent[k]].

        `bfloat16` is the precision of the backbone, which must then be a PixelCNN.
        """
        of_x = x.new_empty(len(x), dtype=self.dtype.to_complex())
        of_y = of_x.new_empty(len(y))
        if x.is_cpu:
            most, tile = micro_batch, min(self._tile, 16 * micro_batch)
        else:
            most, tile = 2 * micro_batch, max(1, micro_batch * self._floats // self._resumed_floats)
        size = _even_size(len(x), most)
        lows, starts = range(0, len(x), size), range(0, self.n_sites, self._stride)
        origin = (y != x[parent]).byte().argmax(1) // self._stride
        groups = iter(_grouped(parent // size * len(starts) + origin, len(lows) * len(starts)))
        for low in tracked(lows):
            own, trunk = x[low : low + size], Cache(self.n_sites)
            terms, lefts = self._resume(trunk, own, 0, self._first_left(len(own)), bfloat16)
            of_x[low : low + size] = _log_psi(terms.sum(0), lefts[-1])
            jobs = [
                (start, _filled(part))
                for start in starts
                for part in _even_parts(next(groups), tile)
            ]
            for start, part in tracked(jobs):
                source = parent[part] - low
                cache = trunk.branch(source, start, keep=False)
                rest, ends = self._resume(
                    cache, y[part], start, lefts[start][..., source], bfloat16
                )
                of_y[part] = _log_psi(terms[:start].sum(0)[:, source] + rest.sum(0), ends[-1])
        return of_x, of_y

    def _resume(
        self, cache: Cache, x: Tensor, start: int, left: Tensor, bfloat16: bool
    ) -> tuple[Tensor, list[Tensor]]:
        features = None
        if self.backbone:
            spins = self._spins(x).bfloat16() if bfloat16 else self._spins(x)
            features = self.backbone.advance(cache, spins, start, self.n_sites).to(left.dtype)
        return self._contract(x, start, left, features, every_left=cache.keep)

    def _contract(
        self, x: Tensor, start: int, left: Tensor, features: Tensor | None, every_left: bool = True
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the terms from `start` on, (steps, kind, batch), and the left vectors.

        The first kind is the log conditional. A complex shared head adds a second, its phase.
        """
        down = x[:, start:].T.contiguous().to(left.dtype)
        through = sweep if every_left else sweep_to_end
        weights, lefts = through(self._site_list[start:], left, down, features)
        weights, phases = self._share(weights, features)
        allowed = self.mask.allowed_along(x, start) if self.mask else None
        log_p = _log(pick(self._conditionals(weights, allowed, start), 1, down))
        if phases is None:
            return log_p[:, None], lefts
        return torch.stack([log_p, pick(phases, 1, down)], 1), lefts

    def _share(self, weights: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.shared is None or features is None:
            return weights, None
        return self.shared(weights, features)

    def _walk(
        self, batch: int, choose: Callable[[int, Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Grow configurations a site at a time, as a tree with one node for each distinct prefix.

        `choose(step, chances of each node, node of each configuration)` gives the next spins.
        Returns the configurations and their log psi.
        """
        cache, left = Cache(self.n_sites), self._first_left(1)
        node = left.new_zeros(batch, dtype=torch.long)
        x = left.new_zeros(1, self.n_sites, dtype=torch.int8)
        spins, total = left.new_zeros(self.n_sites, 1), left.new_zeros(1, 1)
        for step, site in enumerate(self._site_list):
            options, weights, p, phases = self._look_ahead(cache, x, spins, left, step)
            parent, spin, node = _grow(node, choose(step, p, node), len(x), self.dim)
            if len(parent) > len(x):
                cache = cache.branch(parent, step + 1)
                x, spins, total = x[parent], spins[:, parent], total[:, parent]
            elif torch.is_grad_enabled():
                spins = spins.clone()  # the backward pass needs the old tensor unchanged
            x[:, step] = spin
            spins[step] = 1 - 2 / (self.space.step_dims[step] - 1) * spin.to(spins.dtype)
            term = _log(p[spin, parent])
            if phases is not None:
                term = torch.stack([term, phases[0, spin, parent]])
            total = total + term
            column = spin * len(weights[0]) + parent
            vectors = options.transpose(1, 2).flatten(2).flatten(0, 1).index_select(1, column)
            left = unit(vectors.view(self.parts, site.right, -1), weights[spin, parent])
        return x[node], _log_psi(total, left)[node]

    def _of_whole_basis(self, features: Tensor) -> Tensor:
        """Return every log psi, with the last spin as the top bit, from every prefix's features."""
        left = self._first_left(1)
        total = left.new_zeros(1, 1)
        levels = features.split([1, *(2**step for step in range(self.n_sites))])[1:]
        for step, (site, own) in enumerate(zip(self._site_list, levels, strict=True)):
            options = site(left, own)
            weights = options.square().sum((0, 2))
            both, phases = self._share(weights[None], own[None])
            terms = _log(self._conditionals(both, None, step))
            total = total[:, None] + (terms if phases is None else torch.cat([terms, phases]))
            total = total.flatten(1)
            left = unit(options.transpose(1, 2).flatten(2), weights.ravel())
        return _log_psi(total, left)

    @torch.no_grad()
    def _draw_apart(self, uniform: Tensor) -> Tensor:
        """Sample with no tree, whose size the host would have to wait for at every site."""
        cache, left = Cache(self.n_sites, keep=False), self._first_left(len(uniform))
        x, spins = left.new_zeros(uniform.shape, dtype=torch.int8), left.new_zeros(uniform.T.shape)
        for step in range(self.n_sites):
            options, weights, p, _ = self._look_ahead(cache, x, spins, left, step)
            down, top = chosen(uniform[:, step], p).to(left.dtype), self.space.step_dims[step] - 1
            x[:, step], spins[step] = down, torch.rsub(down, 1, alpha=2 / top)
            left = unit(pick(options, 1, down), pick(weights, 0, down))
        return x

    def _look_ahead(
        self, cache: Cache, x: Tensor, spins: Tensor, left: Tensor, step: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return each next spin's left vector, its squared length, probability and phase."""
        features = self.backbone.advance(cache, spins, step, step + 1) if self.backbone else None
        options = self._site_list[step](left, None if features is None else features[0])
        weights = options.square().sum((0, 2))
        allowed = self.mask.allowed(x[:, :step]).T[None] if self.mask else None
        both, phases = self._share(weights[None], features)
        return options, weights, self._conditionals(both, allowed, step)[0], phases

    def _conditionals(self, weights: Tensor, allowed: Tensor | None, start: int) -> Tensor:
        """Turn (steps, spin, batch) weights into probabilities, 0 where a spin is forbidden."""
        floor = FLOOR[weights.dtype]
        weights = weights.clamp_min(floor)
        if self.first_up and start == 0:
            if allowed is None:
                allowed = torch.ones_like(weights, dtype=torch.bool)
            allowed = allowed.clone()
            allowed[0, 1] = False
        if allowed is not None:
            weights = weights * allowed
        return weights / threshold(weights.sum(1, keepdim=True), 0, 1)

    def _first_left(self, batch: int) -> Tensor:
        left = torch.zeros(self.parts, 1, batch, dtype=self.dtype, device=self.device)
        left[0] = 1
        return left

    def _spins(self, x: Tensor) -> Tensor:
        """Return m / S, (steps, batch)."""
        return (self._tops - 2 * x.T.contiguous()).to(self.dtype) / self._tops


def _grow(node: Tensor, spin: Tensor, n_nodes: int, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each child node's parent and spin, and each configuration's child node."""
    edge = dim * node + spin
    used = node.new_zeros(dim * n_nodes, dtype=torch.bool).index_fill_(0, edge, True)
    edges = used.nonzero()[:, 0]
    return edges // dim, edges % dim, (used.cumsum(0) - 1)[edge]


def _log(p: Tensor) -> Tensor:
    """Return log p, with a finite gradient where it is -inf."""
    zero = p == 0
    return p.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def _log_psi(total: Tensor, left: Tensor) -> Tensor:
    """Return log psi from the summed terms, (kind, batch), and the last left vector."""
    if len(left) == 1:
        phase = math.pi * (left[0, 0] < 0).to(left.dtype)
    else:
        phase = torch.atan2(left[1, 0], left[0, 0])
    return torch.complex(total[0] / 2, phase + total[1] if len(total) > 1 else phase)


def _filled(items: Tensor) -> Tensor:
    """Repeat the last item up to a length that suits the fast products."""
    return torch.cat([items, items[-1:].expand(-len(items) % BATCH_MULTIPLE)])


def _grouped(keys: Tensor, n_keys: int) -> Sequence[Tensor]:
    """Return the places of each key, in ascending order."""
    keys, places = keys.sort(stable=True)
    bounds = torch.searchsorted(keys, torch.arange(n_keys + 1, device=keys.device))
    return places.split(bounds.diff().tolist()) if n_keys else ()


def _even_size(count: int, most: int) -> int:
    """Return the size of the fewest, nearly equal pieces that hold at most this many."""
    return math.ceil(count / math.ceil(count / most)) if count else 1


def _even_parts(items: Tensor, most: int) -> Sequence[Tensor]:
    return items.tensor_split(math.ceil(len(items) / most)) if len(items) else ()
