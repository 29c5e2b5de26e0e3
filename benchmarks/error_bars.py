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
from antn_lightning.ansatz.wavefunction import Logs, Wavefunction
from antn_lightning.estimators import observables
from antn_lightning.estimators.correlations import correlations
from antn_lightning.estimators.large_bond import LargeBondState
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.estimators.statistics import Estimate
from antn_lightning.formats.checkpoint import find_checkpoint
from antn_lightning.physics.configurations import from_index, to_index
from antn_lightning.physics.exact import ground_state, sparse_matrix
from antn_lightning.physics.operator import Operator
from antn_lightning.state import rebuild

Measure = Callable[[MonteCarlo, int], Estimate]


class Table:
    """Stands in for a wavefunction. Samples follow `density`, and carry weights if that differs."""

    device, dtype, n_images, micro_batch, n_uniforms = (
        torch.device("cpu"),
        torch.float64,
        1,
        2**16,
        1,
    )

    def __init__(self, vector: np.ndarray, density: np.ndarray | None = None) -> None:
        self.vector, self.n_sites = vector, len(vector).bit_length() - 1
        self.is_normalised, self.order = density is None, torch.arange(self.n_sites)
        self._log_psi = torch.from_numpy(vector.astype(complex)).log()
        self._density = torch.from_numpy(abs(vector) ** 2 if density is None else density)
        if density is not None:
            self.proposal = Table(np.sqrt(density))

    def sample(self, uniform: Tensor) -> Tensor:
        running = self._density.cumsum(0)
        return from_index(torch.searchsorted(running, uniform[:, 0] * running[-1]), self.n_sites)

    def importance(self, x: Tensor) -> Tensor:
        return (2 * self.log_psi(x).real).exp() / self._density[to_index(x)]

    def log_psi(self, x: Tensor) -> Tensor:
        return self._log_psi[to_index(x)]

    def log_psi_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_psi(x), self.log_psi(y)

    def logs_near(self, x: Tensor, parent: Tensor, y: Tensor) -> tuple[Logs, Logs]:
        of_x, of_y = ((self.log_psi(z), self._density[to_index(z)].log()) for z in (x, y))
        return of_x, of_y


def tabulated(psi: Wavefunction) -> Table:
    x = from_index(torch.arange(2**psi.n_sites), psi.n_sites)
    vector, density = psi.log_psi(x).exp().numpy().astype(complex), None
    if isinstance(psi, LargeBondState):
        density = (2 * psi.proposal.log_psi(x).real).exp().double().numpy()
    return Table(vector / np.linalg.norm(vector), density)


def quantities(run: str) -> dict[str, tuple[Measure, float]]:
    """Return each measurement, with its value from dense algebra."""
    state, psi = antn.load(run), rebuild(find_checkpoint(run)[1])
    table, n = tabulated(psi), state.n_sites
    energy, vector = state.hamiltonian.operator, table.vector
    exact = Table(ground_state(energy)[1])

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
    is_stepped = getattr(psi, "is_stepped", False)  # its energy has an estimator of its own
    return {
        "energy": (partial(observables.expect, psi if is_stepped else table, energy), mean(energy)),
        "operator": (partial(observables.expect, table, hop), mean(hop)),
        "correlation": (partial(correlation, name="spin_correlations"), dots([(0, n - 1)])),
        "spin": (
            partial(correlation, name="total_spin_squared"),
            (3 * n + 2 * dots(list(combinations(range(n), 2)))) / 4,
        ),
        "renyi": (partial(observables.renyi2, table, range(n // 2)), -np.log(purity)),
        "fidelity": (
            partial(observables.fidelity, table, exact),
            abs(np.vdot(vector, exact.vector)) ** 2,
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
