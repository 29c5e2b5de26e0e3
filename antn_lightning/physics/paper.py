"""Energies per site from tables 1 and 2 of Chen et al., NeurIPS 2023 (arXiv:2304.01996)."""

from collections.abc import Mapping
from typing import Any

_TABLE_2 = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
# (side, row of the table, sign rule): the energy and its error in the last digit, for each J2.
_ROWS = {
    (8, "pixelcnn", False): "2.21218(16) - - 1.77058(29) - - 1.93825(16)",
    (8, "pixelcnn", True): "2.23171(9) - - 1.88902(19) - - 1.83672(26)",
    (8, "elementwise", False): "2.23690(4) - - 1.93018(8) - - 2.00036(16)",
    (8, "elementwise", True): "2.23688(4) - - 1.93102(7) - - 2.00262(11)",
    (8, "blockwise", False): "2.23484(7) - - 1.93000(7) - - 1.99148(13)",
    (8, "blockwise", True): "2.23517(6) - - 1.92880(9) - - 1.99246(13)",
    (10, "pixelcnn", False): "2.22462(24) 2.12873(14) 2.02053(14) 1.74098(29) 1.71885(27) "
    "1.81800(13) 1.98331(17)",
    (10, "elementwise", False): "2.26034(6) 2.14450(4) 2.03727(7) 1.94001(6) 1.85684(10) "
    "1.88643(7) 2.05707(43)",
    (10, "blockwise", False): "2.25755(8) 2.14152(8) 2.03319(10) 1.93842(42) 1.85270(12) "
    "1.87853(13) 2.05088(14)",
    (12, "pixelcnn", False): "2.24311(102) 2.12616(23) 2.01768(21) 1.74282(30) 1.72637(16) "
    "1.85239(13) 2.03226(59)",
    (12, "elementwise", False): "2.27446(27) 2.15537(6) 2.04437(7) 1.94686(6) 1.85443(15) "
    "1.91391(10) 2.09457(10)",
    (12, "blockwise", False): "2.26152(50) 2.15395(7) 2.04225(8) 1.94298(43) 1.85176(15) "
    "1.90571(12) 2.09113(43)",
}


def paper_energy(
    hamiltonian: Mapping[str, Any], ansatz: Mapping[str, Any]
) -> tuple[float, float] | None:
    """Return the paper's energy and error for this model and construction, if it has one.

    The arguments are the entries of result.json.
    """
    lattice = hamiltonian["lattice"]
    side, *others = lattice["shape"]
    model = hamiltonian["kind"], hamiltonian["j1"], hamiltonian["edges"], hamiltonian["terms"]
    shape = lattice["geometry"], lattice["boundary"], others
    if model != ("j1j2", 1, None, None) or shape != ("square", "open", [side]):
        return None
    row = "pixelcnn" if ansatz["bond_dim"] == 1 else ansatz["construction"]
    entries = _ROWS.get((side, row, ansatz["marshall"]), "").split()
    entry = dict(zip(_TABLE_2, entries, strict=False)).get(hamiltonian["j2"], "-")
    if entry == "-":
        return None
    value, _, error = entry.rstrip(")").partition("(")
    return -float(value), int(error) / 1e5
