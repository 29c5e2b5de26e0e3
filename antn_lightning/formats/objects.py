"""Other libraries' operators as sums of strings. A library is imported only if its object is given.

Every matrix here has spin up first, and its first site as the top digit.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.matrices import terms_of, times
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import label_factors

_MOST_STATES = 1024


class Foreign(NamedTuple):
    """`n_sites` is None if the object does not say. `sector` is one that it would impose."""

    terms: list[Term]
    n_sites: int | None = None
    sector: str = ""
    dims: Sequence[int] = ()  # 2S + 1 of each site, if it can be other than 2


def is_a(thing: Any, library: str, *names: str) -> bool:
    """Tell, without importing it, whether the thing has one of a library's classes, or any."""
    return any(
        kind.__module__.partition(".")[0] == library and (not names or kind.__name__ in names)
        for kind in type(thing).__mro__
    )


def foreign_terms(thing: Any, n_sites: int | None) -> Foreign:
    """Return the Pauli strings of an operator. n_sites is that of the lattice, if one is given."""
    for library, read in _READERS.items():
        if is_a(thing, library):
            return read(thing, n_sites)
    raise _unknown(thing)


def site_numbers(labels: Iterable[Any], n_sites: int | None = None) -> dict[Any, int]:
    """Number sites in the sorted order of their labels, or as they come if those do not sort.

    Whole numbers that fit in n_sites stay as they are.
    """
    labels = list(labels)
    if n_sites and all(isinstance(k, Integral) and 0 <= int(k) < n_sites for k in labels):
        return {label: int(label) for label in labels}
    try:
        return {label: k for k, label in enumerate(sorted(labels))}
    except TypeError:
        return {label: k for k, label in enumerate(labels)}


def _unknown(thing: Any) -> InputError:
    return InputError(
        f"a {type(thing).__name__} is not a spin operator or graph that can be read. Use "
        'PauliSum(lattice, ["0.5 X0 X1"]), or an operator of NetKet, Qiskit, OpenFermion, '
        "PennyLane, quimb or TeNPy, or a graph of networkx or NetKet."
    )


def _coefficient(value: Any) -> complex:
    try:
        return complex(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"the coefficient {str(value)[:40]} is not a number. Give its parameters values."
        ) from None


def _is_qubit(site: Any) -> bool:
    return site.dim == 2 and {"up", "down"} <= set(site.state_labels)


def descending_states(site: Any) -> list[int]:
    """Return the places of a TeNPy spin's states, from the largest m down."""
    if _is_qubit(site):
        return [site.state_labels["up"], site.state_labels["down"]]
    return np.argsort(-site.Sz.to_ndarray().diagonal().real).tolist()


def _of_matrix(matrix: Any, sites: Sequence[int], dims: Sequence[int] = ()) -> list[Term]:
    """Decompose a matrix on some sites, whose dimensions are by default 2."""
    dims = dims or [2] * len(sites)
    if matrix.shape != (math.prod(dims),) * 2 or math.prod(dims) > _MOST_STATES:
        raise InputError(
            f"a term on {len(sites)} site(s) has a matrix of shape {matrix.shape}. Only spins 1/2, "
            f"or any of NetKet and TeNPy, can be read, with at most {_MOST_STATES} rows at once."
        )
    return terms_of(matrix.toarray() if hasattr(matrix, "toarray") else matrix, sites, dims)


def _netket(operator: Any, n_sites: int | None) -> Foreign:
    space: Any = getattr(operator, "hilbert", None)
    if not all(
        is_a(part, "netket", "Spin", "Qubit") for part in getattr(space, "subspaces", [space])
    ):
        raise _unknown(operator if space is None else space)
    sector = str(space) if space.constrained else ""
    return Foreign(_netket_terms(operator), space.size, sector, list(map(int, space.shape)))


def _netket_terms(operator: Any) -> list[Term]:
    if is_a(operator, "netket", "PauliStringsBase"):
        pairs = zip(np.asarray(operator.weights), operator.operators, strict=True)
        return [(weight, label_factors(str(label))) for weight, label in pairs]
    if is_a(operator, "netket", "LocalOperatorBase"):
        sizes = ([operator.hilbert.shape[k] for k in sites] for sites in operator.acting_on)
        parts = map(_of_matrix, operator.operators, operator.acting_on, sizes)
        return [(complex(operator.constant), ""), *(term for part in parts for term in part)]
    if is_a(operator, "netket", "SumOperator"):
        pairs = zip(np.asarray(operator.coefficients), operator.operators, strict=True)
        return [(a * b, string) for a, part in pairs for b, string in _netket_terms(part)]
    if is_a(operator, "netket", "ProductOperator"):
        terms = [(complex(operator.coefficient), "")]
        for factor in operator.operators:
            terms = times(terms, _netket_terms(factor))
        return terms
    if hasattr(operator, "to_local_operator"):
        return _netket_terms(operator.to_local_operator())
    raise _unknown(operator)


def _qiskit(operator: Any, n_sites: int | None) -> Foreign:
    if is_a(operator, "qiskit", "SparseObservable"):
        operator = operator.as_paulis()
    elif not is_a(operator, "qiskit", "SparsePauliOp"):
        raise _unknown(operator)
    terms = [
        (_coefficient(c), " ".join(f"{p}{k}" for p, k in zip(label, qubits, strict=True)))
        for label, qubits, c in operator.to_sparse_list()
    ]
    return Foreign(terms, operator.num_qubits)


def _openfermion(operator: Any, n_sites: int | None) -> Foreign:
    if not is_a(operator, "openfermion", "QubitOperator", "IsingOperator"):
        raise _unknown(operator)
    pairs = operator.terms.items()
    return Foreign([(_coefficient(c), " ".join(f"{p}{k}" for k, p in word)) for word, c in pairs])


def _pennylane(operator: Any, n_sites: int | None) -> Foreign:
    if (sentence := getattr(operator, "pauli_rep", None)) is None:
        raise InputError(
            f"PennyLane has no Pauli strings for this {type(operator).__name__}. Write it with X, "
            "Y and Z, or use pennylane.pauli_decompose."
        )
    sites = site_numbers(operator.wires, 10**9)
    terms = [
        (_coefficient(c), " ".join(f"{p}{sites[wire]}" for wire, p in word.items()))
        for word, c in sentence.items()
    ]
    return Foreign([*terms, (0, " ".join(f"I{site}" for site in sites.values()))])


def _quimb(builder: Any, n_sites: int | None) -> Foreign:
    if is_a(builder, "quimb", "SparseOperatorBuilder"):
        from quimb.operator.builder import get_mat

        terms, space = [], builder.hilbert_space
        for coefficient, factors in builder.terms:
            product = [(complex(coefficient), "")]
            for name, site in factors:
                product = times(product, _of_matrix(get_mat(name), [builder.site_to_reg(site)]))
            terms += product
        sector = "" if space.sector is None else f"{space.symmetry} sector {space.sector}"
        return Foreign(terms, builder.nsites, sector)
    if is_a(builder, "quimb", "SpinHam1D"):
        if n_sites is None:
            raise InputError("a SpinHam1D has no length. Give it as lattice=Lattice(length).")
        builder = builder.build_local_ham(n_sites)
    if not is_a(builder, "quimb", "LocalHamGen"):
        raise _unknown(builder)
    sites = site_numbers({site for where in builder.terms for site in where}, n_sites)
    parts = (_of_matrix(m, [sites[k] for k in where]) for where, m in builder.terms.items())
    return Foreign([term for part in parts for term in part], max(sites.values()) + 1)


def _tenpy(model: Any, n_sites: int | None) -> Foreign:
    if is_a(model, "tenpy", "CouplingModel") and not hasattr(model, "H_MPO"):
        mpo = model.calc_H_MPO()
    elif is_a(model, "tenpy", "NearestNeighborModel") and not hasattr(model, "H_MPO"):
        mpo = model.calc_H_MPO_from_bond()
    elif not is_a(mpo := getattr(model, "H_MPO", None), "tenpy", "MPO"):
        raise _unknown(model)
    if mpo.bc != "finite":
        raise InputError(f"the TeNPy model has bc_MPS = {mpo.bc!r}. Make it 'finite'.")
    for site in mpo.sites:
        if not (_is_qubit(site) or is_a(site, "tenpy", "SpinSite")):
            raise InputError(f"the TeNPy model has a {site!r}. Only spins can be read.")
    terms = list(_paths(mpo))
    if mpo.explicit_plus_hc:
        terms = [(2 * c.real, string) for c, string in terms]
    return Foreign(terms, mpo.L, dims=[site.dim for site in mpo.sites])


def _paths(mpo: Any) -> Iterator[Term]:
    """Follow every path through the MPO, until it enters the channel of finished terms."""
    open_terms: dict[int, list[Term]] = {mpo.get_IdL(0): [(1, "")]}
    for k, site in enumerate(mpo.sites):
        spins = descending_states(site)
        tensor = mpo.get_W(k).transpose(["wL", "wR", "p", "p*"]).to_ndarray()
        tensor, earlier, open_terms = tensor[:, :, spins][..., spins], open_terms, {}
        for left, right in np.argwhere(tensor.any(axis=(2, 3))).tolist():
            terms = times(earlier.get(left, []), _of_matrix(tensor[left, right], [k], [site.dim]))
            open_terms.setdefault(right, []).extend(terms)
        if (finished := mpo.get_IdR(k)) is not None:
            yield from open_terms.pop(finished % tensor.shape[1], [])


_READERS: dict[str, Callable[[Any, int | None], Foreign]] = {
    "netket": _netket,
    "qiskit": _qiskit,
    "openfermion": _openfermion,
    "pennylane": _pennylane,
    "quimb": _quimb,
    "tenpy": _tenpy,
}
