"""The measurements that follow the energy, and their settings."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from antn_lightning.amplitudes.base import SMALL_SITES
from antn_lightning.errors import InputError
from antn_lightning.estimators.correlations import correlations
from antn_lightning.estimators.local_values import (
    amplitude_ratio,
    local_values,
    overlap_ratios,
    permuted_ratios,
    spin_products,
)
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Estimate, Moments, shifted
from antn_lightning.formats.terms import read_terms
from antn_lightning.limits import MAX_SAMPLES, require_count, require_memory
from antn_lightning.operators import SpinSum
from antn_lightning.physics.hamiltonian import Hamiltonian, per_spin
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log, portion, tracked
from antn_lightning.wavefunction import Wavefunction

_Local = Callable[[Wavefunction, Tensor], Tensor]


@dataclass(frozen=True)
class Observables:
    """What to measure beside the energy.

    Args:
        correlations: Spin correlations, bond energies, the structure factor, Neel and stripe
            order, and the total spin. By default on up to 400 sites.
        dimer: The columnar dimer order of a square lattice or a chain.
        renyi: The second Renyi entropy of these sites, or of the first half of all sites.
        operators: Named sums of Pauli strings, such as {mx: ["0.5 X0", "0.5 X1"]}, or from
            `antn_lightning.operators`.
        n_samples: Samples for each of these. By default data.test_size up to 24 sites, and above
            that as many as cost about the same as the energy.
        lanczos_samples: Samples for the energy after one Lanczos step, or 0 for none. Each costs
            as much as one energy sample for every bond.
        total_spin: The total spin S(S + 1) alone. The correlations include it.
        string_order: The string order of a chain of whole spins, across half its length.
    """

    correlations: bool | None = None
    dimer: bool = False
    renyi: Literal["half"] | list[int] | None = None
    operators: dict[str, list[str]] = field(default_factory=dict)
    n_samples: int | None = None
    lanczos_samples: int = 0
    total_spin: bool = False
    string_order: bool = False

    def __post_init__(self) -> None:
        lines = {k: v.lines() if isinstance(v, SpinSum) else v for k, v in self.operators.items()}
        object.__setattr__(self, "operators", lines)
        if self.n_samples is not None:
            require_count("observables.n_samples", self.n_samples, 2, MAX_SAMPLES)
        if self.lanczos_samples != 0:
            require_count("observables.lanczos_samples", self.lanczos_samples, 8, MAX_SAMPLES)

    def check(self, lattice: Lattice, dims: Sequence[int] = ()) -> None:
        """Refuse now what would otherwise fail after the training."""
        n = lattice.n_sites
        self._operators(dims or (2,) * n, 1)
        if self.string_order and (
            lattice.geometry != "chain" or any(d % 2 == 0 for d in dims or [2])
        ):
            raise InputError(
                "string order needs a chain of whole spins. Set observables.string_order to false."
            )
        if self.renyi is not None:
            _region(self.renyi, n)
        if self.dimer:
            _dimer_bonds(lattice)
        if self.dimer or self.correlations or self.total_spin:
            require_memory(8 * n**3, f"correlations on {n} sites", "Use observables.operators.")

    def _operators(self, dims: Sequence[int], scale: float) -> dict[str, Operator]:
        operators = {}
        for name, lines in self.operators.items():
            text = lines if isinstance(lines, str) else "\n".join(map(str, lines))
            read = read_terms(text, f"observables.operators.{name}")
            operators[name] = Operator.from_terms(read, dims, scale)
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
        self.check(lattice, psi.dims)
        n, scale = lattice.n_sites, per_spin(hamiltonian, psi.dims)
        affordable = min(test_size, max(4 * test_size // n, 16))
        n_samples = self.n_samples or (test_size if n <= SMALL_SITES else affordable)
        found: dict[str, Any] = {"n_samples": n_samples}
        tasks = {
            "correlations": n > 1
            and (n <= 400 if self.correlations is None else self.correlations),
            "dimer": self.dimer,
            "renyi": self.renyi is not None,
            "string_order": self.string_order,
            "operators": bool(self.operators),
        }
        tasks["total_spin"] = self.total_spin and not tasks["correlations"]
        swapped = monte_carlo.along(neighbour_swaps(lattice, psi.dims))
        for task in tracked([task for task, wanted in tasks.items() if wanted]):
            if task == "correlations":
                found |= correlations(psi, lattice, hamiltonian, swapped, n_samples)
            elif task == "dimer":
                found["dimer_order"] = _entry(dimer_order(psi, lattice, swapped, n_samples, scale))
            elif task == "total_spin":
                found["total_spin_squared"] = _entry(total_spin(psi, swapped, n_samples))
            elif task == "string_order":  # Its samples need no neighbours, so it affords more.
                order = string_order(psi, lattice, monte_carlo, self.n_samples or test_size, scale)
                found["string_order"] = _entry(order)
            elif task == "renyi":
                region = _region(self.renyi, n)
                entropy = _entry(renyi2(psi, region, monte_carlo, n_samples))
                found["renyi2"] = entropy | {"sites": region}
            else:
                found["operators"] = {
                    name: _entry(monte_carlo.expect(psi, operator, n_samples))
                    for name, operator in tracked(list(self._operators(psi.dims, scale).items()))
                }
        return found


def neighbour_swaps(lattice: Lattice, dims: Sequence[int] = ()) -> Operator:
    """Return the operator along which to blur the samples of anything made of swaps."""
    terms = [(1, f"{p}{i} {p}{j}") for i, j in lattice.bonds(1) for p in "XY"]
    return Operator(lattice.n_sites, terms, dims)


def require_hermitian(operator: Operator, name: str) -> None:
    """Refuse an operator whose expectation value need not be real."""
    if not operator.is_hermitian:
        raise InputError(
            f"{name} is not Hermitian. Add the conjugate terms, or measure its Hermitian and "
            "anti-Hermitian parts one at a time."
        )


def total_spin(psi: Wavefunction, monte_carlo: MonteCarlo, n_samples: int) -> Estimate:
    """Return <S^2>."""
    ends = torch.triu_indices(psi.n_sites, psi.n_sites, 1, device=psi.device)

    def values(psi: Wavefunction, x: Tensor) -> Tensor:
        return 2 * spin_products(psi, x, *ends).sum(1)

    own = sum((dim**2 - 1) / 4 for dim in psi.dims)
    return shifted(monte_carlo.average(psi, n_samples, values).estimate(psi.dtype), own)


def string_order(
    psi: Wavefunction, lattice: Lattice, monte_carlo: MonteCarlo, n_samples: int, scale: float = 1
) -> Estimate:
    """Return -<Z_i exp(i pi sum of Sz between) Z_j>, for j - i half of the sites.

    It is the mean over all such pairs of a ring, and on an open chain that of the middle one.
    """
    n, half = psi.n_sites, max(psi.n_sites // 2, 1)
    spins = torch.tensor(psi.dims, device=psi.device) // 2
    firsts = spins.new_tensor(range(n) if lattice.closed[1] else [(n - 1 - half) // 2])

    def values(psi: Wavefunction, x: Tensor) -> Tensor:
        m = (spins - x).repeat(1, 2)
        between = m.cumsum(1)[:, firsts + half - 1] - m.cumsum(1)[:, firsts]
        strings = m[:, firsts] * (2 * (between % 2) - 1) * m[:, firsts + half]
        return scale**2 * strings.double().mean(1)

    return monte_carlo.average(psi, n_samples, values, purpose=4).estimate()


def dimer_order(
    psi: Wavefunction, lattice: Lattice, monte_carlo: MonteCarlo, n_samples: int, scale: float = 2
) -> Estimate:
    """Return the mean over directions of <D^2> - <D>^2.

    D is the mean over the bonds of one direction of (-1)^(position along it) S_i . S_j, with each S
    times `scale`. Subtracting <D>^2 removes the pattern that an open edge imposes.
    """
    make = _by_swaps if max(psi.dims) == 2 else _by_operators
    bonds = _dimer_bonds(lattice)
    directions = [make(psi, i, j, scale**2 * sign / len(sign)) for i, j, sign in bonds]

    def moments(psi: Wavefunction, x: Tensor) -> Tensor:
        """Return the local values of D and D^2 for each direction, (batch, 2, directions)."""
        return torch.stack([of(psi, x) for of in tracked(directions)], 2)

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


def _by_operators(
    psi: Wavefunction, first: np.ndarray, second: np.ndarray, weights: np.ndarray
) -> _Local:
    """Return what gives the local values of a weighted sum of S_i . S_j, and of its square."""
    bonds = zip(weights, first, second, strict=True)
    terms = [(w, f"S{axis}{i} S{axis}{j}") for w, i, j in bonds for axis in "xyz"]
    powers = [single := Operator(psi.n_sites, terms, psi.dims), single @ single]
    return lambda psi, x: torch.stack([local_values(psi, power, x).real for power in powers], 1)


def _by_swaps(
    psi: Wavefunction, first: np.ndarray, second: np.ndarray, weights: np.ndarray
) -> _Local:
    """Do the same up to a constant in the sum, for spins 1/2, where S_i . S_j is half a swap."""
    rows = range(len(first))
    single = np.tile(np.arange(psi.n_sites, dtype=np.int32), (len(first), 1))
    single[rows, first], single[rows, second] = second, first
    a, b = np.triu_indices(len(single), 1)
    both = np.concatenate([single, np.take_along_axis(single[a], single[b], 1)])
    arrays = both, weights / 2, weights[a] * weights[b] / 2
    permutations, of_one, of_two = (torch.from_numpy(array).to(psi.device) for array in arrays)

    def values(psi: Wavefunction, x: Tensor) -> Tensor:
        one, two = permuted_ratios(psi, x, permutations).real.split([len(of_one), len(of_two)], 1)
        return torch.stack([one @ of_one, of_one @ of_one + two @ of_two], 1)

    return values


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
