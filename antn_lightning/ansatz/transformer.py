"""A decoder-only transformer with a key-value cache."""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, relu, scaled_dot_product_attention

from antn_lightning.ansatz.ancestors import attend_to_ancestors, attend_to_spins
from antn_lightning.ansatz.backbone import Backbone
from antn_lightning.ansatz.cache import Cache


class _Block(nn.Module):
    """Attention and a two-layer perceptron, each after a normalisation and around a shortcut."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.query = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)  # the softmax would cancel a bias
        self.value = nn.Linear(width, width)
        self.mix = nn.Linear(width, width)
        self.expand = nn.Linear(width, 2 * width)
        self.contract = nn.Linear(2 * width, width)

    def project(self, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h = _normalised(h)
        return self.query(h), self.key(h), self.value(h)

    def finish(self, h: Tensor, attended: Tensor) -> Tensor:
        h = h + self.mix(attended)
        return h + self.contract(relu(self.expand(_normalised(h))))


class Transformer(Backbone):
    """The token of site i is the spin before it plus a learnt vector for i."""

    def __init__(self, n_sites: int, width: int, n_layers: int, n_heads: int) -> None:
        super().__init__()
        self.width, self.n_heads = width, n_heads
        self.floats_per_site = n_layers * (16 * width + 2 * n_heads * n_sites)
        self.spin = nn.Linear(1, width, bias=False)
        self.position = nn.Linear(n_sites, width, bias=False)
        nn.init.normal_(self.position.weight)  # as PyTorch starts an embedding
        self.blocks = nn.ModuleList(_Block(width) for _ in range(n_layers))

    def _blocks(self) -> list[_Block]:
        return [block for block in self.blocks if isinstance(block, _Block)]

    def forward(self, spins: Tensor) -> Tensor:
        n, batch = spins.shape
        one_hot = torch.eye(n, dtype=spins.dtype, device=spins.device)[:, None].expand(n, batch, n)
        h = self._tokens(spins, 0, n) + self.position(one_hot)
        for block in self._blocks():
            h = block.finish(h, self._attend(*block.project(h)))
        return _normalised(h)

    def advance(self, cache: Cache, spins: Tensor, start: int, stop: int) -> Tensor:
        h = self._tokens(spins, start, stop) + self.position.weight.T[start:stop, None]
        for depth, block in enumerate(self._blocks()):
            query, key, value = block.project(h)
            cache.put(("key", depth), start, key)
            cache.put(("value", depth), start, value)
            keys, values = cache.get(("key", depth), 0, stop), cache.get(("value", depth), 0, stop)
            attend = self._attend_from_one_site if stop - start == 1 else self._attend
            h = block.finish(h, attend(query, keys, values))
        return _normalised(h)

    def of_all_prefixes(self) -> Tensor:
        position = self.position.weight.T
        before = position.new_tensor([1, -1]).repeat(len(position), 1)
        before[0] = 0
        tokens = position[:, None] + self.spin(before[..., None])
        levels = [pair[:, None].expand(-1, 2**k, -1) for k, pair in enumerate(tokens[1:])]
        h = torch.cat([tokens[0], *(level.flatten(0, 1) for level in levels)])
        scale = (self.width // self.n_heads) ** -0.5
        for depth, block in enumerate(self._blocks()):
            attend = attend_to_ancestors if depth else attend_to_spins
            projected = block.project(h if depth else tokens)
            query, key, value = (t.unflatten(-1, (-1, self.n_heads)) for t in projected)
            h = block.finish(h, attend(scale * query, key, value).flatten(1))
        return _normalised(h)

    def _tokens(self, spins: Tensor, start: int, stop: int) -> Tensor:
        before = spins[max(start - 1, 0) : stop - 1]
        return self.spin((before if start else pad(before, (0, 0, 1, 0)))[..., None])

    def _attend(self, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """Causal attention from the last sites. Channels are ordered (dimension, head)."""
        visible = query.new_ones(len(query), len(keys), dtype=torch.bool)
        q, k, v = (
            t.unflatten(-1, (-1, self.n_heads)).permute(1, 3, 0, 2).contiguous()
            for t in (query, keys, values)
        )
        attended = scaled_dot_product_attention(q, k, v, visible.tril(len(keys) - len(query)))
        return attended.permute(2, 0, 3, 1).flatten(2)

    def _attend_from_one_site(self, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """The same, without the many tiny matrix products that one query would cause."""
        size = self.width // self.n_heads
        heads = torch.eye(self.n_heads, dtype=query.dtype, device=query.device)
        weights = ((query * keys) @ (heads.repeat(size, 1) * size**-0.5)).softmax(0)
        attended = weights[:, :, None] * values.unflatten(-1, (size, self.n_heads))
        return attended.sum(0, keepdim=True).flatten(2)


def _normalised(h: Tensor) -> Tensor:
    return layer_norm(h, h.shape[-1:])
