"""block2's DMRG with SU(2) on open J1-J2, with a growing bond dimension.

It needs `pip install block2`, and nothing of this package. The defaults are the best of those tried
on 10x10. It is fastest with TMPDIR in memory, and on AMD's processors with the LD_PRELOAD of
docs/performance.md.
"""

import argparse
import math
import os
import tempfile
import time
from collections.abc import Iterator

from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes
from ramp import next_growth

_FIRST_BOND, _FIRST_SWEEPS, _POWER = 16, 4, 2.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--seconds", type=float, default=600, help="that the sweeps aim to fill")
    parser.add_argument("--growth", type=float, default=1.25, help="of the bond, at each sweep")
    parser.add_argument("--davidson", type=int, default=3, help="vectors for each update")
    parser.add_argument("--sites", type=int, choices=(1, 2), default=2, help="of an update")
    parser.add_argument("--noise", type=float, default=0.0, help="which one-site updates need")
    parser.add_argument("--mpo", choices=("FastBipartite", "SVD"), default="FastBipartite")
    args = parser.parse_args()
    threads = int(os.environ.get("OMP_NUM_THREADS", os.cpu_count() or 1))
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(6 << 30, scratch, n_threads=threads, symm_type=SymmetryTypes.SU2)
        sweep(args, driver)


def bonds(side: int, j2: float) -> Iterator[tuple[list[int], float]]:
    """Yield the places of two sites along the snake, and their coupling."""

    def place(row: int, column: int) -> int:
        return row * side + (side - 1 - column if row % 2 else column)

    for row, column in (divmod(site, side) for site in range(side**2)):
        for down, right, coupling in (0, 1, 1.0), (1, 0, 1.0), (1, 1, j2), (1, -1, j2):
            if coupling and row + down < side and 0 <= column + right < side:
                yield sorted([place(row, column), place(row + down, column + right)]), coupling


def sweep(args: argparse.Namespace, driver: DMRGDriver) -> None:
    began, n = time.monotonic(), args.side**2
    driver.initialize_system(n_sites=n, heis_twos=1, heis_twosz=0, spin=n % 2)
    terms = driver.expr_builder()
    for sites, coupling in bonds(args.side, args.j2):
        terms.add_term("(T+T)0", sites, -2 * math.sqrt(3) * coupling)  # in Pauli units
    mpo = driver.get_mpo(
        terms.finalize(adjust_order=False), algo_type=getattr(MPOAlgorithmTypes, args.mpo)
    )
    psi = driver.get_random_mps("psi", _FIRST_BOND, dot=args.sites)
    driver.dmrg(mpo, psi, -1, dav_max_iter=args.davidson, store_wfn_spectra=False)
    solver, bond, is_forward, is_last = driver._dmrg, _FIRST_BOND, True, False
    solver.me.init_environments(False)
    for _ in range(_FIRST_SWEEPS):  # The noise carries the couplings between rows into the start.
        last = time.monotonic()
        solver.sweep(is_forward, bond, 1e-4, 1e-8)
        is_forward, last = not is_forward, time.monotonic() - last
    while not is_last:
        elapsed = time.monotonic() - began
        growth, is_last = next_growth(last, args.seconds - elapsed, args.growth, _POWER)
        bond = round(bond * growth)
        energy = solver.sweep(is_forward, bond, args.noise * (not is_last), 1e-10)[0][0]
        is_forward, last = not is_forward, time.monotonic() - began - elapsed
        elapsed += last
        is_last = is_last or args.seconds - elapsed < 0.75 * last
        print(f"Swept {bond} multiplets by {elapsed:.0f} s, at best {energy / n:.6f}", flush=True)
    # A sweep's own energy is that of a state before truncation. This one is not timed.
    psi.info.bond_dim = bond
    norm = driver.expectation(psi, driver.get_identity_mpo(), psi)
    energy = driver.expectation(psi, mpo, psi) / norm / n
    print(f"{elapsed:.0f} s, bond {bond}: {energy:.6f} per site", flush=True)


if __name__ == "__main__":
    main()
