"""Keeping a symmetry from raising the energy of the start."""

import numpy as np

from antn_lightning.ansatz.settings import symmetric
from antn_lightning.estimators.monte_carlo import MonteCarlo, survey_samples
from antn_lightning.estimators.sectors import sampled_sectors
from antn_lightning.estimators.statistics import Estimate
from antn_lightning.mps.dense import MPS, added, right_canonical, truncate
from antn_lightning.mps.mpo import MPO, expectation
from antn_lightning.physics.groups import Generator, Group
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log
from antn_lightning.samplers.streams import Stream
from antn_lightning.wavefunction import Wavefunction

_TOLERANCE = 1e-6  # of the energy
_LEAST_WEIGHT = 0.05
_LEAST_KEPT = 0.25  # of what a state keeps whose images do not overlap


def under_flip(mps: MPS, sign: int, hamiltonian: MPO, bond_dim: int) -> tuple[MPS, bool]:
    """Return the start for the sector of this sign, and whether to average over the flip.

    The free flip sees only the half of a state whose first spin is up, so the other half is folded
    onto it. Their sum needs twice the bond, and either half alone may beat the truncated sum. Where
    all three are worse than the start, as in an ordered phase, only the average keeps its energy.
    """
    flip = [np.eye(2)[None, None, ::-1]] * len(mps)
    mps = max(mps, _flipped(mps), key=lambda state: np.linalg.norm(state[0][:, 0]))

    def projected(state: MPS) -> float:
        norm = 1 + sign * expectation(state, [flip])
        energy = expectation(state, [hamiltonian]) + sign * expectation(state, [hamiltonian, flip])
        return energy / norm if norm > 2 * _LEAST_WEIGHT else np.inf

    up, down = (
        [factor * state[0] * np.array([[1], [0]]), *state[1:]]
        for factor, state in ((1, mps), (sign, _flipped(mps)))
    )
    options = [right_canonical(half) for half in (up, down) if np.linalg.norm(half[0]) > 1e-8]
    if (averaged := projected(mps)) < np.inf:
        options.append(truncate(added(up, down), bond_dim))
    folded = min(options, key=projected)
    wanted = max(averaged, expectation(mps, [hamiltonian]))
    is_worse = projected(folded) > wanted + _TOLERANCE * abs(wanted)
    return (mps, True) if is_worse else (folded, False)


def needs_projection(
    start: Wavefunction,
    generators: list[Generator],
    eigenvalues: list[complex],
    operator: Operator,
    energy: float,
) -> bool:
    """Tell whether averaging probabilities is measured to raise this energy, and projecting not.

    That happens where the images overlap and their signs conflict, as with dimer coverings.
    """

    def measured(project: bool) -> Estimate:
        psi = symmetric(start.core, generators, eigenvalues, project)  # type: ignore[arg-type]
        return MonteCarlo((Stream.SECTOR,)).expect(psi, operator, survey_samples(psi))

    group = Group(start.n_sites, generators)
    averaged = measured(project=False)
    if not averaged.mean - energy > 3 * averaged.error + 10 * _TOLERANCE * abs(energy):
        return False
    kept = next(s.weight for s in sampled_sectors(start, group) if s.matches(eigenvalues))
    if kept > _LEAST_KEPT / len(group) and measured(project=True).mean < averaged.mean:
        return True
    log.warning(
        f"only {kept:.1%} of the start lies in the ground state's symmetry sector, so the symmetry "
        "raises its energy and training has to undo that. A larger ansatz.bond_dim may help."
    )
    return False


def _flipped(mps: MPS) -> MPS:
    return [tensor[:, ::-1] for tensor in mps]
