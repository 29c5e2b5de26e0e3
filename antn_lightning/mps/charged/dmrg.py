"""DMRG with a conserved charge, to the lowest energy that a time and a memory allow."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import ThreadpoolController

from antn_lightning.errors import InputError
from antn_lightning.limits import machine_memory, require_number
from antn_lightning.mps.charged.mpo import charged_mpo
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.charged.plan import Footprint, next_bond
from antn_lightning.mps.charged.sectors import FIRST_BOND, candidate_sectors, race
from antn_lightning.mps.charged.starts import product_state, projected
from antn_lightning.mps.results import DMRGResult, Store
from antn_lightning.mps.states import digest
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.space import Conserved, Space
from antn_lightning.physics.units import centred, dimensionless
from antn_lightning.progress import log, progress_bar

if TYPE_CHECKING:
    from antn_lightning.mps.charged.sweeps import Sweeper

_METHOD = 1  # Part of the cache key: raise it when saved states should no longer be continued.
_TOLERANCE = 1e-9  # A sweep that gains less than this fraction of the energy has gained nothing.
# While the bond grows fast, a step only has to move downhill. Near convergence it has to arrive.
_KRYLOV, _FINE_KRYLOV, _FINE_GAIN = 3, 8, 1e-5
_ROUGH = 3e-5  # A state with this much variance for its energy is off by far more than a float32.
_LOWER_COPIES = 3  # Of a state to avoid: its blocks, TeNPy's arrays of them, and its overlaps.
_SCAN_SHARE, _RACE_SHARE = 0.5, 0.2  # Of the time, after which these stages of a search stop.
_LEAST_SWEEP = 0.2  # Of the last sweep's time: with less left, another would only be set up.
_BOND_SLACK = 1.1  # The bond that fits the memory moves this much with the sparsity of the blocks.
_IDLE_GAIN = 1e-3  # Of the variance: at the largest bond, far below the error of the truncation.
_SEARCH_AGAIN = 4  # An undecided search is repeated only with this many times the time that it had.


@contextmanager
def _lean_tenpy() -> Iterator[None]:
    """Turn off TeNPy's log of each option read, and its checks of each array made."""
    from tenpy.tools.optimization import temporary_level

    logger = logging.getLogger("tenpy")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with temporary_level("skip_arg_checks"):
            yield
    finally:
        logger.setLevel(level)


def one_thread_pool() -> AbstractContextManager[object]:
    """Leave the threads to SciPy's BLAS, in which TeNPy multiplies.

    NumPy's wheel has a BLAS of its own. A sweep uses both in turn, and the idle one's spinning
    threads would make two cores slower than one.
    """
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    of_numpy = [path for path in paths if "numpy" in path and len(paths) > 1]
    return pools.select(filepath=of_numpy).limit(limits=1)


class Run:
    """One call of `dmrg`: the dimensionless problem, the clock, and the best state so far."""

    def __init__(
        self,
        operator: Operator,
        space: Space,
        max_bond: int,
        seed: int,
        seconds: float,
        lower: Sequence[ChargedMPS],
        save_to: Path | None,
    ) -> None:
        began, max_bytes = monotonic(), machine_memory() / 2
        require_number("seconds", seconds, 0)
        self.order, self.conserved = np.array(space.order), Conserved.by(operator)
        self.charges = candidate_sectors(operator, space, every=bool(lower))
        self.lower = lower = [mps for mps in lower if mps.charge in self.charges]
        held = sum(b.nbytes for mps in lower for tensor in mps.blocks for b in tensor.values())
        self.max_bytes = max(max_bytes - _LOWER_COPIES * held, max_bytes / 8)
        self.seconds, self.max_bond = seconds, max_bond
        numbers = [int(x) for x in (_METHOD, max_bond, seed, *space.order)]
        avoided = [digest(list(mps.to_arrays().values())) for mps in lower]
        self.store = Store((operator.fingerprint, self.charges, numbers, *avoided), save_to)
        self.best = self.store.load()
        self.origin = began - (self.best.seconds if self.best else 0.0)
        self.lowest = self.best.scaled_energy if self.best else math.inf
        # The same start would hold nothing more of a degenerate level that it has already given.
        self.rng = np.random.default_rng([seed, len(lower)] if lower else seed)
        # A constant alone has the unit 0.
        self.constant, self.unit = operator.trace_mean, centred(operator).site_strength
        self.operator = dimensionless(operator) if self.unit else Operator(space.n_sites, [(1, "")])
        self.durations: list[float] = []
        self.saving_time = 0.0

    def result(self) -> DMRGResult:
        """Return the saved state if these seconds cannot improve it, and else go on from it."""
        if self.best and (
            self.seconds <= max(self.best.seconds, self.best.finished_for)
            or (self.best.converged and not self._needs_search)
        ):
            return self.best
        self.best = self.best and replace(self.best, cached=False)
        self.mpo = charged_mpo(self.operator, self.order, self.conserved)
        footprint, bond = Footprint(self.mpo, None, self.max_bytes), min(FIRST_BOND, self.max_bond)
        if footprint.largest_bond(bond) < bond:
            raise InputError(
                f"DMRG on {len(self.order)} sites needs {footprint.n_bytes(bond, 1):,.0f} bytes, "
                f"and has {self.max_bytes:,.0f}. Use more memory, or a smaller ansatz.bond_dim."
            )
        with _lean_tenpy(), one_thread_pool(), progress_bar("DMRG", 100, "%") as self.bar:
            if self._needs_search:
                self.search()
            return self.ramp()

    @property
    def _needs_search(self) -> bool:
        if self.best is None:
            return True
        has_more_time = self.seconds > _SEARCH_AGAIN * self.best.searched_for
        return has_more_time and not self.best.sector_is_settled

    @property
    def spent(self) -> float:
        return monotonic() - self.origin

    @property
    def left(self) -> float:
        """The time for sweeps, after a reserve for saving a state that has grown."""
        return self.seconds - self.spent - 2 * self.saving_time

    def search(self) -> None:
        """Sweep at small bonds in the sectors that may be lowest."""
        n, charges, began, left = len(self.order), self.charges, self.spent, self.left
        found: dict[int, tuple[ChargedMPS, float, float]] = {}  # state, energy and penalty
        spinors = product_state(self.operator, self.rng)

        def advance(charge: int, bond: int) -> float:
            if is_new := charge not in found:
                is_excited = bool(self.lower)
                start = projected(spinors, self.order, self.conserved, charge, self.rng, is_excited)
            else:
                start = found[charge][0]
            sweeper = self._sweeper(start, bond)
            is_polarised = self.conserved is Conserved.U1 and charge in (0, n)
            for _ in range(1 if is_polarised else 3 if is_new else 2):
                if not self._sweep(sweeper, bond, _KRYLOV + 1):
                    break
            found[charge] = sweeper.state(), sweeper.energy, sweeper.penalty
            return sweeper.energy

        def may_go_on(scanning: bool) -> bool:
            share = _SCAN_SHARE if scanning else _RACE_SHARE
            return self.best is None or self.spent - began < share * left

        # Each sector gets an equal share of the memory.
        limit = Footprint(self.mpo, None, self.max_bytes / len(charges)).largest_bond(self.max_bond)
        limit = max(limit, min(FIRST_BOND, self.max_bond))
        guess = float(np.linalg.norm(spinors[:, 1]) ** 2)
        is_settled = race(charges, guess, n, limit, advance, may_go_on)
        assert self.best is not None
        winner = min(found, key=lambda charge: found[charge][1], default=self.best.mps.charge)
        if winner != self.best.mps.charge and found[winner][1] < math.inf:
            # An earlier, shorter search chose another sector, and led only by its larger bond.
            self._adopt(*found[winner])
        self._update(sector_is_settled=is_settled, searched_for=self.seconds)

    def ramp(self) -> DMRGResult:
        """Grow the bond of the best state until it converges or the time is up."""
        assert self.best is not None
        if self.best.converged:
            return self.best
        sweeper = self._sweeper(self.best.mps, self.best.bond)
        idle, krylov, explore, limit = 0, _KRYLOV, True, self.max_bond
        sweeper.variance = self.best.last_fall / (self.unit or 1)  # a guess, until it has swept
        while self.left > _LEAST_SWEEP * (self.durations[-1] if self.durations else 0):
            sweeper.is_single = sweeper.variance > _ROUGH * abs(self.lowest)
            footprint = Footprint(self.mpo, self.best.mps, self.max_bytes, sweeper.is_single)
            limit, before = footprint.largest_bond(self.max_bond), self.lowest
            if sweeper.bond_dim > _BOND_SLACK * limit:
                break  # It was saved by a run that had more memory.
            limit = max(limit, sweeper.bond_dim)
            bond = next_bond(sweeper.bond_dim, limit, self.durations, self.left)
            sweeper.stride = footprint.stride(bond)
            has_room = bond > sweeper.bond_dim
            if not self._sweep(sweeper, bond, krylov, explore):
                break
            gain, scale = before - self.lowest, abs(self.lowest)
            krylov = _KRYLOV if gain > _FINE_GAIN * scale else _FINE_KRYLOV
            is_full = sweeper.bond_dim >= limit
            is_idle = gain <= max(_TOLERANCE * scale, _IDLE_GAIN * sweeper.variance * is_full)
            if is_idle and not explore:
                is_exact = sweeper.variance <= _TOLERANCE * scale
                self.best = replace(
                    self.best, converged=is_exact or limit == self.max_bond, is_exact=is_exact
                )
                break
            idle = idle + 1 if is_idle and (has_room or is_full) else 0
            explore = explore and idle < 2
        if limit < min(self.max_bond, _BOND_SLACK * sweeper.bond_dim) and not self.best.converged:
            log.info(f"DMRG's memory ends at bond {limit:,}. More would lower the energy.")
        return self._update(finished_for=self.seconds)

    def _sweeper(self, mps: ChargedMPS, bond: int) -> "Sweeper":
        from antn_lightning.mps.charged.sweeps import Sweeper

        sweeper = Sweeper(
            self.mpo, mps, self.rng, [m for m in self.lower if m.charge == mps.charge]
        )
        sweeper.stride = Footprint(self.mpo, mps, self.max_bytes).stride(bond)
        return sweeper

    def _sweep(self, sweeper: "Sweeper", bond: int, krylov: int, explore: bool = True) -> bool:
        """Run a sweep and save the best state. Tell whether the time let it finish."""
        began = last = self.spent
        for _ in sweeper.sweep(bond, krylov, explore):
            now = self.spent
            try:
                done = min(now / self.seconds, 1.0) if self.seconds else 1.0
                self.bar.update(int(100 * done) - self.bar.n)  # where a signal stops the run
            except BaseException:
                self._keep(sweeper)
                raise
            if self.left < now - last and min(self.lowest, sweeper.energy) < math.inf:
                self._keep(sweeper)
                return False
            last = now
        self._keep(sweeper, margin=0.0 if explore else 1e-12 * abs(self.lowest))
        self.durations.append(self.spent - began)
        return True

    def _keep(self, sweeper: "Sweeper", margin: float = 0.0) -> None:
        """Save the time spent, and the state if it is the best to within a margin."""
        began = self.spent
        if sweeper.energy < self.lowest + margin:
            self._adopt(sweeper.state(), sweeper.energy, sweeper.penalty)
        elif self.best is not None:
            self._update()
        self.saving_time = max(self.saving_time / 2, self.spent - began)

    def _adopt(self, mps: ChargedMPS, scaled: float, penalty: float) -> None:
        self.lowest, energy = scaled, self.constant + self.unit * (scaled - penalty)
        self.best = self.best or DMRGResult(mps, energy)
        history = *self.best.history, (self.spent, mps.bond_dim, energy)
        self._update(
            mps=mps,
            energy=energy,
            scaled_energy=scaled,
            history=history,
            converged=False,
            is_exact=False,
        )

    def _update(self, **changes: Any) -> DMRGResult:
        assert self.best is not None
        self.best = replace(self.best, seconds=self.spent, **changes)
        self.store.save(self.best)
        return self.best
