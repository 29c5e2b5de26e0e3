"""Stochastic reconfiguration in sample space, with momentum.

This is SPRING (Goldshlager, Abrahamsen and Lin, 2024). With O the centred Jacobian of log psi
and e the residuals, both weighted by the root of each sample's share,

    direction = O^T (O O^T + shift)^-1 (e - momentum O previous) + momentum previous.

Real and imaginary parts are separate rows. Each rank holds the Jacobian of a share of the layers.
A state without layers has too few blocks for that, so each rank holds a share of their columns.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from antn_lightning.estimators.jacobian import (
    Block,
    LayerJacobian,
    jacobians,
    split_parts,
    trainable_blocks,
    written_out,
)
from antn_lightning.samplers.streams import share
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction


class Spring(torch.optim.Optimizer):
    """Call `find_direction` in place of a backward pass, then `step`.

    A group's `scale` multiplies its part of the metric's inverse.
    """

    def __init__(
        self,
        groups: list[dict[str, Any]],
        lr: float,
        shift: float,
        momentum: float,
        max_step: float,
    ) -> None:
        super().__init__(groups, {"lr": lr, "scale": 1.0, "momentum": momentum})
        self.shift, self.max_step = shift, max_step

    def find_direction(
        self,
        psi: Wavefunction,
        x: Tensor,
        weights: Tensor,
        residuals: Tensor,
        runner: SafeRunner,
    ) -> None:
        """Store this rank's part of the direction as the gradients. The samples are global."""
        scales = {p: group["scale"] for group in self.param_groups for p in group["params"]}
        blocks, known = trainable_blocks(psi.base), None
        if ranks.count() > 1 and not any(isinstance(b.module, nn.Linear) for b in blocks):
            columns = [_own(sum(p.numel() for p in block.parameters)) for block in blocks]
            known = _own_columns(psi, x, blocks, columns, runner)
        else:
            blocks = blocks[ranks.rank() :: ranks.count()]
            columns = [slice(None)] * len(blocks)
        momentum = self.param_groups[0]["momentum"]
        directions = [momentum * self._previous(block) for block in blocks]
        previous = [vector[own] for vector, own in zip(directions, columns, strict=True)]
        wanted = split_parts(psi, residuals)

        def contract(psi: Wavefunction) -> tuple[list[LayerJacobian], Tensor, Tensor]:
            found = known or jacobians(psi.base, x, blocks)
            gram = wanted.new_zeros(wanted.numel(), wanted.numel(), dtype=psi.dtype)
            moved = gram.new_zeros(wanted.shape)
            for block, jacobian, vector in zip(blocks, found, previous, strict=True):
                # A large mean would round the Gram matrix by more than the shift.
                jacobian.centre(weights)
                jacobian.add_gram(gram, scales[block.parameters[0]])
                moved += jacobian.times(vector)
            return found, gram, moved

        found, gram, moved = runner.run(psi, contract)
        target = wanted - ranks.total(moved)
        solution = _solve(ranks.total(gram), target, weights, self.shift).to(gram.dtype)
        for block, jacobian, vector, own in zip(blocks, found, directions, columns, strict=True):
            flat = torch.zeros_like(vector)
            flat[own] = (
                scales[block.parameters[0]] * jacobian.transposed_times(solution) + vector[own]
            )
            for parameter, part in zip(block.parameters, block.split(flat), strict=True):
                parameter.grad = part

    def _previous(self, block: Block) -> Tensor:
        weights = block.parameters
        return block.flat([self.state[p].get("direction", torch.zeros_like(p)) for p in weights])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move against the direction, by at most max_step in the Euclidean norm."""
        loss = closure() if closure else None
        parameters = [p for g in self.param_groups for p in g["params"] if p.grad is not None]
        if parameters:
            norm = float(nn.utils.get_total_norm([p.grad for p in parameters]))
            rate = min(self.param_groups[0]["lr"], self.max_step / max(norm, 1e-30))
            for parameter in parameters:
                self.state[parameter]["direction"] = parameter.grad.clone()
                parameter.sub_(parameter.grad, alpha=rate)
        return loss


def _own(count: int) -> slice:
    rows = share(range(count), ranks.rank(), ranks.count())
    return slice(rows.start, rows.stop)


def _own_columns(
    psi: Wavefunction, x: Tensor, blocks: list[Block], columns: list[slice], runner: SafeRunner
) -> list[LayerJacobian]:
    """Each rank differentiates its share of the samples, and they trade the rows for columns."""
    own = x[_own(len(x))]
    rows = runner.run(psi, lambda psi: jacobians(psi.base, own if len(own) else x[:1], blocks))
    whole = (ranks.gather_rows(j.gradients.transpose(0, 1)[: len(own)]) for j in rows)
    return [
        written_out(gradients[..., part].transpose(0, 1).contiguous())
        for gradients, part in zip(whole, columns, strict=True)
    ]


def _solve(gram: Tensor, target: Tensor, weights: Tensor, shift: float) -> Tensor:
    """Return z, (part, samples), such that J^T z is O^T (O O^T + shift)^-1 target.

    Only the lower blocks of the uncentred gram = J J^T are read.
    """
    (parts, n), root = target.shape, weights.sqrt()
    gram[:n, n:] = gram[n:, :n].T
    matrix = gram.double().view(parts, n, parts, n)
    matrix -= (matrix @ weights)[..., None]
    matrix -= (weights @ matrix.view(parts, n, -1)).view(parts, 1, parts, n)
    matrix = matrix.mul_(root).mul_(root[:, None, None]).view_as(gram)
    right = (root * (target - (target @ weights)[:, None])).reshape(-1, 1)
    # Rounding in the Gram matrix can leave eigenvalues below zero by about this much.
    rounding = torch.finfo(gram.dtype).eps * float(matrix.diagonal().sum())
    matrix.diagonal().add_(max(shift, rounding))
    factor, failed = torch.linalg.cholesky_ex(matrix)
    solved = (
        torch.linalg.solve_ex(matrix, right)[0] if failed else torch.cholesky_solve(right, factor)
    )
    z = root * solved.view(parts, n)
    return z - weights * z.sum(1, keepdim=True)
