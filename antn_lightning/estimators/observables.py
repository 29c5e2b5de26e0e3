"""The measurements that follow the energy, and their settings."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.base import SMALL_SITES
from antn_lightning.errors import InputError
from antn_lightning.estimators.correlations import correlations, swaps
from antn_lightning.estimators.local_values import amplitude_ratio, overlap_ratios, permuted_ratios
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Estimate, Moments, shifted
from antn_lightning.limits import MAX_SAMPLES, require_count, require_memory
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log, portion, tracked
from antn_lightning.wavefunction import Wavefunction


@dataclass(frozen=True)
class Observables:
    """What to measure beside the energy.

    Args:
        correlations: Spin correlations, bond energies, the structure factor, Neel and stripe
            order, and the total spin. By default on up to 400 sites.
        dimer: The columnar dimer order of a square lattice or a chain.
        renyi: The second Renyi entropy of these sites, or of the first half of all sites.
        operators: Named sums of Pauli strings, such as {mx: ["0.5 X0", "0.5 X1"]}.
        n_samples: Samples for each of these. By default data.test_size up to 24 sites, and above
            that as many as cost about the same as the energy.
        lanczos_samples: Samples for the energy after one Lanczos step, or 0 for none. Each costs
            as much as one energy sample for every bond.
        total_spin: The total spin S(S + 1) alone. The correlations include it.
    """

    correlations: bool | None = None
    dimer: bool = False
    renyi: Literal["half"] | list[int] | None = None
    operators: dict[str, list[str]] = field(default_factory=dict)
    n_samples: int | None = None
    lanczos_samples: int = 0
    total_spin: bool = False

    def __post_init__(self) -> None:
        if self.n_samples is not None:
            require_count("observables.n_samples", self.n_samples, 2, MAX_SAMPLES)
        if self.lanczos_samples != 0:
            require_count("observables.lanczos_samples", self.lanczos_samples, 8, MAX_SAMPLES)

    def check(self, lattice: Lattice) -> None:
        """Refuse now what would otherwise fail after the training."""
        n = lattice.n_sites
        self._operators(n)
        if self.renyi is not None:
            _region(self.renyi, n)
        if self.dimer:
            _dimer_bonds(lattice)
        if self.dimer or self.correlations or self.total_spin:
            require_memory(8 * n**3, f"correlations on {n} sites", "Use observables.operators.")

    def _operators(self, n_sites: int) -> dict[str, Operator]:
        operators = {}
        for name, lines in self.operators.items():
            operators[name] = Operator.parse(lines, n_sites, f"observables.operators.{name}")
            require_hermitian(operators[name], f"observables.operators.{name}")
        return operators

    def measure(
        self,
        psi: Wavefunction,
        lattice: Lattice,
        hamiltonian: Hamiltonian | None,
        monte_carlo: MonteCarlo,
        test_size: int,
    ) -> dict[str, Any]:
        """Return the `observables` entry of result.json."""
        self.check(lattice)
        n = lattice.n_sites
        affordable = min(test_size, max(4 * test_size // n, 16))
        n_samples = self.n_samples or (test_size if n <= SMALL_SITES else affordable)
        found: dict[str, Any] = {"n_samples": n_samples}
        tasks = {
            "correlations": n > 1
            and (n <= 400 if self.correlations is None else self.correlations),
            "dimer": self.dimer,
            "renyi": self.renyi is not None,
            "operators": bool(self.operators),
        }
        tasks["total_spin"] = self.total_spin and not tasks["correlations"]
        swapped = monte_carlo.along(neighbour_swaps(lattice))
        for task in tracked([task for task, wanted in tasks.items() if wanted]):
            if task == "correlations":
                found |= correlations(psi, lattice, hamiltonian, swapped, n_samples)
            elif task == "dimer":
                found["dimer_order"] = _entry(dimer_order(psi, lattice, swapped, n_samples))
            elif task == "total_spin":
                found["total_spin_squared"] = _entry(total_spin(psi, swapped, n_samples))
            elif task == "renyi":
                region = _region(self.renyi, n)
                entropy = _entry(renyi2(psi, region, monte_carlo, n_samples))
                found["renyi2"] = entropy | {"sites": region}
            else:
                found["operators"] = {
                    name: _entry(monte_carlo.expect(psi, operator, n_samples))
                    for name, operator in tracked(list(self._operators(n).items()))
                }
        return found


def neighbour_swaps(lattice: Lattice) -> Operator:
    """Return the operator along which to blur the samples of anything made of swaps."""
    terms = [(1, f"{p}{i} {p}{j}") for i, j in lattice.bonds(1) for p in "XY"]
    return Operator(lattice.n_sites, terms)


def require_hermitian(operator: Operator, name: str) -> None:
    """Refuse an operator whose expectation value need not be real."""
    if not operator.is_hermitian:
        raise InputError(
            f"{name} is not Hermitian. Add the conjugate terms, or measure its Hermitian and "
            "anti-Hermitian parts one at a time."
        )


def total_spin(psi: Wavefunction, monte_carlo: MonteCarlo, n_samples: int) -> Estimate:
    """Return <S^2> for S = sigma / 2, which is n (4 - n) / 4 plus the sum of all swaps."""
    n = psi.n_sites
    permutations = torch.from_numpy(swaps(n, *np.triu_indices(n, 1))).to(psi.device)

    def values(psi: Wavefunction, x: Tensor) -> Tensor:
        return permuted_ratios(psi, x, permutations).real.sum(1)

    return shifted(monte_carlo.average(psi, n_samples, values).estimate(psi.dtype), n * (4 - n) / 4)


def dimer_order(
    psi: Wavefunction, lattice: Lattice, monte_carlo: MonteCarlo, n_samples: int
) -> Estimate:
    """Return the mean over directions of <D^2> - <D>^2.

    D is the mean over the bonds of one direction of (-1)^(position along it) sigma_i . sigma_j.
    Subtracting <D>^2 removes the pattern that an open edge imposes.
    """
    n, directions = lattice.n_sites, []
    for first, second, sign in _dimer_bonds(lattice):
        single = swaps(n, first, second)
        a, b = np.triu_indices(len(single), 1)
        both = np.concatenate([single, np.take_along_axis(single[a], single[b], 1)])
        weights = 2 * sign / len(sign)  # sigma.sigma is twice the swap, less a constant
        arrays = both, weights, 2 * weights[a] * weights[b]
        directions.append([torch.from_numpy(array).to(psi.device) for array in arrays])

    def moments(psi: Wavefunction, x: Tensor) -> Tensor:
        """Return the local values of D and D^2 for each direction, (batch, 2, directions)."""
        columns = []
        for permutations, weights, products in tracked(directions):
            ratios = permuted_ratios(psi, x, permutations).real
            single, double = ratios.split([len(weights), len(products)], 1)
            columns.append(
                torch.stack([single @ weights, weights @ weights + double @ products], 1)
            )
        return torch.stack(columns, 2)

    # With m near <D>, <D^2> - <D>^2 = <(D - m)^2> - (<D> - m)^2, and the error is the first term's.
    size = len(directions)
    with portion(0, 0.2):
        m = monte_carlo.average(
            psi, max(n_samples // 4, 2), lambda psi, x: moments(psi, x)[:, 0], size, purpose=1
        )
    centre = m.compute()["mean"].real

    def about_centre(psi: Wavefunction, x: Tensor) -> Tensor:
        first, second = moments(psi, x).unbind(1)
        spread = (second - 2 * centre * first + centre.square()).mean(1, keepdim=True)
        return torch.cat([spread, first - centre], 1)

    with portion(0.2, 1):
        result = monte_carlo.average(psi, n_samples, about_centre, 1 + size).compute()
    means, errors = result["mean"].real, result["error"]
    mean = means[0] - (means[1:].square() - errors[1:].square()).mean()
    return Estimate(float(mean), float(errors[0]), float(result["variance"][0]), n_samples)


def renyi2(
    psi: Wavefunction, region: Sequence[int], monte_carlo: MonteCarlo, n_samples: int
) -> Estimate:
    """Return -log Tr rho^2 of the region, by swapping it between two independent samples."""
    inside = torch.zeros(psi.n_sites, dtype=torch.bool, device=psi.device)
    inside[list(region)] = True

    def swap(psi: Wavefunction, pairs: Tensor) -> Tensor:
        a, b = pairs.chunk(2, 1)
        logs = psi.log_psi(torch.cat([a, b, torch.where(inside, b, a), torch.where(inside, a, b)]))
        of_a, of_b, new_a, new_b = logs.chunk(4)
        ratio = amplitude_ratio(new_a, of_a) * amplitude_ratio(new_b, of_b)
        # The swap undoes itself, so a pair and its image can share their term, which bounds it.
        return 2 * ratio.real / (1 + ratio.abs().square())

    purity = monte_carlo.average(psi, n_samples, swap, purpose=2, copies=2).estimate()
    if purity.mean <= 3 * purity.error:
        log.warning(
            f"the Renyi entropy is not resolved: the purity is {purity}. "
            "Use more samples or a smaller region."
        )
        return Estimate(math.nan, math.nan, purity.variance, n_samples)
    variance = purity.variance / purity.mean**2
    return Estimate(-math.log(purity.mean), purity.error / purity.mean, variance, n_samples)


def fidelity(
    psi: Wavefunction, other: Wavefunction, monte_carlo: MonteCarlo, n_samples: int
) -> Estimate:
    """Return |<psi|other>|^2 from samples of psi, or of both if a norm is unknown."""

    def ratios(top: Wavefunction, bottom: Wavefunction, purpose: int = 0) -> Moments:
        return monte_carlo.average(bottom, n_samples, partial(overlap_ratios, top), purpose=purpose)

    if psi.is_normalised and other.is_normalised:
        return overlap_squared(ratios(other, psi))
    there, back = ratios(other, psi).compute(), ratios(psi, other, purpose=3).compute()
    (a, of_a), (b, of_b) = (
        (complex(r["mean"]), n_samples * float(r["noise"])) for r in (there, back)
    )
    mean = (a * b).real  # the norms cancel
    sampled = abs(a) ** 2 * of_b + abs(b) ** 2 * of_a + of_a * of_b / n_samples
    # Samples can miss the rare configurations that make up the variance, which follows from F.
    f = min(max(mean, 0), 1)
    variance = max(sampled, 2 * f * (1 - f) + (1 - f) ** 2 / n_samples)
    return Estimate(mean, math.sqrt(variance / n_samples), variance, n_samples)


def overlap_squared(ratios: Moments) -> Estimate:
    """Return the squared mean ratio of two unit vectors, less the bias of squaring noise."""
    result = ratios.compute()
    n_samples = int(result["count"])
    overlap, noise = float(result["mean"].abs()), float(result["noise"])
    # Both states are normalised, so a ratio's variance is at most 1 - F. Samples can miss the
    # rare configurations that make it up, so the error uses the larger of the two.
    noise_bound = max(noise, (1 - overlap**2) / n_samples)
    error = math.sqrt(4 * overlap**2 * noise_bound + 2 * noise_bound**2)
    return Estimate(overlap**2 - noise, error, error**2 * n_samples, n_samples)


def _entry(estimate: Estimate) -> dict[str, Any]:
    return {"mean": estimate.mean, "error": estimate.error}


def _region(renyi: object, n_sites: int) -> list[int]:
    sites = range(n_sites // 2) if isinstance(renyi, str) and renyi == "half" else renyi
    region = list(sites) if isinstance(sites, Iterable) else []
    are_sites = all(isinstance(site, Integral) and 0 <= int(site) < n_sites for site in region)
    if not region or not are_sites or len(set(region)) < len(region):
        raise InputError(
            f"observables.renyi = {renyi} must be half, or list distinct sites from 0 to "
            f"{n_sites - 1}."
        )
    return [int(site) for site in region]


def _dimer_bonds(lattice: Lattice) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return, for each direction that has bonds, their two sites and their signs."""
    if lattice.geometry not in ("square", "chain") or lattice.n_sites < 2:
        raise InputError(
            f"dimer order needs a square lattice or a chain, not {lattice.geometry} with "
            f"{lattice.n_sites} sites. Set observables.dimer to false."
        )
    if lattice.supercell is not None:
        raise InputError(
            "dimer order needs a shape, not a supercell. Set observables.dimer to false."
        )
    index = np.arange(lattice.n_sites).reshape(lattice.grid)
    bonds = {frozenset(bond) for bond in lattice.bonds(1)}
    directions = []
    for lines in (index, index.T):
        length = lines.shape[1]
        steps = itertools.product(lines, range(length if length > 2 else length - 1))
        found = [(line[k], line[(k + 1) % length], (-1) ** k) for line, k in steps]
        if found := [entry for entry in found if frozenset(entry[:2]) in bonds]:
            first, second, sign = np.array(found).T
            directions.append((first, second, sign))
    return directions
