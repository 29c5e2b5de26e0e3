"""What a lattice network takes from a small MPS: its sector, its signs and its symmetries."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from antn_lightning.amplitudes.lattice_network import Design, LatticeNetwork
from antn_lightning.amplitudes.multiplets import amplitude_of
from antn_lightning.amplitudes.parts import seeded
from antn_lightning.estimators.sectors import Sector, projected_ratios
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.physics.connections import connections
from antn_lightning.physics.groups import Group
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice, tiling_of
from antn_lightning.samplers.guided import Guided
from antn_lightning.samplers.streams import Stream, draw, generator
from antn_lightning.wavefunction import Wavefunction

_SAMPLED_SITES, _FEWEST_SAMPLES, _MOMENTUM_SAMPLES = 2**14, 8, 64
_ANGLES = 12  # that are tried for a site of the cell, and for a wave along an open axis
_STARTS, _PASSES = 4, 4
_LEAST_WEIGHT = 0.3  # of the MPS at a momentum that was asked for: with less, it cannot race
_WORTH_BEING_COMPLEX = 0.02  # of the off-diagonal energy


def state_of(mps: ChargedMPS, like: Wavefunction) -> Wavefunction:
    """Return an MPS as a state, on the device and in the precision of another."""
    return Wavefunction(amplitude_of(mps, like.dtype).to(like.device))


def network_state(
    hamiltonian: Hamiltonian, design: Design, seed: int, like: Wavefunction
) -> Wavefunction:
    """Return the untrained network with its guide."""
    lattice, isometries = hamiltonian.lattice, isometries_of(hamiltonian, design)
    with seeded(seed):
        network = LatticeNetwork(lattice, design)
        symmetries = design.is_flip_symmetric, design.is_uniform, isometries
        psi = Wavefunction(network, Guided(lattice, network.space, *symmetries))
    return psi.to(like.device, like.dtype)


def design_for(
    hamiltonian: Hamiltonian, psi: Wavefunction, width: int, depth: int, momentum: list[complex]
) -> tuple[Design | None, bool]:
    """Return a network in the sector of an MPS, and whether that MPS lacks the wanted momentum.

    There is none if a momentum is wanted and the phase rule has none.
    """
    operator, lattice, space = hamiltonian.operator, hamiltonian.lattice, psi.core.space
    phases = phase_rule(hamiltonian, psi)
    design = Design(
        width,
        depth,
        int(space.charge),
        space.conserved.value,
        phases.tolist(),
        space.flip_keeps_charge and operator.commutes_with(range(psi.n_sites), flip=True),
        is_complex=not operator.is_real or not _are_whole(2 * phases),
        is_uniform=all(map(operator.commutes_with, lattice.symmetries("translation"))),
        dims=list(space.dims) if space.n_values > 2 else None,
    )
    if not momentum or (own := momentum_of(design, lattice)) is None:
        return None if momentum else design, False
    if Sector(own).matches(momentum):
        return design, False
    design = dataclasses.replace(design, wave=wave_for(lattice, np.divide(momentum, own).tolist()))
    return design, weight_at(psi, lattice, momentum) < _LEAST_WEIGHT


def phase_rule(hamiltonian: Hamiltonian, psi: Wavefunction) -> np.ndarray:
    """Return the plane wave t, a number for each site, for which |psi| exp(2 pi i t.x) is lowest.

    That is Marshall's rule on squares, stripes at a large J2, and 120 degrees on triangles.
    """
    lattice, n = hamiltonian.lattice, hamiltonian.n_sites
    tiling, per_cell = tiling_of(lattice), lattice.sites_per_cell
    x = draw(psi, (Stream.START,), range(max(_SAMPLED_SITES // n, _FEWEST_SAMPLES)))
    _, row, y, elements, _ = connections(hamiltonian.operator, x)
    if len(y) == 0:
        return np.zeros(n)
    of_x, of_y = psi.log_psi_near(x, row, y)
    # A pair of configurations shares its two ratios of amplitudes, which bounds them.
    terms = (elements * (of_y.real - of_x.real[row]).double().cosh().reciprocal()).cpu().numpy()
    places = np.hstack(
        [tiling.cells.repeat(per_cell, 0), np.eye(per_cell)[np.arange(n) % per_cell]]
    )
    moves, kind = np.unique((y - x[row]).cpu().numpy() @ places, axis=0, return_inverse=True)
    couplings = np.bincount(kind, terms.real) + 1j * np.bincount(kind, terms.imag)

    periods = np.where(tiling.wraps[:, None], tiling.periods, _ANGLES * np.eye(len(tiling.wraps)))
    counts = np.indices(tuple(periods.diagonal().astype(int))).reshape(len(periods), -1)
    waves = np.linalg.solve(periods, counts).T
    rule, energy = _lowest(moves, couplings, waves, _ANGLES)
    if hamiltonian.operator.is_real:
        real, of_real = _lowest(moves, couplings, waves[[_are_whole(2 * k) for k in waves]], 2)
        rule = real if of_real <= energy + _WORTH_BEING_COMPLEX * abs(energy) else rule
    return (places @ rule).round(12) % 1


def isometries_of(hamiltonian: Hamiltonian, design: Design) -> list[list[int]]:
    """Return the point generators that keep H, and the design's phases up to their sense."""

    def keeps(permutation: list[int], phases: Sequence[float]) -> bool:
        changes = (np.take(phases, permutation) + sense * np.array(phases) for sense in (1, -1))
        return any(_are_whole(change - change[0]) for change in changes)

    return [
        permutation
        for permutation in hamiltonian.lattice.symmetries("point")
        if hamiltonian.operator.commutes_with(permutation)
        and all(keeps(permutation, phases) for phases in (design.phases, design.wave) if phases)
    ]


def momentum_of(design: Design, lattice: Lattice) -> list[complex] | None:
    """Return the phase rule's eigenvalue under each translation, if it has one."""
    phases = np.array(design.phases)
    shifts = np.array([phases[0] - phases[p[0]] for p in lattice.symmetries("translation")])
    return (
        np.exp(1j * math.tau * design.charge * shifts).tolist()
        if _are_whole(design.modulus * shifts)
        else None
    )


def wave_for(lattice: Lattice, eigenvalues: Sequence[complex]) -> list[float]:
    """Return the `Design.wave` that multiplies the translations' eigenvalues by these."""
    group, wave = _translations(lattice), np.zeros(lattice.n_sites)
    origins = np.unique(group.permutations.min(0))
    wave[group.permutations[:, origins]] = -np.angle(group.character(eigenvalues))[:, None]
    return (wave / math.tau).tolist()


def weight_at(psi: Wavefunction, lattice: Lattice, eigenvalues: Sequence[complex]) -> float:
    """Return the share of a state that has these eigenvalues under the translations."""
    group, x = _translations(lattice), draw(psi, (Stream.SECTOR,), range(_MOMENTUM_SAMPLES))
    return float(projected_ratios(psi, group, x, [eigenvalues]).real.mean())


def _translations(lattice: Lattice) -> Group:
    return Group(lattice.n_sites, [(p, False) for p in lattice.symmetries("translation")])


def _lowest(
    moves: np.ndarray, couplings: np.ndarray, waves: np.ndarray, n_angles: int
) -> tuple[np.ndarray, float]:
    """Minimise Re sum couplings exp(2 pi i moves.rule), where a rule is a wave and then an angle
    for each site of the cell. The angles are improved one at a time, from several starts."""
    axes, angles = waves.shape[1], np.arange(n_angles) / n_angles
    starts = generator(Stream.START).choice(angles, (_STARTS, moves.shape[1] - axes))
    rules = np.hstack([waves.repeat(_STARTS, 0), np.tile(starts, (len(waves), 1))])
    for column in [*range(axes, moves.shape[1])] * _PASSES:
        rules[:, column] = 0
        terms = couplings * np.exp(1j * math.tau * rules @ moves.T)
        energies = (terms @ np.exp(1j * math.tau * moves[:, column, None] * angles)).real
        rules[:, column] = angles[(energies / (np.abs(couplings).sum() or 1)).round(9).argmin(1)]
    lowest = energies.min(1)
    return rules[lowest.argmin()], float(lowest.min())


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.abs(numbers - numbers.round()).max(initial=0) < 1e-6)
