"""Time a pair product's local energies beside their PyTorch twin and plain determinants.

With --netket, time a whole sample beside NetKet's projected determinants too.
With --sides, print instead how each part of a sample and the memory grow with the J1-J2 torus.
With --confirm, check a run's energy by the twin and by the other kind of sampler.
"""

import argparse
import resource
from functools import partial
from unittest import mock

import torch
from common import compare, seconds

import antn_lightning as antn
from antn_lightning.amplitudes import minors
from antn_lightning.amplitudes.base import Amplitude
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.amplitudes.powers import powers
from antn_lightning.checkpoint import find_checkpoint
from antn_lightning.estimators.monte_carlo import MonteCarlo
from antn_lightning.physics.mean_field import mean_fields
from antn_lightning.samplers.conditionals import candidates
from antn_lightning.samplers.lanczos import weighed
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.samplers.streams import Draw
from antn_lightning.state import rebuild
from antn_lightning.training.budget.pair_design import Freedom, pair_product
from antn_lightning.training.trainer.machine import prepare_process
from antn_lightning.wavefunction import Wavefunction


class Determinants(Amplitude):
    """The same state, with a determinant of its own for each configuration."""

    def __init__(self, psi: PairProduct) -> None:
        super().__init__()
        self.psi, self.n_sites = psi, psi.n_sites

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.psi(x)


def start(side: int) -> tuple[antn.Hamiltonian, PairProduct]:
    model = antn.J1J2(antn.Lattice((side, side), "periodic"), j2=0.5)
    return model, pair_product(model, mean_fields(model, side**2 // 2)[0], Freedom(2, 13), 0)


def samples(psi: PairProduct, count: int) -> torch.Tensor:
    return candidates(psi, torch.rand(count, psi.n_sites, dtype=torch.float64))[0]


def against_the_plain_ways(side: int, rounds: int) -> None:
    model, psi = start(side)
    for n_steps, count in enumerate((64, 16, 1)):
        work = partial(powers, operator=model.operator, x=samples(psi, count), count=n_steps + 1)
        work(psi)  # which compiles

        def twin(work: partial = work) -> None:
            with mock.patch.object(minors, "kernels_for", lambda device: None):
                work(psi)

        others = {"the twin": twin}
        if n_steps == 0:
            others["plain determinants"] = partial(work, Determinants(psi))
        taken = compare({"kernels": partial(work, psi)}, others, rounds)["kernels"]
        print(f"after {n_steps} steps: {1000 * taken / count:.2f} ms a sample\n")


def against_netket(side: int, rounds: int, count: int = 64) -> None:
    from netket_peer import determinant_sampler

    model, psi = start(side)

    def ours() -> None:
        powers(psi, model.operator, samples(psi, count), 1)

    taken = compare({"ours": ours}, {"NetKet": determinant_sampler(model, count)}, rounds)
    print(*(f"{name}: {1000 * t / count:.2f} ms a sample" for name, t in taken.items()), sep="\n")


def growth(sides: list[int]) -> None:
    prepare_process()
    print("sites, and ms for a draw and for the energy after 0, 1 and 2 steps; peak GB")
    for side in sides:
        (model, psi), count = start(side), max(2**22 // side**4, 2)
        x = samples(psi, count)
        powers(psi, model.operator, x[:1], 1)
        times = [seconds(partial(samples, psi, count)) / count]
        for k, rows in ((1, x), (2, x), (3, x[: max(count // 20, 1)])):
            times.append(seconds(partial(powers, psi, model.operator, rows, k)) / len(rows))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(side**2, *(f"{1000 * t:.2f}" for t in times), f"{peak:.2f}", flush=True)


def confirm(folder: str, n_samples: int) -> None:
    prepare_process()
    psi, operator = rebuild(find_checkpoint(folder)[1]), antn.load(folder).hamiltonian.operator
    ours = psi.along(operator).batch((1,), range(4))
    with mock.patch.object(minors, "kernels_for", lambda device: None):
        twin = weighed(psi.base, Draw(ours.x)).values
    print(f"local energies differ from the twin's by {(ours.values - twin).abs().max():.1e}")
    x = ours.x[:1]
    fast, plain = (powers(p, operator, x, 1).values for p in (psi.core, Determinants(psi.core)))
    print(f"minors differ from determinants by {(fast - plain).abs().max():.1e}")
    sizes = (32, 0) if psi.sampler.n_sweeps else (1, 64)
    other = SiteBySite(operator, *sizes, psi.sampler.settings()["network"])
    other.log_norm.copy_(psi.sampler.log_norm)
    found = MonteCarlo((2,)).expect(Wavefunction(psi.base, other), operator, n_samples)
    print(f"with {sizes[0]} candidates and {sizes[1]} sweeps the energy is {found}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--netket", action="store_true", help="needs the netket extra")
    parser.add_argument("--sides", type=int, nargs="+")
    parser.add_argument("--confirm", metavar="RUN")
    parser.add_argument("--samples", type=int, default=1000)
    args = parser.parse_args()
    torch.manual_seed(0)
    if args.confirm:
        confirm(args.confirm, args.samples)
    elif args.sides:
        growth(args.sides)
    else:
        against_the_plain_ways(args.side, args.rounds)
        if args.netket:
            against_netket(args.side, args.rounds)
