"""A small autoregressive network whose exact samples come close to those of another state.

It is a neural autoregressive distribution estimator (NADE), whose weights depend on the
displacement between two sites.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad, silu

from antn_lightning.physics.space import Space
from antn_lightning.physics.stencil import Stencil

WIDTH = 48
_NUMBERS_AT_ONCE = 2**21


class Guide(nn.Module):
    """A normalised distribution over the configurations of one charge, none of which has chance 0.

    If `is_flip_symmetric`, each spin is seen and predicted relative to the one before it.
    """

    classes: Tensor
    decay: Tensor

    def __init__(self, stencil: Stencil, space: Space, is_flip_symmetric: bool) -> None:
        super().__init__()
        n, n_classes = len(stencil.classes), len(stencil.distances)
        self.n_sites, self.space, self.is_flip_symmetric = n, space, is_flip_symmetric
        decay = np.tril(1 / stencil.distances.clip(1)[stencil.classes], -1).astype(np.float32)
        self.register_buffer("decay", torch.from_numpy(decay), persistent=False)
        self.register_buffer("classes", torch.from_numpy(stencil.classes), persistent=False)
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
        for part in x.split(rows):
            spins = (1 - 2 * part).to(kernel.dtype)
            sums = (spins @ kernel.flatten(1)).view(len(part), *kernel.shape[1:])
            logits = self._logits(sums, pad(spins, (1, -1), value=1), slice(None))
            logits = logits + self.space.log_odds_of_up((part.cumsum(1) - part).to(spins), steps)
            found.append(logsigmoid(spins * logits).sum(1))
        return torch.cat(found)

    @torch.no_grad()
    def sample(self, uniform: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Turn (batch, sites) numbers in [0, 1) into exact samples and their log chances."""
        n = self.n_sites
        spins, logits = kernel.new_ones(2, n + 1, len(uniform))
        thresholds = torch.logit(uniform.T.clamp(1e-16, 1 - 1e-16)).to(kernel.dtype).contiguous()
        down, steps = torch.zeros_like(spins[0]), torch.arange(n, device=uniform.device)
        for t in range(n):
            sums = spins[1 : t + 1].T @ kernel[:t, t]
            logits[t] = self._logits(sums, spins[t], t) + self.space.log_odds_of_up(down, steps[t])
            is_down = logits[t] <= thresholds[t]
            spins[t + 1], down = 1 - 2 * is_down.to(kernel.dtype), down + is_down
        x = (spins[1:].T < 0).to(torch.int8).contiguous()
        return x, logsigmoid(spins[1:] * logits[:n]).sum(0)

    def kernel(self) -> Tensor:
        """Return (from, to, channels). The last channel goes straight to the logit."""
        classes = self.classes.T.flatten()
        shared = torch.cat([self.table, self.by_class[:, None]], 1).index_select(0, classes)
        kernel = shared.view(self.n_sites, self.n_sites, -1)
        kernel[..., -1] += 0.2 * self.by_pair
        return kernel * self.decay.T[..., None]

    def _logits(self, sums: Tensor, previous: Tensor, site: int | slice) -> Tensor:
        """Return the log odds of up, beyond those of a uniform distribution."""
        gauge = previous if self.is_flip_symmetric else torch.ones_like(previous)
        h = silu(torch.addcmul(self.bias + self.site_bias[site], sums[..., :-1], gauge[..., None]))
        h = h + silu(self.hidden(h))
        readout = 0.5 * (self.readout + 0.3 * self.site_readout[site])
        return gauge * (h * readout).sum(-1) + sums[..., -1]
