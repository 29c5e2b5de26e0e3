"""The Hamiltonians that a config can describe. Each is a recipe for one Operator."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from os import PathLike, fspath
from typing import Any, Literal

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.model import ModelInput, read_model
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import LABEL_ORDERS, Terms, term_text
from antn_lightning.limits import require_choice, require_number
from antn_lightning.operators import SpinSum
from antn_lightning.physics.bonds import Bond, as_matrix, exchange_bonds
from antn_lightning.physics.lattice import Lattice, two_colouring
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.spins import checked_spin, dims_of

Edge = tuple[int, int, float]

_COUPLINGS = ("j1", "j2", "delta", "hx", "hy", "hz", "detuning")
_ON_SITE = ("hx", "hy", "hz", "anisotropy", "detuning")
_USED = {
    "j1j2": ("j1", "j2", "edges"),
    "xxz": ("j1", "j2", "delta", *_ON_SITE, "edges"),
    "ising": ("j1", "j2", *_ON_SITE, "edges"),
    "exchange": ("exchange", *_ON_SITE),
    "pauli": (),
}


@dataclass(frozen=True)
class Hamiltonian:
    """The model. X, Y and Z are the Pauli matrices, or with units = spin those of S.

    J is j1 between nearest and j2 between second neighbours.

    Args:
        lattice: The sites, and the bonds unless edges is given.
        kind: j1j2 is J (XX + YY + ZZ). xxz is J (XX + YY + delta ZZ) - hx X - hz Z.
            ising is -J ZZ - hx X - hz Z. exchange is its listed couplings, less the same fields.
            pauli is the sum in terms alone.
        j1: The coupling of nearest neighbours, or the factor on the weights of edges.
        j2: The coupling of second neighbours.
        delta: The anisotropy of xxz.
        hx: The field along x, of xxz, ising and exchange.
        hz: The field along z.
        edges: Bonds that replace the lattice's, as [i, j, weight] or [i, j, Jx, Jy, Jz] rows or
            the path of a text file.
        terms: Pauli strings to add, as a list such as ["0.5 X0 X1"] or the path of a text file.
        label_order: Where site 0 stands in a label such as XIZ. Qiskit's is first_is_right.
        edge_columns: What each column of the edges' file is, if the file leaves it in doubt: i, j,
            weight, Jx, Jy, Jz, Jxy or skip.
        first_site: Whether edges and terms count their sites from 0 or 1, if that is in doubt.
        exchange: Each entry picks bonds, by shell, by sites and cell, or by a power of the
            distance, and gives them any of J, D, biquadratic and V, as in {shell: 1, J: 1}.
        hy: The field along y.
        anisotropy: Adds this times Z^2 on each site. Three numbers or a matrix give all axes.
        detuning: Adds -detuning n on each site, where n is S - Sz.
        spin: 1/2, 1, 3/2 and so on, or a list with one for each site of the cell.
        units: pauli for sigma = 2 S, or spin for S, in couplings and results. By default pauli if
            every spin is 1/2.
    """

    lattice: Lattice = Lattice()
    kind: Literal["j1j2", "xxz", "ising", "pauli", "exchange"] = "j1j2"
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
    exchange: list[dict[str, Any]] | None = field(default=None, hash=False)
    hy: float = 0.0
    anisotropy: float | list[float] | list[list[float]] = field(default=0.0, hash=False)
    detuning: float = 0.0
    spin: float | str | list[float | str] = field(default=0.5, hash=False)
    units: Literal["pauli", "spin"] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, tuple(_USED))
        require_choice("label_order", self.label_order, (*LABEL_ORDERS, None))
        require_choice("first_site", self.first_site, (0, 1, None))
        require_choice("units", self.units, ("pauli", "spin", None))
        if not isinstance(self.lattice, Lattice):
            raise InputError(f"lattice = {self.lattice!r} is not a Lattice. Use Lattice(shape).")
        for name in _COUPLINGS:
            require_number(name, getattr(self, name))
            object.__setattr__(self, name, float(getattr(self, name)))
        for name in ("edges", "terms"):
            if isinstance(value := getattr(self, name), PathLike):
                object.__setattr__(self, name, fspath(value))
        if isinstance(self.terms, SpinSum):
            object.__setattr__(self, "terms", self.terms.lines())
        as_matrix("anisotropy", self.anisotropy)
        anisotropy = np.array(self.anisotropy, float).tolist()
        vars(self).update(spin=checked_spin(self.spin), anisotropy=anisotropy)
        for setting in fields(self):
            users = [kind for kind, used in _USED.items() if setting.name in used]
            value = getattr(self, setting.name)
            is_set = value is not None and (setting.default is None or value != setting.default)
            if users and self.kind not in users and is_set:
                raise InputError(
                    f"{setting.name} = {str(value)[:80]} has no effect when kind = {self.kind}. "
                    f"Set it to {'null' if setting.default is None else setting.default}, or use "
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
    def dims(self) -> tuple[int, ...]:
        """2S + 1 of each site."""
        return dims_of(checked_spin(self.spin), self.lattice)

    @property
    def unit_name(self) -> str:
        """units, with its default filled in."""
        return self.units or ("pauli" if max(self.dims) == 2 else "spin")

    @property
    def coupling(self) -> tuple[str, float]:
        """The name and value of the parameter that a phase diagram of this kind scans."""
        name = {"xxz": "delta", "ising": "hx", "exchange": "hz"}.get(self.kind, "j2")
        return name, getattr(self, name)

    @cached_property
    def operator(self) -> Operator:
        """The sum of all terms."""
        added = self.operator_of(self.given.terms, hermitian=True)
        if self.kind == "pauli":
            return added
        terms = [term for bond in self.bonds() for term in bond.terms()]
        on_site = [
            (-self.hx, "X{0}"),
            (-self.hy, "Y{0}"),
            (-self.hz, "Z{0}"),
            (-self.detuning, "n{0}"),
        ]
        matrix = as_matrix("anisotropy", self.anisotropy) if np.ndim(self.anisotropy) else None
        matrix = np.diag([0, 0, self.anisotropy]) if matrix is None else (matrix + matrix.T) / 2
        on_site += [(c, f"{'XYZ'[a]}{{0}} {'XYZ'[b]}{{0}}") for (a, b), c in np.ndenumerate(matrix)]
        terms += [(c, name.format(i)) for c, name in on_site if c for i in range(self.n_sites)]
        own = self.operator_of(terms)
        return own + added if self.given.terms.terms else own

    def operator_of(self, terms: Terms | list[Term], hermitian: bool = False) -> Operator:
        """Return the operator of other terms, on the model's spins and in its units."""
        if not isinstance(terms, Terms):
            terms = Terms("the model", terms, [1] * len(terms))
        return Operator.from_terms(terms, self.dims, per_spin(self, self.dims), hermitian)

    def bonds(self) -> list[Bond]:
        """Return every bond, with all its couplings."""
        if self.kind == "exchange":
            return vars(self)["_listed"]
        return [Bond(i, j, np.diag(couplings)) for i, j, couplings in self.exchanges()]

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
        if self.kind == "exchange":
            nearest = set(map(frozenset, self.lattice.bonds()))
            bonds = [bond for bond in self.weighted_bonds() if frozenset(bond[:2]) in nearest]
        elif self.edges is None:
            bonds = [(i, j, self.j1) for i, j in self.lattice.bonds()]
        else:
            bonds = self.weighted_bonds()
        sublattice = two_colouring(self.n_sites, [(i, j) for i, j, _ in bonds])
        if self.kind not in ("j1j2", "xxz", "exchange"):
            cause = f"kind = {self.kind} has no antiferromagnetic exchange"
        elif any(weight <= 0 for _, _, weight in bonds) or any(
            x != y or x < 0
            for _, _, (x, y, _) in (self.exchanges() if self.edges is not None else ())
        ):
            cause = "the coupling of nearest neighbours is not antiferromagnetic (positive)"
        elif self.hx:
            cause = f"the transverse field hx = {self.hx} breaks it"
        elif self.hy or self.kind == "exchange" and not self.operator.conserves_sz:
            cause = "the model does not conserve Sz"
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
        if self.kind == "exchange":
            vars(self).update(_listed=exchange_bonds(lattice, self.exchange))
            vars(self).update(exchange=_plain(self.exchange))
            return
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
        if self.kind == "exchange":
            return [(bond.i, bond.j, bond.matrix.diagonal().tolist()) for bond in self.bonds()]
        if self.given.edges is None:
            shells = {1: self.j1, 2: self.j2}
            return [(i, j, [J]) for d, J in shells.items() if J for i, j in self.lattice.bonds(d)]
        scaled = ((int(i), int(j), [self.j1 * w for w in rest]) for i, j, *rest in self.given.edges)
        return [bond for bond in scaled if any(bond[2])]


def per_spin(hamiltonian: Hamiltonian | None, dims: Sequence[int]) -> float:
    """Return X over Sx, in the model's units or else in those that these spins have by default."""
    return 2.0 if (hamiltonian.unit_name == "pauli" if hamiltonian else max(dims) == 2) else 1.0


def _plain(value: Any) -> Any:
    """Return a copy with lists for its arrays and tuples, as a checkpoint has it."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()))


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
