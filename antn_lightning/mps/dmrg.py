"""The MPS ground state that an ANTN starts from, and the baseline that it has to beat."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from antn_lightning.limits import require_count, require_memory
from antn_lightning.mps.dense import (
    MPS,
    Order,
    bond_dims,
    checked_order,
    to_arrays,
    truncate,
)
from antn_lightning.mps.mpo import (
    MPO,
    build_mpo,
    diagonal_mpo,
    expectation,
    mpo_sum,
    sz_mpo,
    with_sz_penalty,
)
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.exact import ground_state, require_hermitian
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import centred, dimensionless
from antn_lightning.progress import progress_bar

_METHOD = 4  # Part of the cache key: raise it when the same arguments give another state.
# A stage ends when a sweep gains less than this fraction of the energy. Above the search bond
# a sweep is dear, and the larger figure is still far below the error of the truncation.
_TOLERANCE, _TOLERANCE_AT_LARGE_BOND = 1e-6, 3e-5
_MAX_VARIANCE_WORK = 2e10
_MIN_SEARCH_BOND = 16
_STRAYED = 0.25  # from the wanted Sz
_PENALTY = 2.0  # The most that one spin flip can gain, in units of a site's couplings.


@dataclass(frozen=True)
class DMRGResult:
    """A right-canonical MPS in visiting order, and the total energy and Sz of that very state.

    variance is <H^2> - <H>^2, or None where that would take long. inside is the state's weight on
    what a user's mask allows, or 0 if the mask is too intricate to tell.
    """

    mps: MPS
    energy: float
    variance: float | None
    sz: float
    sz_variance: float
    cached: bool
    inside: float = 1.0


def dmrg(
    operator: Operator,
    bond_dim: int,
    order: Order | None = None,
    space: Space | None = None,
    seed: int = 0,
    tries: int = 1,
    max_sweeps: int = 40,
) -> DMRGResult:
    """Return the best MPS of `tries` runs of DMRG, from the cache if it is there.

    Tensor k belongs to site order[k]. A sweep goes right and back. A penalty steers the state to
    the space's Sz, parities or mask, and the reported energy leaves it out.
    """
    n, space = operator.n_sites, space or Space(operator.n_sites)
    bond_dim = max(bond_dims(n, bond_dim))
    require_count("seed", seed, 0)
    require_count("tries", tries, 1, 1000)
    require_count("max_sweeps", max_sweeps, 1, 100_000)
    require_hermitian(operator)
    space.require_conserved(operator)
    order = checked_order(order, n)
    numbers = [int(value) for value in (_METHOD, bond_dim, seed, tries, max_sweeps, *order)]
    key = operator.fingerprint, space.key, numbers
    allowed = None
    if space.mask is not None:
        from antn_lightning.mps.automaton import indicator  # it imports torch

        allowed = indicator(space.mask, order.tolist())
    elif stored := load_cached("dmrg", key):
        energy, variance, sz, sz_variance = stored["numbers"].tolist()
        mps = [stored[f"tensor_{i}"] for i in range(n)]
        variance = None if np.isnan(variance) else variance
        return DMRGResult(mps, energy, variance, sz, sz_variance, cached=True)

    mpo, constant = build_mpo(centred(operator), order), operator.trace_mean
    width = max(map(len, mpo)) + max(map(len, allowed or []), default=1)
    squares = [dim**2 for dim in bond_dims(n, _search_bond(n, bond_dim))]
    require_memory(
        2 * mpo[0].itemsize * (width + 8) * (sum(squares) + 8 * max(squares)),
        f"DMRG with bond_dim = {bond_dim} on {n} sites",
        "Use a smaller bond_dim.",
    )
    if n == 1:
        vector = np.eye(2)[:, space.indices()] @ ground_state(operator, space)[1]
        mps = [vector.reshape(1, 2, 1)]
    else:
        with progress_bar(f"DMRG at bond {bond_dim}", None, "step") as bar:
            search = _Search(operator, order, space, allowed, bar.update)
            found = (
                search.run(bond_dim, max_sweeps, np.random.default_rng([seed, attempt]))
                for attempt in range(tries)
            )
            mps = min(found, key=lambda state: expectation(state, [search.objective]))

    energy, sz = expectation(mps, [mpo]), expectation(mps, [sz_mpo(n)])
    sz_variance = max(expectation(mps, [sz_mpo(n, sz)] * 2), 0.0)
    variance = None
    if 8 * n * (bond_dim * width) ** 2 * (bond_dim + 2 * width) <= _MAX_VARIANCE_WORK:
        variance = max(expectation(mps, [mpo, mpo]) - energy * energy, 0.0)
    energy += constant
    if space.mask is not None:  # code, which no key of the cache could stand for
        inside = expectation(mps, [diagonal_mpo(allowed)]) if allowed else 0.0
        return DMRGResult(mps, energy, variance, sz, sz_variance, False, inside)
    values = [energy, np.nan if variance is None else variance, sz, sz_variance]
    save_cached("dmrg", key, {**to_arrays(mps), "numbers": values})
    return DMRGResult(mps, energy, variance, sz, sz_variance, cached=False)


class _Search:
    """One problem: its scaled MPO, and attempts at its ground state."""

    def __init__(
        self,
        operator: Operator,
        order: np.ndarray,
        space: Space,
        allowed: MPS | None,
        on_step: Callable[[], object],
    ) -> None:
        self.n_sites, self.order, self.space, self.on_step = operator.n_sites, order, space, on_step
        # Without its constant and in units of the couplings of one site, every model suits the
        # same tolerances and penalties.
        operator, self.allowed = dimensionless(operator), allowed
        self.operator = operator * (1 / (operator.site_strength or 1.0))
        self.objective = self._penalised(_PENALTY)

    def run(self, bond_dim: int, max_sweeps: int, rng: np.random.Generator) -> MPS:
        """Return one attempt's state. It takes max_sweeps sweeps at most, unless it strays."""
        dims = bond_dims(self.n_sites, 4)
        mps = [rng.normal(size=(left, 2, right)) for left, right in pairwise(dims)]
        if self.allowed:
            mps = [tensor * rng.normal(size=(2, 1)) for tensor in self.allowed]
        stages = _stages(bond_dim, _search_bond(self.n_sites, bond_dim), max_sweeps)
        mps, total_sz = self._swept(mps, stages), self.space.total_sz
        if total_sz is None or abs(expectation(mps, [sz_mpo(self.n_sites, total_sz)])) < _STRAYED:
            return mps
        # The weak penalty has let it settle in another sector, from which no sweep leads back.
        n_down = round(self.n_sites / 2 - total_sz)
        is_down = np.diff(np.arange(self.n_sites + 1) * n_down // self.n_sites)
        inside = [np.eye(2)[spin].reshape(1, 2, 1) for spin in is_down]
        again = self._swept(inside, [(bond, sites, _PENALTY) for bond, sites, _ in stages])
        return min(mps, again, key=lambda state: expectation(state, [self.objective]))

    def _swept(self, mps: MPS, stages: list[tuple[int, int, float]]) -> MPS:
        from antn_lightning.mps.sweeps import sweep

        for (bond, sites, penalty), repeats in groupby(stages):
            mps, mpo, last = truncate(mps, bond), self._penalised(penalty), np.inf
            tolerance = _TOLERANCE if bond <= _MIN_SEARCH_BOND else _TOLERANCE_AT_LARGE_BOND
            for _ in repeats:
                mps = sweep(mpo, mps, bond, sites, self.on_step)
                energy = expectation(mps, [mpo])
                if last - energy < tolerance * abs(energy):
                    break
                last = energy
        return mps

    def _penalised(self, strength: float) -> MPO:
        # Checks hold from the first sweep on: a state that has broken one cannot find back.
        checks = [
            (_PENALTY * (2 * parity - 1), " ".join(f"Z{site}" for site in sites))
            for sites, parity in self.space.checks
        ]
        if self.allowed:  # nothing outside can gain this much
            cost = _PENALTY * self.n_sites
            mpo = build_mpo(self.operator + Operator(self.n_sites, [(cost, "")]), self.order)
            return mpo_sum(mpo, diagonal_mpo([-cost * self.allowed[0], *self.allowed[1:]]))
        mpo = build_mpo(self.operator + Operator(self.n_sites, checks), self.order)
        if self.space.total_sz is None:
            return mpo
        return with_sz_penalty(mpo, strength, self.space.total_sz)


def _search_bond(n_sites: int, bond_dim: int) -> int:
    return max(bond_dims(n_sites, max(bond_dim, _MIN_SEARCH_BOND)))


def _stages(bond_dim: int, top: int, max_sweeps: int) -> list[tuple[int, int, float]]:
    """Return the bond, the sites optimised at once and the penalty of each sweep.

    A small bond and a strong penalty both trap DMRG, so the search grows the bond to `top` under a
    weak penalty and imposes both last. One-site sweeps finish it: they truncate nothing, so each
    step lowers the energy of the very state that is returned.
    """
    large = top > _MIN_SEARCH_BOND
    bonds = [2**k for k in range(2, top.bit_length()) if 1.2 * 2**k < top]
    ramp = [(bond, 2, _PENALTY / 200) for bond in bonds for _ in range(2)]
    stages = ramp[: max_sweeps // 4]
    stages += [(top, 2, _PENALTY / 20)] * (max_sweeps // (16 if large else 4))
    stages += [(bond_dim, 2, _PENALTY)] * min(1 if large else 2, (max_sweeps + 1) // 2)
    return stages + [(bond_dim, 1, _PENALTY)] * (max_sweeps - len(stages))
