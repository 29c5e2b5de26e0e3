"""The derivatives of log psi for each sample, one block of weights at a time.

A layer's Jacobian is a sum over positions of (output gradient) x (input). It is kept in that
form while that is smaller, so a site's head never needs its Jacobian written out. All other
weights, and all of an amplitude that is not `is_layered`, get theirs from its `derivatives`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor, nn

from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.ansatz.heads import ColumnLinear
from antn_lightning.progress import tracked


class Block(NamedTuple):
    """The weights of one linear layer, or one other parameter with the amplitude that holds it."""

    module: nn.Linear | Amplitude
    parameters: list[Tensor]

    def flat(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join one tensor for each parameter in the Jacobian's order. A bias ends each row."""
        return torch.cat([tensor.view(self._rows, -1) for tensor in tensors], 1).flatten()

    def split(self, flat: Tensor) -> list[Tensor]:
        """Undo `flat`."""
        parts = flat.view(self._rows, -1).split(
            [p.numel() // self._rows for p in self.parameters], 1
        )
        return [
            part.contiguous().view_as(p) for part, p in zip(parts, self.parameters, strict=True)
        ]

    @property
    def _rows(self) -> int:
        return self.module.out_features if isinstance(self.module, nn.Linear) else 1


def trainable_blocks(module: nn.Module, owner: Amplitude | None = None) -> list[Block]:
    """Return blocks that hold each trainable parameter of an amplitude once."""
    owner = module if isinstance(module, Amplitude) else owner
    assert owner is not None
    if isinstance(module, nn.Linear) and owner.is_layered:
        return [Block(module, list(module.parameters()))] * module.weight.requires_grad
    blocks = [Block(owner, [p]) for p in module.parameters(recurse=False) if p.requires_grad]
    blocks += [block for child in module.children() for block in trainable_blocks(child, owner)]
    return list({block.parameters[0]: block for block in blocks}.values())


@dataclass(frozen=True)
class LayerJacobian:
    """J[part, sample] = sum over positions of outer(gradients, inputs).

    The parts are those of log psi; a real state has only the first. A bias is a last input of 1.
    """

    inputs: Tensor  # (samples, positions, in)
    gradients: Tensor  # (part, samples, positions, out)
    is_dense: bool = False

    def dense(self) -> "LayerJacobian":
        """Return the same Jacobian, written out as a single position with the input 1."""
        if self.is_dense:
            return self
        rows = torch.stack([torch.bmm(part.mT, self.inputs) for part in self.gradients])
        return written_out(rows.flatten(2)[:, :, None])

    def compact(self) -> "LayerJacobian":
        """Return whichever form takes less memory."""
        (_, positions, n_in), (parts, *_, n_out) = self.inputs.shape, self.gradients.shape
        return self if positions * (n_in + parts * n_out) <= parts * n_in * n_out else self.dense()

    def centre(self, weights: Tensor) -> None:
        """Subtract the mean over the samples, if the Jacobian is written out.

        A sample next to a node has huge derivatives and a tiny weight. In a plain mean it would
        round all other rows away.
        """
        if self.is_dense:
            self.gradients.sub_(
                (weights.to(self.gradients) @ self.gradients[:, :, 0])[:, None, None]
            )

    def add_gram(self, gram: Tensor, scale: float) -> None:
        """Add scale J J^T to the lower blocks of a matrix with a block for each pair of parts."""
        (n, positions, n_in), parts = self.inputs.shape, len(self.gradients)
        if positions**2 * 4 > n_in:
            rows = self.dense().gradients.flatten(2)
            for a in range(parts):
                blocks = gram[a * n : (a + 1) * n, : (a + 1) * n]
                blocks.addmm_(rows[a], rows[: a + 1].flatten(0, 1).T, alpha=scale)
            return
        for p in range(positions):
            for q in range(positions):
                overlap = self.inputs[:, p] @ self.inputs[:, q].T
                for b, a in combinations_with_replacement(range(parts), 2):
                    block = gram[a * n : (a + 1) * n, b * n : (b + 1) * n]
                    product = self.gradients[a, :, p] @ self.gradients[b, :, q].T
                    block.addcmul_(product, overlap, value=scale)

    def times(self, vector: Tensor) -> Tensor:
        """Return J vector, (part, samples), for a flat vector of the layer's parameters."""
        if self.is_dense:
            return self.gradients[:, :, 0] @ vector
        matrix = vector.view(self.gradients.shape[-1], -1)
        return (self.gradients * (self.inputs @ matrix.T)).sum((2, 3))

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Return J^T vector, flat, for a (part, samples) vector."""
        weighted = torch.einsum("an,anpo->npo", vector, self.gradients)
        return (weighted.flatten(0, 1).T @ self.inputs.flatten(0, 1)).flatten()


def written_out(rows: Tensor) -> LayerJacobian:
    return LayerJacobian(rows.new_ones(rows.shape[1], 1, 1), rows, is_dense=True)


def split_parts(psi: Amplitude, values: Tensor) -> Tensor:
    """Return the parts of complex values that pair with this state's Jacobian: (part, samples)."""
    return values.real[None] if psi.is_real else torch.stack([values.real, values.imag])


def jacobians(psi: Amplitude, x: Tensor, blocks: Sequence[Block]) -> list[LayerJacobian]:
    """Return the Jacobian of log psi(x) for each of these blocks."""
    if not blocks:
        return []
    chunks = [_of_chunk(psi, part, blocks) for part in tracked(x.split(psi.rows_at_once))]
    if len(chunks) == 1:
        return chunks[0]
    joined = []
    while chunks[0]:  # a layer at a time, so that the chunks are freed as they are copied
        parts = [chunk.pop(0) for chunk in chunks]
        inputs, gradients = [p.inputs for p in parts], [p.gradients for p in parts]
        joined.append(LayerJacobian(torch.cat(inputs), torch.cat(gradients, 1), parts[0].is_dense))
    return joined


def _of_chunk(psi: Amplitude, x: Tensor, blocks: Sequence[Block]) -> list[LayerJacobian]:
    if all(block.module is psi for block in blocks):  # There is no chain rule to apply.
        own = psi.derivatives(x, [block.parameters[0] for block in blocks])
        flat = (rows.detach().reshape(len(x), 1, -1) for rows in own)
        return [written_out(split_parts(psi, rows).to(psi.dtype)) for rows in flat]
    calls: list[tuple[int, Tensor, Tensor]] = []

    def record(k: int, _: nn.Module, args: tuple[Tensor], output: Tensor) -> None:
        calls.append((k, args[0].detach(), output))

    hooks = [b.module.register_forward_hook(partial(record, k)) for k, b in enumerate(blocks)]
    try:
        log_psi = psi(x)
    finally:
        for hook in hooks:
            hook.remove()
    outputs = [output for *_, output in calls]
    gradients = [
        torch.autograd.grad(part.sum(), outputs, retain_graph=True, materialize_grads=True)
        for part in split_parts(psi, log_psi)
    ]

    def by_sample(layer: nn.Linear, tensors: list[Tensor]) -> Tensor:
        tensors = [t.mT if isinstance(layer, ColumnLinear) else t for t in tensors]
        return torch.cat([t.reshape(-1, len(x), t.shape[-1]).transpose(0, 1) for t in tensors], 1)

    own_calls: list[list[int]] = [[] for _ in blocks]
    for number, (k, *_) in enumerate(calls):
        own_calls[k].append(number)
    found = []
    for (layer, parameters), numbers in zip(blocks, own_calls, strict=True):
        if isinstance(layer, Amplitude):  # The chain rule, through its complex output.
            (rows,) = layer.derivatives(torch.cat([calls[k][1] for k in numbers]), parameters)
            outer = torch.stack([torch.cat([part[k] for k in numbers]) for part in gradients])
            inner = (outer.conj()[..., None] * rows.detach().reshape(len(rows), -1)).real
            dense = inner.view(len(outer), -1, len(x), 1, inner.shape[2]).sum(1).to(psi.dtype)
            found.append(written_out(dense))
            continue
        inputs = by_sample(layer, [calls[number][1] for number in numbers])
        if layer.bias is not None:
            inputs = nn.functional.pad(inputs, (0, 1), value=1)
        parts = [by_sample(layer, [part[number] for number in numbers]) for part in gradients]
        found.append(LayerJacobian(inputs, torch.stack(parts)).compact())
    return found
