"""Projecting a lattice network on the symmetries that are measured to lower its energy.

With r = (P psi) / psi, the projection changes the energy by <(E_local - E)* r> / <r>. That takes
one local energy for each sample, where measuring P psi takes one for each image.
"""

import math
import time
from typing import NamedTuple

import torch

from antn_lightning.ansatz.guided import GuidedState
from antn_lightning.estimators.blur import Blurred
from antn_lightning.estimators.large_bond import Generator
from antn_lightning.estimators.sampling import Batch, draw_batch
from antn_lightning.estimators.sectors import Sector, projected_ratios
from antn_lightning.estimators.statistics import Estimate, Moments, ratio_of_means, shifted
from antn_lightning.physics.groups import Group, first_elements
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.units import centred
from antn_lightning.training.auto.symmetry import Projection

_FIRST_SAMPLES, _MOST_SAMPLES = 32, 8192
_LEAST_GAIN = 1e-6  # of the energy


class Survey(NamedTuple):
    """Fresh samples of the state, its energy, and the time of one sample."""

    batch: Batch
    energy: Estimate
    sample_seconds: float


def survey(psi: GuidedState, operator: Operator, key: tuple[int, ...], seconds: float) -> Survey:
    """Draw for about this long."""
    source, began, parts, count = (
        Blurred(psi, centred(operator)),
        time.monotonic(),
        list[Batch](),
        0,
    )
    while count < _MOST_SAMPLES and (not parts or time.monotonic() - began < 0.8 * seconds):
        rows = range(count, count + max(count // 4, _FIRST_SAMPLES))
        parts.append(draw_batch(source, key, rows))
        count = rows.stop
    batch, moments = (
        Batch(*map(torch.cat, zip(*parts, strict=True))),
        Moments(sync_on_compute=False).to(psi.device),
    )
    moments.update(batch.values, batch.weights, batch.counts)  # type: ignore[arg-type]
    energy = shifted(moments.estimate(psi.dtype), operator.trace_mean)
    return Survey(batch, energy, (time.monotonic() - began) / count)


def candidates(lattice: Lattice, operator: Operator, may_flip: bool) -> list[Generator]:
    """Return the point group's generators, and the spin flip, where they keep the operator."""
    permutations = map(tuple, lattice.symmetries("rotation") + lattice.symmetries("point"))
    found = [(list(permutation), False) for permutation in dict.fromkeys(permutations)]
    found += [(list(range(lattice.n_sites)), True)] * may_flip
    return [generator for generator in found if operator.commutes_with(*generator)]


def best_projection(
    psi: GuidedState,
    batch: Batch,
    own: Projection,
    generators: list[Generator],
    most_elements: float,
) -> Projection:
    """Add to the state's own projection each generator that gains, in its heaviest sector."""
    assert batch.values is not None
    weights, chosen = batch.weights / batch.weights.mean(), own
    energy = (weights * batch.values).mean()
    for generator in generators:
        more = [*chosen.generators, generator]
        size = len(first_elements(psi.n_sites, more, int(most_elements) + 1))
        if not chosen.n_elements < size <= most_elements:
            continue
        group, options = Group(psi.n_sites, more), []
        wanted = [*chosen.eigenvalues, None]
        sectors = [values for values in group.characters() if Sector(values, 1).matches(wanted)]
        for values, r in zip(sectors, projected_ratios(psi, group, batch.x, sectors), strict=True):
            kept = (weights * r.real).mean()
            gains = weights * ((energy - batch.values).conj() * (r - kept)).real
            gain, error = ratio_of_means(gains, weights * r.real)
            options.append(Projection(more, values, len(group), float(kept), gain - error))
        best = max(options, key=lambda option: option.kept, default=chosen)
        if math.inf > best.gain > chosen.gain + _LEAST_GAIN * abs(complex(energy)):
            chosen = best
    return chosen
