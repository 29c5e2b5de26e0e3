"""The Hamiltonians that a config can describe. Each is a recipe for one Operator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike, fspath
from typing import Any, Literal

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.edges import MAX_MODEL_BYTES, Edge, checked_edges, read_edges
from antn_lightning.formats.text import read_text
from antn_lightning.limits import require_choice, require_number
from antn_lightning.physics.lattice import Lattice, two_colouring
from antn_lightning.physics.operator import Operator, Term

_COUPLINGS = ("j1", "j2", "delta", "hx", "hz")
_USED = {
    "j1j2": ("j1", "j2", "edges"),
    "xxz": (*_COUPLINGS, "edges"),
    "ising": ("j1", "j2", "hx", "hz", "edges"),
    "pauli": (),
}


@dataclass(frozen=True)
class Hamiltonian:
    """The model, in Pauli matrices. J is j1 between nearest and j2 between second neighbours.

    Args:
        lattice: The sites, and the bonds unless edges is given.
        kind: j1j2 is J (XX + YY + ZZ). xxz is J (XX + YY + delta ZZ) - hx X - hz Z.
            ising is -J ZZ - hx X - hz Z. pauli is the sum in terms alone.
        j1: The coupling of nearest neighbours, or the factor on the weights of edges.
        j2: The coupling of second neighbours.
        delta: The anisotropy of xxz.
        hx: The transverse field of xxz and ising.
        hz: The longitudinal field of xxz and ising.
        edges: Bonds that replace the lattice's, as [i, j, weight] rows or the path of a CSV file.
        terms: Pauli strings to add, as a list such as ["0.5 X0 X1"] or the path of a text file.
    """

    lattice: Lattice = Lattice()
    kind: Literal["j1j2", "xxz", "ising", "pauli"] = "j1j2"
    j1: float = 1.0
    j2: float = 0.0
    delta: float = 1.0
    hx: float = 0.0
    hz: float = 0.0
    edges: str | list[list[float]] | None = None
    terms: str | list[str] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, tuple(_USED))
        if not isinstance(self.lattice, Lattice):
            raise InputError(f"lattice = {self.lattice!r} is not a Lattice. Use Lattice(shape).")
        for name in _COUPLINGS:
            require_number(name, getattr(self, name))
            object.__setattr__(self, name, float(getattr(self, name)))
        for name in ("edges", "terms"):
            if isinstance(value := getattr(self, name), PathLike):
                object.__setattr__(self, name, fspath(value))
        for field in fields(self):
            users = [kind for kind, used in _USED.items() if field.name in used]
            value = getattr(self, field.name)
            is_set = value is not None and (field.default is None or value != field.default)
            if users and self.kind not in users and is_set:
                raise InputError(
                    f"{field.name} = {value} has no effect when kind = {self.kind}. Set it to "
                    f"{'null' if field.default is None else field.default}, or use kind = "
                    f"{' or '.join(users)}."
                )
        if self.edges is not None and self.j2:
            raise InputError(
                f"j2 = {self.j2} has no effect when edges replaces the lattice's bonds. Set it to "
                "0, and list second neighbours as edges with their weight."
            )
        if not any(string for _, string in self.operator.terms):
            raise InputError(
                f"the {self.kind} Hamiltonian on {self.n_sites} site(s) has no term that acts on "
                "a spin. Give it a bond with a coupling, a field or terms."
            )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Hamiltonian":
        """Rebuild a Hamiltonian from the output of dataclasses.asdict."""
        return cls(**{**values, "lattice": Lattice(**values.get("lattice", {}))})

    @property
    def n_sites(self) -> int:
        return self.lattice.n_sites

    @property
    def coupling(self) -> tuple[str, float]:
        """The name and value of the parameter that a phase diagram of this kind scans."""
        name = {"xxz": "delta", "ising": "hx"}.get(self.kind, "j2")
        return name, getattr(self, name)

    @cached_property
    def operator(self) -> Operator:
        """The sum of Pauli strings."""
        bond = {"Z": -1.0} if self.kind == "ising" else {"X": 1.0, "Y": 1.0, "Z": self.delta}
        terms: list[Term] = [
            (weight * factor, f"{pauli}{i} {pauli}{j}")
            for i, j, weight in self.weighted_bonds()
            for pauli, factor in bond.items()
        ]
        for pauli, strength in (("X", self.hx), ("Z", self.hz)):
            terms += [(-strength, f"{pauli}{i}") for i in range(self.n_sites) if strength]
        source = self.terms if isinstance(self.terms, str) else "terms"
        added = Operator.parse(self._lines, self.n_sites, source, hermitian=True)
        return Operator(self.n_sites, terms) + added

    def weighted_bonds(self) -> list[Edge]:
        """Return (i, j, J) for every bond whose coupling J is not zero."""
        if self.kind == "pauli":
            return []
        if self.edges is not None:
            return [(i, j, self.j1 * weight) for i, j, weight in self._edges if self.j1 * weight]
        couplings = {1: self.j1, 2: self.j2}
        return [(i, j, J) for d, J in couplings.items() if J for i, j in self.lattice.bonds(d)]

    def inlined(self) -> "Hamiltonian":
        """Return the same Hamiltonian with the contents of its files in place of their paths."""
        if self.edges is None and self.terms is None:
            return self
        edges = None if self.edges is None else [list(edge) for edge in self._edges]
        lines = [text for line in self._lines if (text := line.partition("#")[0].strip())]
        return replace(self, edges=edges, terms=None if self.terms is None else lines)

    def marshall_sublattice(self) -> np.ndarray:
        """Return the sites A of the Marshall sign (-1)^(down spins in A), (n_sites,) bool."""
        if self.edges is None:
            bonds = [(i, j, self.j1) for i, j in self.lattice.bonds()]
        else:
            bonds = self.weighted_bonds()
        sublattice = two_colouring(self.n_sites, [(i, j) for i, j, _ in bonds])
        if self.kind not in ("j1j2", "xxz"):
            cause = f"kind = {self.kind} has no antiferromagnetic exchange"
        elif any(weight <= 0 for _, _, weight in bonds):
            cause = "the coupling of nearest neighbours is not antiferromagnetic (positive)"
        elif self.hx:
            cause = f"the transverse field hx = {self.hx} breaks it"
        elif sublattice is None:
            cause = "the nearest neighbours do not split into two sublattices"
        else:
            return sublattice
        raise InputError(f"the Marshall sign rule has no meaning here: {cause}. Turn it off.")

    @cached_property
    def _edges(self) -> list[Edge]:
        if isinstance(self.edges, str):
            return read_edges(self.edges, self.n_sites)
        rows = [] if self.edges is None else self.edges
        return checked_edges(
            ((f"row {k}", r) for k, r in enumerate(rows, 1)), self.n_sites, "edges"
        )

    @cached_property
    def _lines(self) -> list[str]:
        if isinstance(self.terms, str):
            return read_text(self.terms, MAX_MODEL_BYTES).split("\n")
        return [str(line) for line in self.terms or []]


def J1J2(lattice: Lattice, j2: float = 0.0, j1: float = 1.0) -> Hamiltonian:
    """Return the Heisenberg model with j1 between nearest and j2 between second neighbours."""
    return Hamiltonian(lattice, "j1j2", j1=j1, j2=j2)


def XXZ(lattice: Lattice, delta: float = 1.0, hx: float = 0.0, hz: float = 0.0) -> Hamiltonian:
    """Return the sum of XX + YY + delta ZZ over bonds and of -hx X - hz Z over sites."""
    return Hamiltonian(lattice, "xxz", delta=delta, hx=hx, hz=hz)


def TransverseIsing(lattice: Lattice, hx: float = 1.0, hz: float = 0.0) -> Hamiltonian:
    """Return the sum of -ZZ over bonds and of -hx X - hz Z over sites."""
    return Hamiltonian(lattice, "ising", hx=hx, hz=hz)


def PauliSum(lattice: Lattice, terms: str | PathLike[str] | Sequence[str]) -> Hamiltonian:
    """Return a Hermitian sum of terms such as "0.5 X0 X1", from a list or the path of a file."""
    if isinstance(terms, str | PathLike):
        return Hamiltonian(lattice, "pauli", terms=fspath(terms))
    return Hamiltonian(lattice, "pauli", terms=list(terms))
