"""How often two error bars cover the enumerated value, over repeats with fresh samples.

Amplitudes are looked up in a table of the state's own, which makes a thousand repeats cheap. The
estimators are the product's.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

import antn_lightning as antn
from antn_lightning.amplitudes.base import Amplitude, Logs
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.checkpoint import find_checkpoint
from antn_lightning.estimators import observables
from antn_lightning.estimators.correlations import correlations
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Estimate
from antn_lightning.physics.configurations import from_index, to_index
from antn_lightning.physics.exact import ground_state, sparse_matrix
from antn_lightning.physics.operator import Operator
from antn_lightning.state import rebuild
from antn_lightning.wavefunction import Wavefunction

Measure = Callable[[MonteCarlo, int], Estimate]


class Table(Amplitude):
    """A vector, whose samples follow `envelope` if that is given, and then carry weights."""

    def __init__(self, vector: np.ndarray, envelope: np.ndarray | None = None) -> None:
        super().__init__()
        self.vector, self.n_sites = vector, len(vector).bit_length() - 1
        self.is_normalised, self.bound = envelope is None, None if envelope is None else 1.0
        self._log_psi = torch.from_numpy(vector.astype(complex)).log()
        density = abs(vector) ** 2 if envelope is None else envelope
        self.register_buffer("density", torch.from_numpy(density))

    def forward(self, x: Tensor) -> Tensor:
        return self._log_psi[to_index(x)]

    def logs(self, x: Tensor) -> Logs:
        return Logs.of(self(x))._replace(envelope=self.density[to_index(x)].log())

    def sample(self, uniform: Tensor) -> Tensor:
        running = self.density.cumsum(0)
        return from_index(torch.searchsorted(running, uniform[:, 0] * running[-1]), self.n_sites)


def tabulated(psi: Wavefunction) -> Wavefunction:
    logs = psi.logs(from_index(torch.arange(2**psi.n_sites), psi.n_sites))
    vector = logs.psi.exp().numpy().astype(complex)
    is_weighted = psi.bound is not None and psi.sampler.follows_envelope
    envelope = logs.envelope.double().exp().numpy() if is_weighted else None
    return Wavefunction(Table(vector / np.linalg.norm(vector), envelope))


def expect(psi: Wavefunction, operator: Operator, monte_carlo: MonteCarlo, count: int) -> Estimate:
    return monte_carlo.expect(psi, operator, count)


def quantities(run: str) -> dict[str, tuple[Measure, float]]:
    """Return each measurement, with its value from dense algebra."""
    state, psi = antn.load(run), rebuild(find_checkpoint(run)[1])
    table, n = tabulated(psi), state.n_sites
    energy, vector = state.hamiltonian.operator, table.base.vector
    exact = Wavefunction(Table(ground_state(energy)[1]))

    def mean(operator: Operator) -> float:
        return np.vdot(vector, sparse_matrix(operator) @ vector).real

    def correlation(monte_carlo: MonteCarlo, n_samples: int, name: str) -> Estimate:
        swapped = monte_carlo.along(observables.neighbour_swaps(state.lattice))
        found = correlations(table, state.lattice, None, swapped, n_samples)[name]
        first_to_last = (np.ravel(found[key])[n - 1 if np.ndim(found[key]) else 0] for key in found)
        return Estimate(*first_to_last, 0, n_samples)

    def dots(pairs: list[tuple[int, int]]) -> float:
        return mean(Operator(n, [(1, f"{p}{i} {p}{j}") for i, j in pairs for p in "XYZ"]))

    hop = Operator(n, [(1, "X0 X1"), (1, "Y0 Y1")])
    purity = (np.linalg.svd(vector.reshape(2 ** (n // 2), -1), compute_uv=False) ** 4).sum()
    is_stepped = isinstance(psi.base, Stepped)  # its energy has an estimator of its own
    return {
        "energy": (partial(expect, psi if is_stepped else table, energy), mean(energy)),
        "operator": (partial(expect, table, hop), mean(hop)),
        "correlation": (partial(correlation, name="spin_correlations"), dots([(0, n - 1)])),
        "spin": (
            partial(correlation, name="total_spin_squared"),
            (3 * n + 2 * dots(list(combinations(range(n), 2)))) / 4,
        ),
        "renyi": (partial(observables.renyi2, table, range(n // 2)), -np.log(purity)),
        "fidelity": (
            partial(observables.fidelity, table, exact),
            abs(np.vdot(vector, exact.base.vector)) ** 2,
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", help="run folders of up to about 16 sites")
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--only", nargs="*", help="names of quantities, such as energy")
    args = parser.parse_args()

    print("share within two errors, and median error over real spread, at 500 and 5,000 samples")
    for run in args.runs:
        for name, (measure, truth) in quantities(run).items():
            if args.only and name not in args.only:
                continue
            cells = []
            for n_samples in (500, 5000):
                found = [measure(MonteCarlo((seed,)), n_samples) for seed in range(args.repeats)]
                means, errors = np.array([(e.mean, e.error) for e in found]).T
                covered = np.mean(abs(means - truth) < 2 * errors)
                cells.append(f"{covered:.1%} | {np.nanmedian(errors) / np.nanstd(means):.2f}")
            print(f"| {run} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
