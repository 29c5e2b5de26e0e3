"""Which configurations exist. Samplers, amplitudes, diagonalisation and DMRG all ask a `Space`.

PyTorch is imported only by the methods that need it, so that `--help` does not wait for it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.matrices import terms_of, times
from antn_lightning.limits import MAX_INDEX_BITS, require_memory, require_number
from antn_lightning.physics.lattice import Order, checked_order
from antn_lightning.physics.operator import Operator, Term

if TYPE_CHECKING:
    from torch import Tensor

# The most that one spin flip can gain, in units of the site strength. A penalty this strong on
# leaving the space outweighs it.
FLIP_COST = 2.0

ParityCheck = tuple[Sequence[int], int]  # sites, and the parity of their number of down spins
Count = TypeVar("Count", int, np.ndarray, "Tensor")


class Conserved(Enum):
    """What the charge is: the number of down spins, its parity, or always 0.

    A larger spin counts as S - m down spins, which is also its value in a configuration.

    The value is the modulus under which charges add, with 0 for none. Files store that number.
    """

    U1, NONE, Z2 = 0, 1, 2

    @classmethod
    def by(cls, operator: Operator) -> "Conserved":
        """Return the finest charge that the operator conserves."""
        if operator.conserves_sz:
            return cls.U1
        return cls.Z2 if operator.conserves_parity(range(operator.n_sites)) else cls.NONE

    def charge(self, n_down: Count) -> Count:
        """Return the charge of this many down spins."""
        return n_down % self._value_ if self._value_ else n_down

    def after(self, charge: int, spin: int) -> int:
        """Return the charge with one more spin."""
        return self.charge(charge + spin)

    def charges(self, most_down: int) -> range:
        """Return the charges that spins can have, given that of all of them down."""
        return range(self.value or most_down + 1)


class Mask(ABC):
    """A constraint on configurations, enforced while they are sampled.

    Subclass it and write `allowed`. The state stays normalised provided that every allowed
    prefix has an allowed continuation.
    """

    @abstractmethod
    def allowed(self, prefix: "Tensor", sites: Sequence[int]) -> "Tensor":
        """Return whether the next spin may be 0 and whether it may be 1, as (batch, 2) booleans.

        With larger spins there are 2S + 1 columns, for the largest S.

        `sites` lists all sites in the order of sampling. prefix is (batch, k) and holds the spins
        of sites[:k]; the next spin is that of sites[k].
        """

    def allowed_along(self, x: "Tensor", sites: Sequence[int], start: int) -> "Tensor":
        """Return `allowed` for each step from `start` on, as (steps, values, batch)."""
        import torch

        return torch.stack(
            [self.allowed(x[:, :k].long(), sites).T for k in range(start, len(sites))]
        )


class Space:
    """All configurations of n_sites spins, or those that obey one kind of constraint.

    The methods take and return spins in `order`, which is that of sampling or of an MPS.

    Attributes:
        dims: The local dimension of each site, 2S + 1. `step_dims` has them in `order`.
        most_down: The sum of 2S.
        conserved: Which charge is fixed: U1 by total_sz, or Z2 by a check of all sites.
        charge: Its value.
        checks: The parity checks, as they were given.
        local_checks: Those that leave out some site, and so are no charge.
        mask: A user's own rule.
    """

    def __init__(
        self,
        n_sites: int,
        total_sz: float | None = None,
        checks: Sequence[ParityCheck] = (),
        mask: Mask | None = None,
        order: Order | None = None,
        dims: Sequence[int] | None = None,
    ) -> None:
        self.n_sites, self.total_sz, self.mask = n_sites, total_sz, mask
        self.dims = tuple(dims or (2,) * n_sites)
        self.order = checked_order(order, n_sites).tolist()
        self.step_dims = [self.dims[site] for site in self.order]
        self.most_down, self.n_values = sum(self.dims) - n_sites, max(self.dims)
        self.checks = [([int(site) for site in sites], parity) for sites, parity in checks]
        self.local_checks = [check for check in self.checks if len(check[0]) < n_sites]
        self._forced = _forced_steps(self.checks, self.order)
        self.conserved, self.charge = Conserved.NONE, 0
        if total_sz is not None:
            self.conserved, self.charge = Conserved.U1, n_down(n_sites, total_sz, self.most_down)
        elif parities := [parity for sites, parity in self.checks if len(sites) == n_sites]:
            self.conserved, self.charge = Conserved.Z2, parities[0]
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

    @classmethod
    def of_charge(
        cls, conserved: Conserved, charge: int, order: Order, step_dims: Sequence[int] | None = None
    ) -> "Space":
        """Return all configurations of one charge."""
        n = len(order)
        dims = np.array(step_dims or [2] * n)[np.argsort(order)].tolist()
        total_sz = (sum(dims) - n) / 2 - charge if conserved is Conserved.U1 else None
        return cls(
            n, total_sz, [(range(n), charge)] * (conserved is Conserved.Z2), None, order, dims
        )

    def reordered(self, order: Order) -> "Space":
        return Space(self.n_sites, self.total_sz, self.checks, self.mask, order, self.dims)

    def settings(self) -> dict[str, Any]:
        """Return primitives for `Space(**settings, mask=mask)`. A user's mask is code."""
        total_sz = None if self.total_sz is None else float(self.total_sz)
        constraints = {"total_sz": total_sz, "checks": self.checks}
        return {"n_sites": self.n_sites, "order": self.order, "dims": self.dims} | constraints

    @property
    def key(self) -> object:
        """What tells this space from others in the cache, apart from its order and a mask."""
        return self.charge if self.conserved is Conserved.U1 else self.checks or None

    @property
    def fixes_only_sz(self) -> bool:
        """Whether there is no constraint but, perhaps, total_sz."""
        return self.mask is None and not self.checks

    @property
    def is_free(self) -> bool:
        """Whether every site may take each of the `n_values`."""
        return self.fixes_only_sz and self.total_sz is None and min(self.dims) == self.n_values

    @property
    def flip_keeps_charge(self) -> bool:
        return self.conserved.charge(self.most_down - self.charge) == self.charge

    def allows(self, x: "Tensor") -> "Tensor":
        """Return whether each of (batch, sites) configurations is allowed."""
        if self.mask is None and not self.local_checks:
            return self.conserved.charge(x.sum(1)) == self.charge
        return self.allowed_along(x).gather(1, x.T[:, None].long()).all(0)[0]

    def allowed(self, prefix: "Tensor") -> "Tensor":
        """Return which values may follow each of (batch, k) prefixes, (batch, values) booleans."""
        import torch

        step = prefix.shape[1]
        values = torch.arange(self.n_values, device=prefix.device)
        exists = (values < self.step_dims[step]).expand(len(prefix), -1)
        if self.mask is not None:
            return self._of_mask(self.mask.allowed(prefix.long(), self.order)) & exists
        if self.conserved is Conserved.U1:
            missing = (self.charge - prefix.sum(1, keepdim=True)) - values
            room = sum(self.step_dims[step + 1 :]) - (self.n_sites - step - 1)
            return (missing >= 0) & (missing <= room) & exists
        if step not in self._forced:
            return exists
        earlier, parity = self._forced[step]
        down = sum((prefix[:, k] for k in earlier), prefix.new_full((len(prefix),), parity))
        return ((down[:, None] + values) % 2 == 0) & exists

    def allowed_along(self, x: "Tensor", start: int = 0) -> "Tensor":
        """Return `allowed` for each step of x from `start` on, as (steps, values, batch)."""
        import torch

        if self.mask is None and self.conserved is not Conserved.U1:
            return torch.stack([self.allowed(x[:, :k]).T for k in range(start, self.n_sites)])
        tops = torch.tensor(self.step_dims[start:], dtype=torch.int32, device=x.device) - 1
        tops, values = tops[:, None, None], tops.new_tensor(range(self.n_values))[:, None]
        if self.mask is not None:
            return self._of_mask(self.mask.allowed_along(x, self.order, start)) & (values <= tops)
        down = (x.cumsum(1, dtype=torch.int32) - x)[:, start:].T.contiguous()[:, None]
        most = (self.charge - values).where(values <= tops, -1)
        room = tops.flip(0).cumsum(0, dtype=torch.int32).flip(0) - tops
        return (down <= most) & (down >= most - room)

    def log_completions(self) -> np.ndarray:
        """Return the log number of ways to end in the charge, as (steps, charge so far, value).

        Each step's are relative to its largest.
        """
        size = self.conserved.value or self.charge + 1
        after = self.conserved.charge(np.arange(size)[:, None] + np.arange(self.n_values))
        logs, found = np.where(np.arange(size + self.n_values) == self.charge, 0, -np.inf), []
        for dim in reversed(self.step_dims):
            found.append(np.where(np.arange(self.n_values) < dim, logs[after], -np.inf))
            logs[:size] = np.logaddexp.reduce(found[-1], 1) - found[-1].max()
        return np.array(found[::-1])

    def random_configurations(self, count: int) -> "Tensor":
        """Return the same int64 rows each time. Each has its own bias, so the charges vary."""
        import torch

        rng = np.random.default_rng(0)
        numbers = rng.random((self.n_values - 1, count, self.n_sites)) < rng.random((count, 1))
        x, values = map(torch.from_numpy, (numbers.sum(0), np.arange(self.n_values)))
        for k in range(self.n_sites):  # the nearest value that is allowed
            distances = (values - x[:, k, None]).abs() + self.n_values * ~self.allowed(x[:, :k])
            x[:, k] = distances.argmin(1)
        if not self.allows(x).all():
            raise self.dead_end()
        return x

    def _of_mask(self, allowed: "Tensor") -> "Tensor":
        if allowed.shape[1] != self.n_values:
            raise InputError(
                f"{type(self.mask).__name__} gives {allowed.shape[1]} columns, and a spin has "
                f"{self.n_values} values. Give one for each."
            )
        return allowed

    def dead_end(self) -> InputError:
        return InputError(
            f"{type(self.mask).__name__} allowed a prefix that it cannot continue, so the state is "
            "not normalised. Forbid the spin that leads to the dead end."
        )

    def penalised(self, operator: Operator) -> Operator:
        """Return the operator plus a penalty that is zero where the local checks hold."""
        terms = [(len(self.local_checks), ""), *check_terms(self.local_checks, self.dims)]
        return operator + FLIP_COST * operator.site_strength * operator.like(terms)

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
        if self._n_bits > MAX_INDEX_BITS:
            return False
        return self._size() <= most if self.mask is None else self._grown(most) is not None

    def indices(self, bytes_each: int = 128) -> np.ndarray:
        """Return the ascending dense indices, if there is room for this much work on each."""
        from antn_lightning.physics.configurations import to_index

        if self._n_bits > MAX_INDEX_BITS:
            raise InputError(
                f"{self.n_sites} sites are too many to enumerate. Use fewer sites, or sample."
            )
        if self.mask is None:
            size, way_out = self._size(), "Use fewer sites, or a sector of total_sz."
            require_memory(size * bytes_each, f"A basis of {size:,} states", way_out)
        if self.is_free or (x := self._grown(math.inf)) is None:
            return np.arange(math.prod(self.dims))
        return np.sort(to_index(x[:, np.argsort(self.order)], self.dims).numpy())

    def _size(self) -> int:
        """With parity checks on whole spins, it is a little off."""
        if self.conserved is Conserved.U1:
            counts = reduce(np.convolve, (np.ones(dim, np.int64) for dim in self.dims))
            return int(counts[self.charge])
        return math.ceil(math.prod(self.dims) / 2 ** len(self._forced))

    @property
    def _n_bits(self) -> int:
        return sum((dim - 1).bit_length() for dim in self.dims)

    def _grown(self, most: float) -> "Tensor | None":
        """Return all configurations, grown a spin at a time, unless they exceed most."""
        import torch

        prefixes = torch.from_numpy(np.zeros((1, 0), np.int8))  # on the host, whatever the default
        for _ in self.order:
            row, spin = self.allowed(prefixes).nonzero().T
            if len(row) > most:
                return None
            prefixes = torch.column_stack([prefixes[row], spin.to(torch.int8)])
        return prefixes


def check_terms(checks: Sequence[ParityCheck], dims: Sequence[int]) -> list[Term]:
    """Return terms that add up to -1 for each check that holds, and to 1 for each other."""
    found: list[Term] = []
    for sites, parity in checks:
        terms: list[Term] = [(2 * parity - 1, "")]
        for i in sites:
            terms = times(terms, terms_of(np.diag((-1) ** np.arange(dims[i])), [i], [dims[i]]))
        found += terms
    return found


def n_down(n_sites: int, total_sz: float, most_down: int | None = None) -> int:
    """Return the sum of a configuration of this total Sz. `most_down` is that of all spins down."""
    require_number("total_sz", total_sz)
    most = most_down or n_sites
    count = most / 2 - total_sz
    if count == int(count) and 0 <= count <= most:
        return int(count)
    near = dict.fromkeys(min(max(k, 0), most) for k in (math.floor(count), math.ceil(count)))
    choices = " or ".join(f"{most / 2 - k:g}" for k in near)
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
