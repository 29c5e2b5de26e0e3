"""A Hamiltonian from another library's operator or graph."""

from typing import Any

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.edges import attributed_edges, checked_edges
from antn_lightning.formats.objects import foreign_terms, is_a, site_numbers
from antn_lightning.formats.terms import term_text
from antn_lightning.physics.hamiltonian import Hamiltonian
from antn_lightning.physics.lattice import Lattice
from antn_lightning.physics.operator import Operator
from antn_lightning.progress import log


def as_hamiltonian(thing: Any, lattice: Lattice | None = None) -> Hamiltonian:
    """Return the Hamiltonian of another library's operator, or the Heisenberg model on a graph.

    An operator keeps its own energies, and its site or qubit k is site k.

    Args:
        thing: A NetKet operator or graph, a Qiskit SparsePauliOp, an OpenFermion QubitOperator, a
            PennyLane sum, a quimb builder, a TeNPy model of spins 1/2, or a networkx graph.
        lattice: Where the sites are, for symmetries, the structure factor and figures. By default
            they have no positions, unless they are those of a NetKet lattice.
    """
    if lattice is not None and not isinstance(lattice, Lattice):
        raise InputError(f"lattice = {lattice!r} is not a Lattice. Use Lattice(shape).")
    if isinstance(thing, Hamiltonian):
        if lattice not in (None, thing.lattice):
            raise InputError("a Hamiltonian already has its lattice. Leave lattice out.")
        return thing
    if lattice is not None and lattice.shape == "auto":
        lattice = None
    if is_a(thing, "netket", "AbstractGraph"):
        return _of_netket_graph(thing, lattice)
    if is_a(thing, "networkx", "Graph"):
        return _of_graph(thing, lattice)
    terms, n_sites, sector = foreign_terms(thing, lattice.n_sites if lattice else None)
    if n_sites is None:
        words = {word for _, string in terms for word in string.split()}
        n_sites = lattice.n_sites if lattice else 1 + max((int(w[1:]) for w in words), default=0)
    if sector:
        log.warning(
            f"the operator is restricted to {sector}, which a Hamiltonian does not record. Set "
            "ansatz.total_sz or a parity check if the ground state may lie elsewhere."
        )
    return _of_operator(Operator(n_sites, terms), _fitting(lattice, n_sites))


def _fitting(lattice: Lattice | None, n_sites: int) -> Lattice:
    if lattice is not None and lattice.n_sites != n_sites:
        raise InputError(
            f"the operator has {n_sites} sites, and the lattice has {lattice.n_sites}."
        )
    return lattice or Lattice(n_sites, geometry="graph")


def _of_operator(operator: Operator, lattice: Lattice) -> Hamiltonian:
    """A Heisenberg model becomes edges, and so gets its Sz sector and its bond energies."""
    if not operator.is_hermitian:
        raise InputError("the operator is not Hermitian. Add its conjugate.")
    terms = {string: c.real for c, string in operator.terms if c.real}
    pairs = dict.fromkeys(sites for sites in operator.supports if len(sites) == 2)
    edges = [[i, j, terms.get(f"Z{i} Z{j}", 0)] for i, j in pairs]
    if edges and terms == {f"{p}{i} {p}{j}": weight for i, j, weight in edges for p in "XYZ"}:
        return Hamiltonian(lattice, edges=edges, first_site=0).inlined()
    lines = [term_text(c, string) for string, c in terms.items()]
    return Hamiltonian(lattice, "pauli", terms=lines)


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
