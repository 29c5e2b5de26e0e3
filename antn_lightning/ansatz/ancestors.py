"""Causal attention for all prefixes at once, with nothing gathered.

The prefixes of k spins are the rows 2^k to 2^(k + 1) - 1, with the latest spin as the top bit, and
row 0 is unused. A row r of a later level then descends from row 2^k + r mod 2^k, so a level's keys
reach all its descendants by broadcasting.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_CPU_ROWS = 2**12  # that a CPU's cache holds
_SAFE_SCORE = 20


def attend_to_ancestors(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Return softmax attention over each row's ancestors and itself.

    All are (rows, dimension, head), and the query is already scaled.
    """
    parts = (tensor.transpose(0, 1).contiguous() for tensor in (query, key, value))
    return _Attention.apply(*parts).transpose(0, 1)


def attend_to_spins(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """The same, where a row depends only on its level and its latest spin.

    The arguments are (levels, spin, dimension, head), and level 0 ignores its spin 1.
    """
    levels, _, size, heads = query.shape
    scores = torch.einsum("ksdh,jtdh->ksjth", query, key)
    later = torch.ones(levels, levels, dtype=torch.bool, device=query.device).triu(1)
    if scores.abs().max() > _SAFE_SCORE:  # a row may lack the largest weight, and underflow
        scores = scores.double()
    scores = scores.masked_fill(later[:, None, :, None, None], -torch.inf)
    weights = (scores - scores.detach().amax((2, 3), keepdim=True)).exp()
    summands = torch.cat([value.to(weights), weights.new_ones(levels, 2, 1, heads)], 2)
    terms = (weights[..., None, :] * summands).flatten(-2)
    rows, held = [], terms.new_ones(1, 0)
    for level, of_level in enumerate(terms):
        spins = 2 if level else 1
        for spin in range(spins):
            own, earlier = of_level[spin, level, spin], of_level[spin, :level].flatten(0, 1)
            sums = torch.addmm(own, held, earlier).view(-1, size + 1, heads)
            numerator, denominator = sums.split([size, 1], 1)
            rows.append((numerator * denominator.reciprocal()).to(query.dtype))
        latest = torch.eye(2).to(held)[:spins].repeat_interleave(len(held), 0)
        held = torch.cat([held.repeat(spins, 1), latest], 1)
    return torch.cat([rows[0], *rows])


class _Attention(torch.autograd.Function):
    """Works on (dimension, rows, head). Autograd would keep several copies of every weight."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        result, weights = torch.zeros_like(query), []
        for rows, levels in _pieces(query):
            own, out = query[:, rows], result[:, rows]
            scores = own.new_full((len(levels), *own.shape[1:]), -torch.inf)
            for score, (first, above) in zip(scores, levels, strict=True):
                score, keys = _runs(score, first, above), key[:, above]
                torch.mul(_runs(own[0], first, above), keys[0], out=score)
                for q, k in zip(_runs(own[1:], first, above), keys[1:], strict=True):
                    score.addcmul_(q, k)
            scores = scores.softmax(0)
            for weight, (first, above) in zip(scores, levels, strict=True):
                _runs(out, first, above).addcmul_(
                    _runs(weight, first, above), value[:, None, above]
                )
            weights += [scores] * any(ctx.needs_input_grad)
        ctx.save_for_backward(query, key, value, result, *weights)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        query, key, value, result, *weights = ctx.saved_tensors
        gradient = gradient.contiguous()
        of_query, of_key, of_value = (torch.zeros_like(query) for _ in range(3))
        for (rows, levels), piece in zip(_pieces(query), weights, strict=True):
            mean = -(gradient[:, rows] * result[:, rows]).sum(0)
            for weight, (first, above) in zip(piece, levels, strict=True):
                weight, given = _runs(weight, first, above), _runs(gradient[:, rows], first, above)
                of_score = torch.addcmul(_runs(mean, first, above), given[0], value[0, above])
                for g, v in zip(given[1:], value[1:, above], strict=True):
                    of_score.addcmul_(g, v)
                of_score.mul_(weight)
                _runs(of_query[:, rows], first, above).addcmul_(of_score, key[:, None, above])
                _add_products(of_key[:, above], of_score, _runs(query[:, rows], first, above))
                _add_products(of_value[:, above], weight, given)
        return of_query, of_key, of_value


def _pieces(like: Tensor) -> Iterator[tuple[slice, list[tuple[int, slice]]]]:
    """Yield some rows, and for each level the first of them that it reaches and their ancestors."""
    total = like.shape[1]
    size = min(total, _CPU_ROWS if like.is_cpu else total)
    for start in range(0, total, size):
        levels = [(0, slice(1, 2))]  # the unused row attends to the root
        for width in (2**k for k in range(1, (start + size - 1).bit_length())):
            lowest = width + start % width
            levels.append((max(width - start, 0), slice(lowest, lowest + min(width, size))))
        yield slice(start, start + size), levels


def _runs(tensor: Tensor, first: int, above: slice) -> Tensor:
    """Cut (..., rows, head), from the first row on, into runs that match these ancestors."""
    return tensor[..., first:, :].unflatten(-2, (-1, above.stop - above.start))


def _add_products(total: Tensor, weights: Tensor, vectors: Tensor) -> None:
    if len(weights) == 1:
        total.addcmul_(weights, vectors[:, 0])
    else:
        total.add_((weights * vectors).sum(1))
