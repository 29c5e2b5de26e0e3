"""A small autoregressive network whose exact samples come close to those of another state.

It is a neural autoregressive distribution estimator (NADE), whose weights depend on the
displacement between two sites.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from antn_lightning.physics.space import Space
from antn_lightning.physics.stencil import Stencil

WIDTH = 48
_NUMBERS_AT_ONCE = 2**21


class Guide(nn.Module):
    """A normalised distribution over the configurations of one charge, none of which has chance 0.

    If `is_flip_symmetric`, each spin 1/2 is seen and predicted relative to the one before it.
    """

    classes: Tensor
    decay: Tensor
    values: Tensor  # m / S, (sites, values)
    completions: Tensor

    def __init__(self, stencil: Stencil, space: Space, is_flip_symmetric: bool) -> None:
        super().__init__()
        n, n_classes = len(stencil.classes), len(stencil.distances)
        self.n_sites, self.space, self.is_flip_symmetric = n, space, is_flip_symmetric
        decay = np.tril(1 / stencil.distances.clip(1)[stencil.classes], -1).astype(np.float32)
        self.register_buffer("decay", torch.from_numpy(decay), persistent=False)
        self.register_buffer("classes", torch.from_numpy(stencil.classes), persistent=False)
        self._has_gauge = is_flip_symmetric and space.n_values == 2
        values = 1 - 2 * np.arange(space.n_values) / (np.array(space.dims)[:, None] - 1)
        for name, array in {"values": values, "completions": space.log_completions()}.items():
            self.register_buffer(name, torch.from_numpy(array).float(), persistent=False)
        if space.n_values > 2:
            self.square_readout, self.square_bias = (
                nn.Parameter(torch.zeros(k)) for k in (WIDTH, n)
            )
        self.table = nn.Parameter(0.3 * torch.randn(n_classes, WIDTH))
        self.hidden = nn.Linear(WIDTH, WIDTH)
        self.bias, self.readout = (nn.Parameter(torch.zeros(WIDTH)) for _ in range(2))
        self.site_bias, self.site_readout = (nn.Parameter(torch.zeros(n, WIDTH)) for _ in range(2))
        self.by_class, self.by_pair = (nn.Parameter(torch.zeros(s)) for s in (n_classes, (n, n)))

    def forward(self, x: Tensor, kernel: Tensor | None = None) -> Tensor:
        """Return the log chance of each of (batch, sites) configurations of the right charge."""
        kernel, found = self.kernel() if kernel is None else kernel, []
        rows = max(_NUMBERS_AT_ONCE // (self.n_sites * WIDTH), 256) if x.is_cpu else 2**12
        steps = torch.arange(self.n_sites, device=x.device)
        for part in x.long().split(rows):
            spins = self.values[steps, part].to(kernel.dtype)
            sums = (spins @ kernel.flatten(1)).view(len(part), *kernel.shape[1:])
            logits = self._logits(sums, pad(spins, (1, -1), value=1), slice(None))
            before = self.space.conserved.charge(part.cumsum(1) - part)
            logs = (logits + self.completions[steps, before].permute(2, 0, 1)).log_softmax(0)
            found.append(logs.gather(0, part[None])[0].sum(1))
        return torch.cat(found)

    @torch.no_grad()
    def sample(self, uniform: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Turn (batch, sites) numbers in [0, 1) into exact samples and their log chances."""
        n, thresholds = self.n_sites, uniform.T.contiguous()
        spins, x = kernel.new_ones(n + 1, len(uniform)), self.classes.new_empty(n, len(uniform))
        logs, down = kernel.new_empty(n, self.space.n_values, len(uniform)), torch.zeros_like(x[0])
        for t in range(n):
            sums = spins[1 : t + 1].T @ kernel[:t, t]
            logs[t] = (self._logits(sums, spins[t], t) + self.completions[t, down].T).log_softmax(0)
            running = logs[t].double().exp().cumsum(0)
            x[t] = (thresholds[t] * running[-1] >= running[:-1]).sum(0)
            spins[t + 1], down = self.values[t, x[t]], self.space.conserved.charge(down + x[t])
        return x.T.to(torch.int8).contiguous(), logs.gather(1, x[:, None]).sum((0, 1))

    def kernel(self) -> Tensor:
        """Return (from, to, channels). The last channel goes straight to the logit."""
        classes = self.classes.T.flatten()
        shared = torch.cat([self.table, self.by_class[:, None]], 1).index_select(0, classes)
        kernel = shared.view(self.n_sites, self.n_sites, -1)
        kernel[..., -1] += 0.2 * self.by_pair
        return kernel * self.decay.T[..., None]

    def _logits(self, sums: Tensor, previous: Tensor, site: int | slice) -> Tensor:
        """Return the log odds of each value, (values, ...), beyond the uniform ones."""
        gauge = previous if self._has_gauge else torch.ones_like(previous)
        h = silu(torch.addcmul(self.bias + self.site_bias[site], sums[..., :-1], gauge[..., None]))
        h = h + silu(self.hidden(h))
        readout = 0.5 * (self.readout + 0.3 * self.site_readout[site])
        values = self.values[site].movedim(-1, 0)[:, None].to(h.dtype)
        logits = values * ((gauge * (h * readout).sum(-1) + sums[..., -1]) / 2)
        if self.space.n_values > 2:
            logits = logits + values.square() * (h @ self.square_readout + self.square_bias[site])
        return logits
