"""A Hamiltonian from another library's operator or graph."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.edges import attributed_edges, checked_edges
from antn_lightning.formats.matrices import Z
from antn_lightning.formats.objects import Foreign, foreign_terms, is_a, site_numbers
from antn_lightning.formats.stdface import read_stdface
from antn_lightning.formats.terms import term_text
from antn_lightning.formats.text import read_text
from antn_lightning.limits import MAX_CONFIG_BYTES
from antn_lightning.operators import SpinSum
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.spins import checked_spin, dims_of
from antn_lightning.physics.strings import factor_of
from antn_lightning.progress import log


def as_hamiltonian(thing: Any, lattice: Lattice | None = None, spin: Any = None) -> Hamiltonian:
    """Return the Hamiltonian of an operator, or the Heisenberg model on a graph.

    An operator keeps its own energies, and its site or qubit k is site k.

    Args:
        thing: A sum from `antn_lightning.operators`, a NetKet operator or graph, a Qiskit
            SparsePauliOp, an OpenFermion QubitOperator, a PennyLane sum, a quimb builder, a TeNPy
            model of spins, a networkx graph, or the path of a StdFace.def.
        lattice: Where the sites are, for symmetries, the structure factor and figures. By default
            they have no positions, unless they are those of a NetKet lattice.
        spin: That of a graph or of a sum from `antn_lightning.operators`. By default 1/2.
    """
    if lattice is not None and not isinstance(lattice, Lattice):
        raise InputError(f"lattice = {lattice!r} is not a Lattice. Use Lattice(shape).")
    is_graph = is_a(thing, "netket", "AbstractGraph") or is_a(thing, "networkx", "Graph")
    if spin is not None and not (is_graph or isinstance(thing, SpinSum)):
        raise InputError(f"a {type(thing).__name__} has its own spins. Leave spin out.")
    if isinstance(thing, str | PathLike) and (path := Path(thing)).suffix:
        thing = _of_stdface(path)
    if isinstance(thing, Hamiltonian):
        if lattice not in (None, thing.lattice):
            raise InputError("a Hamiltonian already has its lattice. Leave lattice out.")
        return thing
    if lattice is not None and lattice.shape == "auto":
        lattice = None
    if is_graph:
        model = (_of_netket_graph if is_a(thing, "netket") else _of_graph)(thing, lattice)
        return model if spin is None else replace(model, spin=spin, first_site=0).inlined()
    is_own = isinstance(thing, SpinSum)
    if isinstance(thing, SpinSum):
        found = Foreign(thing.terms)
    else:
        found = foreign_terms(thing, lattice.n_sites if lattice else None)
    words = {word for _, string in found.terms for word in string.split()}
    last = max((factor_of(word)[1] for word in words), default=0)
    lattice = _fitting(lattice, found.n_sites or (lattice.n_sites if lattice else last + 1))
    if found.sector:
        _warn_of_sector(found.sector)
    dims = found.dims or dims_of(checked_spin(0.5 if spin is None else spin), lattice)
    return _of_operator(Operator(lattice.n_sites, found.terms, dims), lattice, is_own)


def _warn_of_sector(sector: str) -> None:
    log.warning(
        f"the operator is restricted to {sector}, which a Hamiltonian does not record. Set "
        "ansatz.total_sz or a parity check if the ground state may lie elsewhere."
    )


def _of_stdface(path: Path) -> Hamiltonian:
    settings = read_stdface(read_text(path, MAX_CONFIG_BYTES), str(path))
    if (total_sz := settings["ansatz"]["total_sz"]) is not None:
        _warn_of_sector(f"Sz = {total_sz:g}")
    return Hamiltonian.from_dict(settings["hamiltonian"])


def _fitting(lattice: Lattice | None, n_sites: int) -> Lattice:
    if lattice is not None and lattice.n_sites != n_sites:
        raise InputError(
            f"the operator has {n_sites} sites, and the lattice has {lattice.n_sites}."
        )
    return lattice or Lattice(n_sites, geometry="graph")


def _of_operator(operator: Operator, lattice: Lattice, is_in_spins: bool) -> Hamiltonian:
    """A Heisenberg model becomes edges, and so gets its Sz sector and its bond energies."""
    if not operator.is_hermitian:
        raise InputError("the operator is not Hermitian. Add its conjugate.")
    spins = [(dim - 1) / 2 for dim in operator.dims]
    settings: dict[str, Any] = {"spin": spins if len(set(spins)) > 1 else spins[0]}
    settings["units"] = "spin" if is_in_spins else None
    sizes = spins if is_in_spins or max(spins) > 0.5 else [1.0] * len(spins)  # of X, Y and Z
    terms = {
        string: c.real / math.prod(sizes[site] for site, k in factors if k <= Z)
        for (c, string), factors in zip(operator.terms, operator.factors, strict=True)
        if c.real
    }
    pairs = dict.fromkeys(sites for sites in operator.supports if len(sites) == 2)
    edges = [[i, j, terms.get(f"Z{i} Z{j}", 0)] for i, j in pairs]
    isotropic = {f"{p}{i} {p}{j}": weight for i, j, weight in edges for p in "XYZ"}
    is_same = edges and terms.keys() == isotropic.keys()
    if is_same and all(math.isclose(c, isotropic[k], rel_tol=1e-14) for k, c in terms.items()):
        return Hamiltonian(lattice, edges=edges, first_site=0, **settings).inlined()
    lines = [term_text(c, string) for string, c in terms.items()]
    return Hamiltonian(lattice, "pauli", terms=lines, **settings)


def _of_graph(graph: Any, lattice: Lattice | None) -> Hamiltonian:
    sites = site_numbers(graph.nodes, lattice.n_sites if lattice else None)
    if lattice is None or any(site != label for label, site in sites.items()):
        lattice = _fitting(lattice, len(sites))
    fields = {k for found in graph.nodes.values() for k in found if isinstance(found[k], float)}
    if fields:
        log.warning(f"the nodes' attributes {sorted(map(str, fields))} are not read as fields.")
    records = [
        (k, sites[a], sites[b], attributes)
        for k, (a, b, attributes) in enumerate(graph.edges(data=True), 1)
    ]
    listed = attributed_edges(records, "the graph", "edge")
    edges = checked_edges(listed, lattice.n_sites, 0, "the graph", "edge")
    return Hamiltonian(lattice, edges=edges, first_site=0).inlined()


def _of_netket_graph(graph: Any, lattice: Lattice | None) -> Hamiltonian:
    if len(set(graph.edge_colors)) > 1:
        raise InputError(
            "the graph's edges have several colours, and no couplings. Give "
            "netket.operator.Heisenberg(hilbert, graph, J=[...], sign_rule=False) instead."
        )
    if lattice is None and is_a(graph, "netket", "Lattice") and graph.ndim <= 3:
        cell = {"vectors": graph.basis_vectors.tolist(), "sites": graph.site_offsets.tolist()}
        ends: Any = np.where(graph.pbc, "periodic", "open").tolist()
        lattice = Lattice(list(graph.extent), ends, cell=cell)
    edges: Any = graph.edges()
    return Hamiltonian(_fitting(lattice, graph.n_nodes), edges=edges).inlined()


def saved_hamiltonian(header: dict[str, Any]) -> Hamiltonian | None:
    """Return the model that the state was trained on. It may name no file."""
    values = header.get("hamiltonian")
    if values is None:
        return None
    try:
        if not any(isinstance(values[key], str) for key in ("edges", "terms")):
            return Hamiltonian.from_dict(values)
    except (KeyError, TypeError):
        pass
    raise InputError("the checkpoint's Hamiltonian is not in the form that antn_lightning writes.")
