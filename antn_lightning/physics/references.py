"""Known energies to compare a run with. references.csv credits the source of each row."""

import csv
from dataclasses import dataclass
from importlib.resources import files

from antn_lightning.physics.exact import Character, lowest_levels
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.space import Space
from antn_lightning.physics.units import centred, reproducible, unit_of

# A reference is a courtesy, so it may take seconds and about a gigabyte.
MAX_EXACT_STATES, MOST_SECONDS = 200_000, 30.0


@dataclass(frozen=True)
class Reference:
    """A total energy. kind is "exact", "upper bound" or "quantum Monte Carlo"."""

    energy: float
    kind: str
    source: str

    @classmethod
    def diagonalised(cls, energy: float) -> "Reference":
        return cls(energy, "exact", "exact diagonalisation")

    def summary(self) -> dict[str, float | str]:
        """Return its entries of result.json."""
        names = "reference_energy", "reference_kind", "reference_source"
        return dict(zip(names, (float(self.energy), self.kind, self.source), strict=True))


def tabulated() -> list[tuple[Hamiltonian, float | None, float]]:
    """Return the Hamiltonian, the total Sz and the energy of each row of the table."""
    return [(_hamiltonian(row), _sector(row), float(row["energy"])) for row in _rows()]


def reference_energy(
    hamiltonian: Hamiltonian, space: Space, character: Character = (), seconds: float = MOST_SECONDS
) -> Reference | None:
    """Return the sector's lowest energy from the table or a quick diagonalisation, or None."""
    operator, total_sz = hamiltonian.operator, space.total_sz
    for row in _rows() if space.fixes_only_sz and not character else ():
        # The Sz = 0 or 1/2 sector of the table's Heisenberg models holds a member of every
        # multiplet, and so the global ground state; Sz and -Sz have the same levels.
        wanted = (None, 0.0, 0.5) if total_sz is None else (abs(total_sz),)
        if _sector(row) in wanted and _lattice(row).n_sites == operator.n_sites:
            listed = _hamiltonian(row).operator
            if len(listed.terms) == len(centred(operator).terms) and (
                reproducible(listed).fingerprint == reproducible(operator).fingerprint
            ):
                energy = float(row["energy"]) * (unit_of(operator) / unit_of(listed))
                return Reference(energy + operator.trace_mean, row["kind"], row["source"])
    if not space.is_enumerable(MAX_EXACT_STATES):
        return None
    levels = lowest_levels(operator, space, 1, character, seconds)
    return Reference.diagonalised(levels[0].energy) if levels else None


def _rows() -> list[dict[str, str]]:
    text = files("antn_lightning.physics").joinpath("references.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


def _lattice(row: dict[str, str]) -> Lattice:
    shape = int(row["rows"]), int(row["cols"])
    return Lattice(shape, row["boundary"], row["geometry"])  # type: ignore[arg-type]


def _hamiltonian(row: dict[str, str]) -> Hamiltonian:
    if row["model"] == "j1j2":
        return Hamiltonian(_lattice(row), "j1j2", j2=float(row["coupling"]))
    return Hamiltonian(_lattice(row), "ising", hx=float(row["coupling"]))


def _sector(row: dict[str, str]) -> float | None:
    return float(row["total_sz"]) if row["total_sz"] else None
