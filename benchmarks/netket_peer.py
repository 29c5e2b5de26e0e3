"""NetKet's Boltzmann machine or group convolution on J1-J2, under stochastic reconfiguration.

Needs the `netket` extra.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import netket as nk
import numpy as np

from antn_lightning import J1J2, Hamiltonian, Lattice, Symmetry
from antn_lightning.estimators.statistics import with_error


def heisenberg(hamiltonian: Hamiltonian, marshall: bool, total_sz: float | None) -> Any:
    """Return the same model as a NetKet operator. The sign rule acts on nearest neighbours."""
    hilbert = nk.hilbert.Spin(0.5, hamiltonian.n_sites, total_sz=total_sz)
    nearest = {frozenset(bond) for bond in hamiltonian.lattice.bonds(1)}
    zz, exchange = np.diag([1.0, -1, -1, 1]), np.fliplr(np.diag([0.0, 2, 2, 0]))
    matrices, sites = [], []
    for i, j, weight in hamiltonian.weighted_bonds():
        sign = -1 if marshall and {i, j} in nearest else 1
        matrices.append(weight * (zz + sign * exchange))
        sites.append([int(i), int(j)])
    return nk.operator.LocalOperator(hilbert, matrices, sites).to_jax_operator()


def arnn_stepper(hamiltonian: Hamiltonian, batch: int) -> Callable[[], None]:
    """Return a compiled step of FastARNNConv2D with about as many weights as our PixelCNN."""
    operator = heisenberg(hamiltonian, marshall=False, total_sz=None)
    model = nk.models.FastARNNConv2D(
        operator.hilbert, layers=7, features=100, kernel_size=(2, 3), param_dtype=np.float32
    )
    sampler = nk.sampler.ARDirectSampler(operator.hilbert)
    state = nk.vqs.MCState(sampler, model, n_samples=batch, chunk_size=512, seed=0)
    print(f"NetKet's network has {state.n_parameters:,} parameters")
    driver = nk.driver.VMC(operator, nk.optimizer.Adam(1e-6), variational_state=state)

    def step() -> None:
        driver.run(1, show_progress=False)
        jax.block_until_ready(state.parameters)

    step()
    return step


class _ProjectedSlater(nn.Module):
    """NetKet's Slater determinants, with one fermion on each site."""

    n_sites: int

    @nn.compact
    def __call__(self, spins: Any) -> Any:
        halves = (self.n_sites // 2,) * 2
        fermions = nk.hilbert.SpinOrbitalFermions(self.n_sites, s=1 / 2, n_fermions_per_spin=halves)
        occupations = jax.numpy.concatenate([spins < 0, spins > 0], -1).astype(np.int8)
        return nk.models.Slater2nd(fermions, restricted=False)(occupations)


def determinant_sampler(hamiltonian: Hamiltonian, count: int) -> Callable[[], None]:
    """Return compiled work for so many samples: one sweep for each, and its local energy."""
    operator = heisenberg(hamiltonian, marshall=False, total_sz=0)
    graph = nk.graph.Graph([(int(i), int(j)) for i, j in hamiltonian.lattice.bonds(1)])
    sampler = nk.sampler.MetropolisExchange(operator.hilbert, graph=graph, n_chains=count)
    model = _ProjectedSlater(hamiltonian.n_sites)
    state = nk.vqs.MCState(sampler, model, n_samples=count, n_discard_per_chain=0, seed=0)

    def work() -> None:
        state.reset()
        jax.block_until_ready(state.expect(operator).mean)

    work()
    return work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=8)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--marshall", action="store_true", help="use the sign rule")
    parser.add_argument("--periodic", action="store_true")
    parser.add_argument(
        "--symmetric",
        nargs="?",
        const="point",
        choices=["point", "translation", "space"],
        help="share weights over this group",
    )
    parser.add_argument("--gcnn", type=int, nargs="+", help="its features, on a torus")
    parser.add_argument("--real", action="store_true", help="faster, but the signs are fixed")
    parser.add_argument("--alpha", type=int, default=1, help="hidden units for each site")
    parser.add_argument("--seconds", type=float, default=600, help="with compilation")
    parser.add_argument("--samples", type=int, default=1024, help="for each step")
    parser.add_argument("--rate", type=float, default=0.01, help="a quarter of it near the end")
    parser.add_argument("--shift", type=float, default=0.01, help="on the diagonal of the metric")
    parser.add_argument("--momentum", type=float, help="of SPRING")
    parser.add_argument("--test_size", type=int, default=2**15, help="measured after the time")
    args = parser.parse_args()

    began = time.monotonic()
    lattice = Lattice((args.side, args.side), "periodic" if args.periodic else "open")
    operator = heisenberg(J1J2(lattice, args.j2), args.marshall, total_sz=0)
    layout = {"alpha": args.alpha, "param_dtype": np.float64 if args.real else np.complex64}
    model = nk.models.RBM(**layout)
    if args.gcnn:
        torus = nk.graph.Square(args.side)
        group = torus.space_group() if args.symmetric == "space" else torus.translation_group()
        model = nk.models.GCNN(
            group,
            mode="fft",
            shape=(args.side, args.side),
            layers=len(args.gcnn),
            features=tuple(args.gcnn),
            param_dtype=np.float32 if args.real else np.complex64,
            complex_output=not args.real,
        )
    elif args.symmetric:
        group = Symmetry(args.symmetric).build_group(lattice, with_flip=False).permutations
        if args.symmetric != "point":  # from the default, the first steps diverge on 8×8
            layout["kernel_init"] = jax.nn.initializers.normal(0.02)
        model = nk.models.RBMSymm(nk.utils.HashableArray(group), **layout)
    graph = nk.graph.Graph([(int(i), int(j)) for i, j in lattice.bonds(1)])
    sampler = nk.sampler.MetropolisExchange(operator.hilbert, graph=graph, d_max=2, n_chains=64)
    state = nk.vqs.MCState(
        sampler, model, n_samples=args.samples, n_discard_per_chain=0, seed=0, sampler_seed=0
    )
    sgd, gentle = nk.optimizer.Sgd(args.rate), nk.optimizer.Sgd(args.rate / 4)
    driver = nk.driver.VMC_SR(
        operator, sgd, diag_shift=args.shift, momentum=args.momentum, variational_state=state
    )
    while (elapsed := time.monotonic() - began) < args.seconds:
        if elapsed > 0.75 * args.seconds and driver.optimizer is not gentle:
            driver.optimizer = gentle
        history = nk.logging.RuntimeLog()
        driver.run(5, out=history, show_progress=False)
        energy = float(np.mean(history.data["Energy"]["Mean"]).real) / lattice.n_sites
        elapsed = time.monotonic() - began
        print(f"{elapsed:.0f} s, step {driver.step_count}: {energy:.5f} per site", flush=True)
    state.n_samples, state.chunk_size, state.n_discard_per_chain = args.test_size, 2**12, 16
    result = state.expect(operator)
    per_site = with_error(
        result.mean.real / lattice.n_sites, result.error_of_mean / lattice.n_sites
    )
    print(f"{state.n_parameters} parameters, fresh samples: {per_site} per site")


if __name__ == "__main__":
    main()
