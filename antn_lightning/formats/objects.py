"""Other libraries' operators as Pauli strings. A library is imported only if its object is given.

Every matrix here has spin up first, and its first site as the top bit.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.sums import Term
from antn_lightning.formats.terms import label_factors
from antn_lightning.formats.text import require_few_rows

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_MOST_MATRIX_SITES = 10


class Foreign(NamedTuple):
    """`n_sites` is None if the object does not say. `sector` is one that it would impose."""

    terms: list[Term]
    n_sites: int | None = None
    sector: str = ""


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
        f"a {type(thing).__name__} is not a spin-1/2 operator or graph that can be read. Use "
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


def _of_matrix(matrix: Any, sites: Sequence[int]) -> list[Term]:
    """Decompose a matrix on some sites, and drop what is only the rounding of its elements."""
    n = len(sites)
    if matrix.shape != (2**n, 2**n) or n > _MOST_MATRIX_SITES:
        raise InputError(
            f"a term on {n} site(s) has a matrix of shape {matrix.shape}. Only spins 1/2 can be "
            f"read, with at most {_MOST_MATRIX_SITES} in one matrix."
        )
    dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    values = np.array(dense, complex).reshape((2,) * 2 * n)
    sizes = np.abs(values)
    for left in range(n, 0, -1):
        values = np.tensordot(values, _PAULIS / 2, ((0, left), (2, 1)))
        sizes = np.tensordot(sizes, np.abs(_PAULIS) / 2, ((0, left), (2, 1)))
    return [
        (values[tuple(k)], " ".join(f"{'IXYZ'[p]}{s}" for p, s in zip(k, sites, strict=True) if p))
        for k in np.argwhere(~(np.abs(values) <= 1e-15 * sizes))
    ]


def _times(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    require_few_rows(len(left) * len(right), "the operator")
    return [(a * b, f"{first} {second}".strip()) for a, first in left for b, second in right]


def _netket(operator: Any, n_sites: int | None) -> Foreign:
    space: Any = getattr(operator, "hilbert", None)
    if not is_a(space, "netket", "Spin", "Qubit") or set(space.shape) != {2}:
        raise _unknown(operator if space is None else space)
    sector = str(space) if space.constrained else ""
    return Foreign(_netket_terms(operator), space.size, sector)


def _netket_terms(operator: Any) -> list[Term]:
    if is_a(operator, "netket", "PauliStringsBase"):
        pairs = zip(np.asarray(operator.weights), operator.operators, strict=True)
        return [(weight, label_factors(str(label))) for weight, label in pairs]
    if is_a(operator, "netket", "LocalOperatorBase"):
        parts = map(_of_matrix, operator.operators, operator.acting_on)
        return [(complex(operator.constant), ""), *(term for part in parts for term in part)]
    if is_a(operator, "netket", "SumOperator"):
        pairs = zip(np.asarray(operator.coefficients), operator.operators, strict=True)
        return [(a * b, string) for a, part in pairs for b, string in _netket_terms(part)]
    if is_a(operator, "netket", "ProductOperator"):
        terms = [(complex(operator.coefficient), "")]
        for factor in operator.operators:
            terms = _times(terms, _netket_terms(factor))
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
                product = _times(product, _of_matrix(get_mat(name), [builder.site_to_reg(site)]))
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
        if site.dim != 2 or not {"up", "down"} <= set(site.state_labels):
            raise InputError(f"the TeNPy model has a {site!r}. Only spins 1/2 can be read.")
    terms = list(_paths(mpo))
    if mpo.explicit_plus_hc:
        terms = [(2 * c.real, string) for c, string in terms]
    return Foreign(terms, mpo.L)


def _paths(mpo: Any) -> Iterator[Term]:
    """Follow every path through the MPO, until it enters the channel of finished terms."""
    open_terms: dict[int, list[Term]] = {mpo.get_IdL(0): [(1, "")]}
    for k, site in enumerate(mpo.sites):
        spins = [site.state_labels["up"], site.state_labels["down"]]
        tensor = mpo.get_W(k).transpose(["wL", "wR", "p", "p*"]).to_ndarray()
        tensor, earlier, open_terms = tensor[:, :, spins][..., spins], open_terms, {}
        for left, right in np.argwhere(tensor.any(axis=(2, 3))).tolist():
            terms = _times(earlier.get(left, []), _of_matrix(tensor[left, right], [k]))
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
