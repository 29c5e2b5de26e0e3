"""DMRG on dense tensors at a fixed bond, steered to a space by penalties."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from antn_lightning.limits import require_memory
from antn_lightning.mps.charged.compress import from_amplitudes
from antn_lightning.mps.charged.dmrg import UNTIMED, Run
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.charged.search import EVERY_KIND
from antn_lightning.mps.charged.sectors import SOFT_EXCITATION
from antn_lightning.mps.dense import MPS, bond_dims, to_arrays, truncate
from antn_lightning.mps.mpo import (
    MPO,
    build_mpo,
    diagonal_mpo,
    expectation,
    mpo_sum,
    sz_mpo,
    with_sz_penalty,
)
from antn_lightning.mps.results import DMRGResult
from antn_lightning.physics.cache import load_cached, save_cached
from antn_lightning.physics.exact import ground_state, lowest_levels
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.references import MAX_EXACT_STATES
from antn_lightning.physics.space import FLIP_COST, Conserved, Space, check_terms
from antn_lightning.physics.units import centred, reproducible, unit_of
from antn_lightning.progress import progress_bar

_METHOD = 4  # Part of the cache key: raise it when the same arguments give another state.
_MOST_SWEEPS = 40  # Each goes right and back. Most runs converge long before.
# A stage ends when a sweep gains less than this fraction of the energy. Above the search bond
# a sweep is dear, and the larger figure is still far below the error of the truncation.
_TOLERANCE, _TOLERANCE_AT_LARGE_BOND = 1e-6, 3e-5
_MAX_VARIANCE_WORK = 2e10  # operations: a few seconds
_MIN_SEARCH_BOND = 16  # A smaller bond traps DMRG, so it is reached by truncation.
_MAX_SEARCH_BOND = 48  # of the other starts, which only have to tell the phases apart
_STRAYED = 0.25  # from the wanted Sz: a quarter of the way to the next sector

Stage = tuple[int, int, float]  # the bond, the sites optimised at once, and the penalty on Sz


def dense_dmrg(
    operator: Operator, space: Space, bond_dim: int, seed: int, n_candidates: int
) -> DMRGResult:
    """Return the best MPS of n_candidates runs."""
    n, order, dims = operator.n_sites, np.array(space.order), space.step_dims
    bond_dim = max(bond_dims(dims, bond_dim))
    numbers = [int(x) for x in (_METHOD, bond_dim, seed, n_candidates, _MOST_SWEEPS, *order)]
    key = operator.fingerprint, space.key, numbers
    # A mask is code, which no key of the cache could stand for.
    stored = load_cached("dmrg", key) if space.mask is None else None
    mps = [stored[f"tensor_{i}"] for i in range(n)] if stored else []
    if stored and "starts" in stored:
        values: list[Any] = [None if np.isnan(x) else x for x in stored["numbers"].tolist()]
        n_starts, n_agreeing = stored["starts"].tolist()
        found = DMRGResult(ChargedMPS.uncharged(mps, order), *values)
        return replace(found, n_starts=n_starts, n_agreeing=n_agreeing, cached=True)

    allowed = None
    if space.mask is not None:
        from antn_lightning.mps.automaton import indicator  # it imports torch

        allowed = indicator(space)
    mpo = build_mpo(centred(operator), order)
    width = max(map(len, mpo)) + max(map(len, allowed or []), default=1)
    squares = [dim**2 for dim in bond_dims(dims, max(bond_dim, _MIN_SEARCH_BOND))]
    require_memory(
        2 * mpo[0].itemsize * (width + 8) * (sum(squares) + 8 * max(squares)),
        f"DMRG with bond_dim = {bond_dim} on {n} sites",
        "Use a smaller bond_dim.",
    )
    starts = 1, 1
    if n == 1:
        vector = np.eye(dims[0])[:, space.indices()] @ ground_state(operator, space)[1]
        mps = [vector.reshape(1, -1, 1)]
    else:
        if space.mask is None:
            rival = _rival(operator, space, bond_dim, seed)
        with progress_bar(f"DMRG at bond {bond_dim}", None, "step") as bar:
            search = _Search(operator, space, allowed, bar.update)
            rngs = (np.random.default_rng([seed, attempt]) for attempt in range(n_candidates))
            # A cache of format 2 holds a state that has not met its rival.
            mps = mps or min((search.run(bond_dim, r) for r in rngs), key=search.penalised_energy)
            if space.mask is None:
                mps, starts = search.against(rival, mps, bond_dim)

    energy, sz = expectation(mps, [mpo]), expectation(mps, [sz_mpo(dims)])
    sz_variance = max(expectation(mps, [sz_mpo(dims, sz)] * 2), 0.0)
    variance, inside = None, 1.0
    if 8 * n * (bond_dim * width) ** 2 * (bond_dim + 2 * width) <= _MAX_VARIANCE_WORK:
        variance = max(expectation(mps, [mpo, mpo]) - energy * energy, 0.0)
    moments = energy + operator.trace_mean, variance, sz, sz_variance
    if space.mask is None:
        record = {"numbers": np.array(moments, float), "starts": np.array(starts)}
        save_cached("dmrg", key, to_arrays(mps) | record)
    else:
        inside = expectation(mps, [diagonal_mpo(allowed)]) if allowed else 0.0
    found = DMRGResult(ChargedMPS.uncharged(mps, order), *moments, inside)
    return replace(found, n_starts=starts[0], n_agreeing=starts[1], cached=bool(stored))


def _rival(operator: Operator, space: Space, bond_dim: int, seed: int) -> DMRGResult:
    """Return the exact state where that is quick, and else the best of many kinds of start."""
    if space.is_enumerable(MAX_EXACT_STATES) and (levels := lowest_levels(operator, space)):
        energy, indices, vector = levels[0]
        mps = from_amplitudes(indices, vector, space.order, Conserved.by(operator), space.dims)
        return DMRGResult.diagonalised(mps, energy, 0.0)
    bond = int(np.clip(bond_dim, _MIN_SEARCH_BOND, _MAX_SEARCH_BOND))
    operator = space.penalised(operator)
    return Run(operator, space, bond, seed, EVERY_KIND, UNTIMED, (), None, None).result()


class _Search:
    """One problem: its scaled MPO, and attempts at its ground state."""

    def __init__(
        self, operator: Operator, space: Space, allowed: MPS | None, on_step: Callable[[], object]
    ) -> None:
        self.operator, self.space = reproducible(operator), space
        self.n_sites, self.allowed, self.on_step = space.n_sites, allowed, on_step
        self.unit = unit_of(operator)

    def penalised_energy(self, mps: MPS) -> float:
        return expectation(mps, [self._penalised(FLIP_COST)])

    def run(self, bond_dim: int, rng: np.random.Generator) -> MPS:
        """Return one attempt's state."""
        dims, total_sz = self.space.step_dims, self.space.total_sz
        shapes = zip(dims, pairwise(bond_dims(dims, 4)), strict=True)
        mps = [rng.normal(size=(left, dim, right)) for dim, (left, right) in shapes]
        if self.allowed:
            mps = [tensor * rng.normal(size=(tensor.shape[1], 1)) for tensor in self.allowed]
        stages = _stages(bond_dim, max(bond_dims(dims, max(bond_dim, _MIN_SEARCH_BOND))))
        mps = self._swept(mps, stages)
        if total_sz is None or abs(expectation(mps, [sz_mpo(dims, total_sz)])) < _STRAYED:
            return mps
        # The weak penalty has let it settle in another sector, from which no sweep leads back.
        room = np.cumsum([1, *dims]) - np.arange(1, len(dims) + 2)
        values = zip(dims, np.diff(room * self.space.charge // room[-1]), strict=True)
        inside = [np.eye(dim)[value].reshape(1, dim, 1) for dim, value in values]
        again = self._swept(inside, [(bond, sites, FLIP_COST) for bond, sites, _ in stages])
        return min(mps, again, key=self.penalised_energy)

    def against(self, rival: DMRGResult, mps: MPS, bond_dim: int) -> tuple[MPS, tuple[int, int]]:
        """Return the state to keep, how many starts were tried, and how many agree with it.

        The rival has to win by more than its own error. Less is only another way to truncate.
        """
        other, own = rival.mps.to_dense_tensors(), self.penalised_energy(mps)
        error = (rival.variance or 0) / self.unit**2 + _TOLERANCE * abs(own)
        lead = own - self.penalised_energy(other)
        if lead > error and self.penalised_energy(other := truncate(other, bond_dim)) < own - error:
            stages = _stages(bond_dim, max(bond_dim, _MIN_SEARCH_BOND))
            last = self._swept(other, [stage for stage in stages if stage[2] == FLIP_COST])
            mps = min(other, last, key=self.penalised_energy)
        is_alone = rival.n_starts and -lead > error / SOFT_EXCITATION
        return mps, (rival.n_starts, 1 if is_alone else rival.n_agreeing)

    def _swept(self, mps: MPS, stages: list[Stage]) -> MPS:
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
        n, order, total_sz = self.n_sites, np.array(self.space.order), self.space.total_sz
        if self.allowed:  # nothing outside can gain this much
            cost = FLIP_COST * n
            mpo = build_mpo(self.operator + self.operator.like([(cost, "")]), order)
            return mpo_sum(mpo, diagonal_mpo([-cost * self.allowed[0], *self.allowed[1:]]))
        # Checks hold from the first sweep on: a state that has broken one cannot find back.
        checks = self.operator.like(check_terms(self.space.checks, self.space.dims))
        mpo = build_mpo(self.operator + FLIP_COST * checks, order)
        return mpo if total_sz is None else with_sz_penalty(mpo, strength, total_sz)


def _stages(bond_dim: int, top: int) -> list[Stage]:
    """Return the settings of each sweep.

    A small bond and a strong penalty both trap DMRG, so the search grows the bond to `top` under a
    weak penalty and imposes both last. One-site sweeps finish it: they truncate nothing, so each
    step lowers the energy of the very state that is returned.
    """
    large = top > _MIN_SEARCH_BOND
    bonds = [2**k for k in range(2, top.bit_length()) if 1.2 * 2**k < top]
    stages = [(bond, 2, FLIP_COST / 200) for bond in bonds[:5] for _ in range(2)]
    stages += [(top, 2, FLIP_COST / 20)] * (2 if large else 10)
    stages += [(bond_dim, 2, FLIP_COST)] * (1 if large else 2)
    return stages + [(bond_dim, 1, FLIP_COST)] * (_MOST_SWEEPS - len(stages))
