"""The Hamiltonians that a config can describe. Each is a recipe for one Operator."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike, fspath
from typing import Any, Literal

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.model import ModelInput, read_model
from antn_lightning.formats.terms import LABEL_ORDERS, term_text
from antn_lightning.limits import require_choice, require_number
from antn_lightning.physics.lattice import Lattice, two_colouring
from antn_lightning.physics.operator import Operator, Term

Edge = tuple[int, int, float]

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
        edges: Bonds that replace the lattice's, as [i, j, weight] or [i, j, Jx, Jy, Jz] rows or
            the path of a text file.
        terms: Pauli strings to add, as a list such as ["0.5 X0 X1"] or the path of a text file.
        label_order: Where site 0 stands in a label such as XIZ. Qiskit's is first_is_right.
        edge_columns: What each column of the edges' file is, if the file leaves it in doubt: i, j,
            weight, Jx, Jy, Jz, Jxy or skip.
        first_site: Whether edges and terms count their sites from 0 or 1, if that is in doubt.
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
    label_order: Literal["first_is_left", "first_is_right"] | None = None
    edge_columns: list[str] | None = None
    first_site: Literal[0, 1] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, tuple(_USED))
        require_choice("label_order", self.label_order, (*LABEL_ORDERS, None))
        require_choice("first_site", self.first_site, (0, 1, None))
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
                    f"{field.name} = {str(value)[:80]} has no effect when kind = {self.kind}. "
                    f"Set it to {'null' if field.default is None else field.default}, or use "
                    f"kind = {' or '.join(users)}."
                )
        if self.edges is not None and self.j2:
            raise InputError(
                f"j2 = {self.j2} has no effect when edges replaces the lattice's bonds. Set it to "
                "0, and list second neighbours as edges with their weight."
            )
        self._read()
        if len(self.operator.coefficients) <= bool(self.operator.trace_mean):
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
        added = Operator.from_terms(self.given.terms, self.n_sites, hermitian=True)
        if self.kind == "pauli":
            return added
        terms: list[Term] = [
            (coupling, f"{pauli}{i} {pauli}{j}")
            for i, j, couplings in self.exchanges()
            for pauli, coupling in zip("XYZ", couplings, strict=True)
            if coupling
        ]
        for pauli, strength in (("X", self.hx), ("Z", self.hz)):
            terms += [(-strength, f"{pauli}{i}") for i in range(self.n_sites) if strength]
        own = Operator(self.n_sites, terms)
        return own + added if self.given.terms.terms else own

    @property
    def given(self) -> ModelInput:
        """What edges and terms hold."""
        return vars(self)["_given"]

    def weighted_bonds(self) -> list[Edge]:
        """Return (i, j, J) for every bond with a coupling. Of Jx, Jy and Jz, J is the largest."""
        return [(i, j, max(couplings, key=abs)) for i, j, couplings in self._bonds()]

    def exchanges(self) -> list[tuple[int, int, list[float]]]:
        """Return (i, j, [the coefficients of XX, YY and ZZ]) for each of `weighted_bonds`."""
        factors = (0.0, 0.0, -1.0) if self.kind == "ising" else (1.0, 1.0, self.delta)
        return [
            (i, j, couplings if len(couplings) == 3 else [couplings[0] * f for f in factors])
            for i, j, couplings in self._bonds()
        ]

    def inlined(self) -> "Hamiltonian":
        """Return the same Hamiltonian with the contents of its files in place of their paths."""
        if self.edges is None and self.terms is None:
            return self
        read, same = self.given.terms, copy.copy(self)
        lines = read.own_lines or [term_text(*term) for term in read.terms]
        vars(same).update(label_order=None, edge_columns=None, first_site=None)
        vars(same).update(edges=self.given.edges, terms=None if self.terms is None else lines)
        return same

    def marshall_sublattice(self) -> np.ndarray:
        """Return the sites A of the Marshall sign (-1)^(down spins in A), (n_sites,) bool."""
        if self.edges is None:
            bonds = [(i, j, self.j1) for i, j in self.lattice.bonds()]
        else:
            bonds = self.weighted_bonds()
        sublattice = two_colouring(self.n_sites, [(i, j) for i, j, _ in bonds])
        if self.kind not in ("j1j2", "xxz"):
            cause = f"kind = {self.kind} has no antiferromagnetic exchange"
        elif any(weight <= 0 for _, _, weight in bonds) or any(
            x != y or x < 0
            for _, _, (x, y, _) in (self.exchanges() if self.edges is not None else ())
        ):
            cause = "the coupling of nearest neighbours is not antiferromagnetic (positive)"
        elif self.hx:
            cause = f"the transverse field hx = {self.hx} breaks it"
        elif sublattice is None:
            cause = "the nearest neighbours do not split into two sublattices"
        else:
            return sublattice
        raise InputError(f"the Marshall sign rule has no meaning here: {cause}. Turn it off.")

    def _read(self) -> None:
        """Read edges and terms, which settle shape = auto."""
        needs = {
            "label_order": ("terms", self.terms is not None),
            "edge_columns": ("a file of edges", isinstance(self.edges, str)),
            "first_site": ("edges or terms", self.edges is not None or self.terms is not None),
        }
        for name, (what, is_there) in needs.items():
            if getattr(self, name) is not None and not is_there:
                raise InputError(f"{name} has no effect without {what}. Set it to null.")
        is_auto = self.lattice.shape == "auto"
        settings = self.label_order, self.edge_columns, self.first_site
        given = read_model(self.edges, self.terms, None if is_auto else self.n_sites, *settings)
        lattice = Lattice(given.n_sites, geometry="graph") if is_auto else self.lattice
        vars(self).update(_given=given, lattice=lattice)
        has_axes = any(len(edge) == 5 for edge in given.edges or ())
        if has_axes and (self.kind == "ising" or self.delta != 1):
            raise InputError(
                "edges gives Jx, Jy and Jz, which kind = ising and delta would contradict. Use "
                "kind = j1j2, or xxz with delta = 1 for the fields."
            )
        if self.edges is None and self.kind != "pauli":
            if lattice.geometry == "graph" and (self.j1, self.j2, self.delta) != (1, 0, 1):
                raise InputError(
                    "j1, j2 and delta have no bonds to act on. Give edges, or a shape."
                )
            lattice.unit_cell.require_distinct_shells(2 if self.j2 else 1)

    def _bonds(self) -> list[tuple[int, int, list[float]]]:
        if self.kind == "pauli":
            return []
        if self.given.edges is None:
            shells = {1: self.j1, 2: self.j2}
            return [(i, j, [J]) for d, J in shells.items() if J for i, j in self.lattice.bonds(d)]
        scaled = ((int(i), int(j), [self.j1 * w for w in rest]) for i, j, *rest in self.given.edges)
        return [bond for bond in scaled if any(bond[2])]


def J1J2(lattice: Lattice, j2: float = 0.0, j1: float = 1.0) -> Hamiltonian:
    """Return the Heisenberg model with j1 between nearest and j2 between second neighbours."""
    return Hamiltonian(lattice, "j1j2", j1=j1, j2=j2)


def XXZ(lattice: Lattice, delta: float = 1.0, hx: float = 0.0, hz: float = 0.0) -> Hamiltonian:
    """Return the sum of XX + YY + delta ZZ over bonds and of -hx X - hz Z over sites."""
    return Hamiltonian(lattice, "xxz", delta=delta, hx=hx, hz=hz)


def TransverseIsing(lattice: Lattice, hx: float = 1.0, hz: float = 0.0) -> Hamiltonian:
    """Return the sum of -ZZ over bonds and of -hx X - hz Z over sites."""
    return Hamiltonian(lattice, "ising", hx=hx, hz=hz)


def PauliSum(
    lattice: Lattice,
    terms: str | PathLike[str] | Sequence[str],
    label_order: Literal["first_is_left", "first_is_right"] | None = None,
) -> Hamiltonian:
    """Return a Hermitian sum of terms such as "0.5 X0 X1", from a list or the path of a file."""
    given = fspath(terms) if isinstance(terms, str | PathLike) else list(terms)
    return Hamiltonian(lattice, "pauli", terms=given, label_order=label_order)
