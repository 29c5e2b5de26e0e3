"""Which configurations exist. The sampler, diagonalisation and DMRG all take a `Space`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.limits import require_memory, require_number
from antn_lightning.physics.operator import Operator

if TYPE_CHECKING:
    from torch import Tensor

MAX_INDEX_SITES = 62  # A dense index is an int64.

ParityCheck = tuple[Sequence[int], int]  # sites, and the parity of their number of down spins


class Mask(ABC):
    """A constraint on configurations, enforced while they are sampled.

    Subclass it and write `allowed`. The state stays normalised provided that every allowed
    prefix has an allowed continuation.
    """

    @abstractmethod
    def allowed(self, prefix: "Tensor", sites: Sequence[int]) -> "Tensor":
        """Return whether the next spin may be 0 and whether it may be 1, as (batch, 2) booleans.

        `sites` lists all sites in the order of sampling. prefix is (batch, k) and holds the spins
        of sites[:k]; the next spin is that of sites[k].
        """

    def allowed_along(self, x: "Tensor", sites: Sequence[int], start: int) -> "Tensor":
        """Return `allowed` for each step from `start` on, as (steps, 2, batch)."""
        import torch

        return torch.stack(
            [self.allowed(x[:, :k].long(), sites).T for k in range(start, len(sites))]
        )


class Space:
    """All configurations of n_sites spins, or those that obey one kind of constraint.

    Attributes:
        n_down: The number of down spins at this total_sz, or None.
        checks: The parity checks, as they were given.
        mask: A user's own rule, which sees the sites in `order`.
    """

    def __init__(
        self,
        n_sites: int,
        total_sz: float | None = None,
        checks: Sequence[ParityCheck] = (),
        mask: Mask | None = None,
        order: Sequence[int] | None = None,
    ) -> None:
        self.n_sites, self.total_sz, self.mask = n_sites, total_sz, mask
        self.n_down = None if total_sz is None else n_down(n_sites, total_sz)
        self.checks = [(list(sites), parity) for sites, parity in checks]
        self.order = list(range(n_sites) if order is None else order)
        self.forced = _forced_steps(self.checks, self.order)
        kinds = {
            "a mask of your own": mask is not None,
            "total_sz": total_sz is not None,
            "parity checks": bool(checks),
        }
        if sum(kinds.values()) > 1:
            raise InputError(
                f"{' and '.join(kind for kind, used in kinds.items() if used)} cannot be combined, "
                "because the sampler could meet a dead end. Keep one; total_sz = null turns the "
                "U(1) mask off."
            )

    @property
    def fixes_only_sz(self) -> bool:
        """Whether there is no constraint but, perhaps, total_sz."""
        return self.mask is None and not self.checks

    @property
    def key(self) -> object:
        """Primitives that tell this space from others, apart from a user's mask."""
        return [([int(i) for i in sites], p) for sites, p in self.checks] or self.n_down

    def require_conserved(self, operator: Operator) -> None:
        """Refuse a total Sz or a parity that the operator changes."""
        if self.total_sz is not None and not operator.conserves_sz:
            raise InputError(
                f"total_sz = {self.total_sz:g} needs a Hamiltonian that conserves Sz, and this one "
                "does not. Use null."
            )
        for sites, _ in self.checks:
            if not operator.conserves_parity(sites):
                raise InputError(
                    f"the Hamiltonian does not conserve the parity of sites {sites}. "
                    "Remove that check."
                )

    def is_enumerable(self, most: int) -> bool:
        """Tell whether `indices` would list at most this many configurations."""
        if self.n_sites > MAX_INDEX_SITES:
            return False
        return self._size() <= most if self.mask is None else self._grown(most) is not None

    def indices(self, bytes_each: int = 24) -> np.ndarray:
        """Return the ascending dense indices, if there is room for this much work on each."""
        if self.n_sites > MAX_INDEX_SITES:
            raise InputError(
                f"{self.n_sites} sites are too many to enumerate. Use fewer sites, or sample."
            )
        if self.mask is None:
            size, way_out = self._size(), "Use fewer sites, or a sector of total_sz."
            require_memory(size * bytes_each, f"A basis of {size:,} states", way_out)
        if self.n_down is not None:
            return _with_ones(self.n_sites, self.n_down)
        grown = None if self.fixes_only_sz else self._grown(math.inf)
        if grown is None:
            return np.arange(2**self.n_sites)
        return np.sort(grown @ (1 << self.n_sites - 1 - np.array(self.order)))

    def _size(self) -> int:
        if self.n_down is not None:
            return math.comb(self.n_sites, self.n_down)
        return 2 ** (self.n_sites - len(self.forced))

    def _grown(self, most: float) -> np.ndarray | None:
        """Return all configurations in `order`, grown a spin at a time, unless they exceed most."""
        prefixes = np.zeros((1, 0), np.int8)
        for step in range(self.n_sites):
            allowed = np.ones((len(prefixes), 2), bool)
            if self.mask is not None:
                import torch

                rows = torch.from_numpy(prefixes).long()
                allowed = self.mask.allowed(rows, self.order).numpy()
            elif step in self.forced:
                earlier, parity = self.forced[step]
                allowed = (prefixes[:, earlier].sum(1, keepdims=True) + (0, 1)) % 2 == parity
            row, spin = allowed.nonzero()
            if len(row) > most:
                return None
            prefixes = np.column_stack([prefixes[row], spin.astype(np.int8)])
        return prefixes


def n_down(n_sites: int, total_sz: float) -> int:
    """Return the number of down spins, which are the 1s, in a configuration of this total Sz."""
    require_number("total_sz", total_sz)
    count = n_sites / 2 - total_sz
    if count == int(count) and 0 <= count <= n_sites:
        return int(count)
    near = dict.fromkeys(min(max(k, 0), n_sites) for k in (math.floor(count), math.ceil(count)))
    choices = " or ".join(f"{n_sites / 2 - k:g}" for k in near)
    raise InputError(
        f"total_sz = {total_sz:g} is impossible on {n_sites} sites. Use {choices}, or null for "
        "no constraint."
    )


def _forced_steps(
    checks: Sequence[ParityCheck], order: Sequence[int]
) -> dict[int, tuple[list[int], int]]:
    """Combine the checks over GF(2) until each ends at a step of its own.

    That step is then forced by some earlier steps and a parity, and all others are free. So the
    sampler meets no dead end.
    """
    step_of = {site: step for step, site in enumerate(order)}
    rules: dict[int, tuple[frozenset[int], int]] = {}
    for check, parity in checks:
        if len(set(check)) < len(check) or not set(check) <= step_of.keys():
            raise InputError(
                f"the parity check {check} must list distinct sites from 0 to {len(order) - 1}."
            )
        steps = frozenset(step_of[site] for site in check)
        while steps and max(steps) in rules:
            other_steps, other_parity = rules[max(steps)]
            steps, parity = steps ^ other_steps, parity ^ other_parity
        if steps:
            rules[max(steps)] = steps, parity
        elif parity:
            raise InputError(
                f"the parity check {check} contradicts the others, so no configuration is left. "
                "Remove it or change its parity."
            )
    return {last: (sorted(steps - {last}), parity) for last, (steps, parity) in rules.items()}


def _with_ones(n_bits: int, wanted: int) -> np.ndarray:
    """Return, in ascending order, the numbers of n_bits bits in which this many are 1."""
    none, by_count = np.empty(0, np.int64), {0: np.zeros(1, np.int64)}
    for bit in range(n_bits):
        reachable = range(max(0, wanted - (n_bits - 1 - bit)), wanted + 1)
        by_count = {
            k: np.concatenate([by_count.get(k, none), by_count.get(k - 1, none) | 1 << bit])
            for k in reachable
        }
    return by_count[wanted]
