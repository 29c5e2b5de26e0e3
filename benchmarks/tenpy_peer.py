"""TeNPy's DMRG with U(1) on open J1-J2, doubling the bond dimension. Needs the `tenpy` extra."""

import argparse
import time

from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.models.lattice import Square
from tenpy.models.spins_nnn import SpinChainNNN2
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinSite


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6)
    parser.add_argument("--j2", type=float, default=0.5)
    parser.add_argument("--seconds", type=float, default=600, help="start no bond after this")
    args = parser.parse_args()

    began, side = time.monotonic(), args.side
    lattice = Square(side, side, SpinSite(0.5, "Sz"), order="snake", bc="open")
    couplings = {f"J{axis}": 4.0 for axis in "xyz"} | {f"J{axis}p": 4 * args.j2 for axis in "xyz"}
    model = SpinChainNNN2({"lattice": lattice, **couplings})
    psi = MPS.from_lat_product_state(lattice, [[["up"], ["down"]], [["down"], ["up"]]])
    bond = 32
    while time.monotonic() - began < args.seconds:
        options = {"trunc_params": {"chi_max": bond}, "max_sweeps": 3, "max_trunc_err": 1.0}
        TwoSiteDMRGEngine(psi, model, options | {"mixer": bond <= 64}).run()
        psi.canonical_form()
        energy = model.H_MPO.expectation_value(psi) / side**2
        print(f"{time.monotonic() - began:.0f} s, bond {bond}: {energy:.6f} per site", flush=True)
        bond *= 2


if __name__ == "__main__":
    main()
