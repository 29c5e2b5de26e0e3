"""How a trained pair product is sampled, and how many Lanczos steps it can afford."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from torch import Tensor

from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.amplitudes.powers import powers
from antn_lightning.progress import log, shown
from antn_lightning.samplers.conditionals import candidates, fitted
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.samplers.streams import Stream, uniforms
from antn_lightning.training.budget import planner
from antn_lightning.training.trainer import ranks
from antn_lightning.wavefunction import Wavefunction

if TYPE_CHECKING:
    from antn_lightning.training.budget.objective import AutoVMC

_SURVEY_SHARE = 0.01  # of the budget, for each of the draws and the chains
_FEWEST, _MOST = 128, 4096  # draws or chains
_LEAST_FITTED = 200  # draws, for the 54 weights of their network
_LEAST_EFFECTIVE = 30  # draws, without which their effective share is itself a guess
_WORTH_BEING_EXACT = 3  # times the cost of chains
_MOST_CANDIDATES = 32
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 64
_SIGMAS, _MOST_MEMORY = 3, 0.3  # of the drift of log |psi|, and its correlation, over half a chain
_FEWEST_TIMED, _TIMED_ROWS = 2, 32
_UNCONVERGED = (
    f"The Markov chains have not converged in {4 * _MOST_SWEEPS} sweeps, so the energy may be "
    "biased. Do not use it: set ansatz.prior to mps, in a new folder."
)


class Survey(NamedTuple):
    """The effective share of single draws, and the seconds of one and of a whole chain."""

    share: float
    n_effective: float
    log_norm: float
    draw_seconds: float
    n_sweeps: int
    has_converged: bool
    chain_seconds: float
    network: list[list[float]] | None = None


def choose(module: "AutoVMC") -> None:
    """Give the module's state its sampler, and the planner the cost of each number of steps.

    A projected state keeps the steps that its group was chosen for.
    """
    m, psi, plan = module.measured, cast(PairProduct, module.psi.core), module.start.summary["plan"]

    def measure() -> tuple[Survey, list[float]]:
        with shown("choosing the sampler"):
            key, seconds = (module.seed, Stream.START, 1), _SURVEY_SHARE * module.budget.seconds
            found, x = survey(psi, SiteBySite(module.operator).to(psi.device), key, seconds)
            return found, _step_seconds(module, x[:_TIMED_ROWS], seconds)

    found, m.step_seconds = ranks.on_first_rank(measure)
    m.seconds_left, m.draw_seconds = module.budget.left_to_plan, found.chain_seconds
    if (n_images := module.psi.n_images) == 1:
        m.n_steps = planner.lanczos_steps(m)
        n_images = planner.most_pair_images(m)
    n_candidates, n_sweeps = sampler_for(found, m.step_seconds[m.n_steps] * n_images)
    m.draw_seconds = found.chain_seconds if n_sweeps else n_candidates * found.draw_seconds
    sampler = SiteBySite(module.operator, n_candidates, n_sweeps, found.network)
    sampler.log_norm.fill_(found.log_norm)
    module.use(Wavefunction(module.psi.base, sampler.to(psi.device, psi.dtype)))
    plan |= {"sampler": "independent chains" if n_sweeps else "exact draws"}
    plan |= {"effective_share": found.share, "n_candidates": n_candidates, "n_sweeps": n_sweeps}
    log.info(f"samples: {plan['sampler']}; {found.share:.1%} of single draws would count")
    others = [text for text in module.start.summary["warnings"] if text != _UNCONVERGED]
    is_unconverged = bool(n_sweeps) and not found.has_converged
    module.start.summary["warnings"] = others + [_UNCONVERGED] * is_unconverged


def sampler_for(found: Survey, sample_seconds: float) -> tuple[int, int]:
    """Return the candidates and the sweeps, given the time that a sample takes once it is drawn.

    M candidates leave 1 + excess / M samples for each that counts. At least half must count.
    """
    excess = 1 / found.share - 1
    best = math.sqrt(excess * sample_seconds / found.draw_seconds)
    count = max(math.ceil(excess), min(round(best), _MOST_CANDIDATES), 1)
    exact = (count * found.draw_seconds + sample_seconds) * (1 + excess / count)
    is_affordable = exact < _WORTH_BEING_EXACT * (found.chain_seconds + sample_seconds)
    is_even = found.n_effective > _LEAST_EFFECTIVE and count <= _MOST_CANDIDATES
    is_exact = is_even and (is_affordable or not found.has_converged)
    return (count, 0) if is_exact else (1, found.n_sweeps)


def survey(
    psi: PairProduct, sampler: SiteBySite, key: tuple[int, ...], seconds: float
) -> tuple[Survey, Tensor]:
    """Fit the draws' network, draw for this long, and double the length of chains until they forget
    where they were.

    A chain that is measured is twice as long as the first that passes. The samples come too.
    """

    def numbers(count: int, part: int) -> Tensor:
        return uniforms((*key, part), range(count), psi.n_sites, psi.device)

    each = _timed(lambda: candidates(psi, numbers(_TIMED_ROWS, 0)))[1]
    count, network = min(max(int(seconds / each), _FEWEST), _MOST), sampler.network
    if count >= 4 * _LEAST_FITTED:
        network = fitted(psi, numbers(count // 4, 1), network)
    (x, log_weights), each = _timed(lambda: candidates(psi, numbers(count, 2), network))
    n_effective = float(1 / log_weights.softmax(0).square().sum())
    log_norm = float(log_weights.logsumexp(0)) - math.log(len(x))
    share, x = n_effective / len(x), x[: max(len(x) // 4, _FEWEST)]

    def walk(n_sweeps: int, part: int) -> Tensor:
        seeds = uniforms((*key, n_sweeps, part), range(len(x)), 1, psi.device)[:, 0]
        return sampler.walk(psi, x, seeds, n_sweeps)

    length, has_converged, x = _FIRST_SWEEPS, False, walk(_FIRST_SWEEPS, 0)
    while not has_converged and length <= _MOST_SWEEPS:
        before = psi.log_psi(x).real
        x, half = _timed(lambda: walk(length, 1))  # noqa: B023
        has_converged, length = forgets(before, psi.log_psi(x).real), 2 * length
    chains = 2 * length, has_converged, each + 4 * half
    return Survey(share, n_effective, log_norm, each, *chains, network.tolist()), x


def forgets(before: Tensor, after: Tensor) -> bool:
    """Tell from a value of each chain, at two times, that they neither drift nor remember."""
    change = after - before
    is_level = change.mean().abs() <= _SIGMAS * change.std() / math.sqrt(len(change))
    return bool(is_level and change.var() >= (1 - _MOST_MEMORY) * (before.var() + after.var()))


def _step_seconds(module: "AutoVMC", x: Tensor, seconds: float) -> list[float]:
    """Return the time of a sample's energy after no step, one and two.

    One sample of the last may be too slow to time. It takes at most half a one-step energy for each
    neighbour.
    """

    def timed(count: int, rows: Tensor) -> float:
        return _timed(lambda: powers(module.psi.core, module.operator, rows, count).density)[1]

    timed(2, x[:1])  # It may compile kernels.
    times = [timed(1, x), timed(2, x)]
    most = times[1] * len(module.operator.flips) / 4
    n_rows = int(seconds / most)
    return [*times, timed(3, x[:n_rows]) if n_rows >= _FEWEST_TIMED else most]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return what the work gives, and its seconds for each row."""
    began = time.monotonic()
    found = work()
    rows = found[0] if isinstance(found, tuple) else found
    return found, (time.monotonic() - began) / len(rows.cpu())
