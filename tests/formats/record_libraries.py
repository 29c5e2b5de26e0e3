"""Write fixtures/libraries.txt: operators of libraries that CI lacks, and their own matrices.

Run it with NetKet, Qiskit, OpenFermion, PennyLane and pandas installed. It checks each live object,
and records its classes, the attributes that are read, and the texts that the library prints.
"""

import io
import pprint
from importlib.metadata import version
from pathlib import Path

import netket as nk
import numpy as np
import openfermion
import pandas as pd
import pennylane as qml
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from antn_lightning import as_hamiltonian
from antn_lightning.physics.exact import sparse_matrix

READ = {
    "netket": "hilbert operators weights acting_on constant coefficients coefficient shape size "
    "constrained subspaces to_local_operator edges edge_colors n_nodes ndim basis_vectors "
    "site_offsets pbc extent",
    "qiskit": "num_qubits to_sparse_list as_paulis",
    "openfermion": "terms",
    "pennylane": "wires pauli_rep",
}
TERMS = [(0.3, "III"), (-1.0, "ZZI"), (0.5, "XYI"), (-0.7, "IZY"), (0.2, "ZII"), (-0.4, "IIX")]


def snapshot(thing, depth=0):
    """Return literals. A dictionary with "is" is an object, and one with "call" a method."""
    library = type(thing).__module__.partition(".")[0]
    if isinstance(thing, qml.pauli.PauliSentence):
        items = [(dict(word), complex(c)) for word, c in thing.items()]
        return {"is": [], "items": {"call": items}}
    if isinstance(thing, list | tuple | qml.wires.Wires):
        return [snapshot(item, depth) for item in thing]
    if library in READ:
        mro = [(k.__module__.partition(".")[0], k.__name__) for k in type(thing).__mro__]
        found = {"is": [kind for kind in mro if kind[0] == library]}
        for name in READ[library].split():
            if callable(value := getattr(thing, name, None)):
                found |= (
                    {name: {"call": snapshot(value(), 1)}} if depth == 0 or "list" in name else {}
                )
            elif value is not None:
                found[name] = snapshot(value, depth)
        return found
    thing = thing.toarray() if hasattr(thing, "toarray") else thing
    if hasattr(thing, "tolist"):
        return {"array": thing.tolist()} if thing.ndim else thing.tolist()
    return thing


def mixed(spins):
    x, y, z = (getattr(nk.operator.spin, f"sigma{axis}") for axis in "xyz")
    return 0.5 * x(spins, 0) @ y(spins, 1) + 0.3 * z(spins, 1) @ z(spins, 1) - 0.7 * z(spins, 1)


def netket_objects():
    spins, ring = nk.hilbert.Spin(0.5, 3), nk.graph.Chain(3)
    spin = nk.operator.spin
    strings = nk.operator.PauliStrings(spins, [s for _, s in TERMS], [c for c, _ in TERMS])
    twist = 0.5j * spin.sigmap(spins, 2) @ spin.sigmaz(spins, 0) @ spin.sigmay(spins, 1)
    local = twist + twist.H.collect() + 0.25 * spin.sigmaz(spins, 1) + 1.5
    field = 2.0 * spin.sigmaz(spins, 0)
    operators = {
        "PauliStrings": strings,
        "LocalOperator": local,
        "Ising": nk.operator.Ising(spins, ring, h=0.7, J=-1.3),
        "Heisenberg": nk.operator.Heisenberg(spins, ring, J=0.5),
        "sign rule": nk.operator.Heisenberg(spins, nk.graph.Chain(3, pbc=False)),
        "sum": 2 * (local + strings),
        "product": nk.operator.ProductOperator(field, strings, field),
        "spin 1": mixed(nk.hilbert.Spin(1, 2)),
        "spins 1/2 and 3/2": mixed(nk.hilbert.Spin(0.5, 1) * nk.hilbert.Spin(1.5, 1)),
    }
    yield from ((f"netket {name}", op, op.to_dense()) for name, op in operators.items())
    graph = nk.graph.Honeycomb([1, 2], pbc=False)
    model = nk.operator.Heisenberg(nk.hilbert.Spin(0.5, 4), graph, sign_rule=False)
    yield "netket graph", graph, model.to_dense()


def main():
    qiskit = SparsePauliOp.from_list([(label[::-1], c) for c, label in TERMS])
    words = [[(k, p) for k, p in enumerate(label) if p != "I"] for _, label in TERMS]
    fermion = sum(openfermion.QubitOperator(w, c) for w, (c, _) in zip(words, TERMS, strict=True))
    paulis = [qml.pauli.string_to_pauli_word(s, {0: 0, 1: 1, 2: 2}) for _, s in TERMS]
    penny = qml.Hamiltonian([c for c, _ in TERMS], paulis)
    nested = 0.5 * (qml.X(2) + 2 * qml.Y(0)) @ qml.Z(1) - qml.Z(2)
    matrices = {
        # Qiskit's qubit 0 is the lowest bit, and ours the highest.
        "qiskit": qiskit.to_matrix().reshape((2,) * 6).transpose(2, 1, 0, 5, 4, 3).reshape(8, 8),
        "openfermion": openfermion.get_sparse_operator(fermion).toarray(),
        "pennylane": qml.matrix(penny, wire_order=range(3)),
        "nested": qml.matrix(nested, wire_order=range(3)),
    }
    objects = [
        *netket_objects(),
        ("qiskit", qiskit, matrices["qiskit"]),
        ("qiskit observable", SparseObservable(qiskit), matrices["qiskit"]),
        ("openfermion", fermion, matrices["openfermion"]),
        ("pennylane", penny, matrices["pennylane"]),
        ("pennylane nested", nested, matrices["nested"]),
    ]
    frame, table = pd.DataFrame(qiskit.to_list()), io.StringIO()
    frame.to_csv(table, header=["label", "coefficient"], sep="\t")
    texts = {
        "qiskit": [repr(qiskit), str(qiskit.to_sparse_list()), repr(SparseObservable(qiskit))],
        "openfermion": [str(fermion), str(str(fermion).encode())],
        "pennylane": [str(penny), repr(penny), str(penny.pauli_rep), repr(penny.simplify())],
        "nested": [str(nested), repr(nested)],
    }
    labelled = [str(qiskit.to_list()), pprint.pformat(qiskit.to_list()), table.getvalue()]
    labelled += [frame.to_csv(), frame.to_csv(index=False)]
    texts["qiskit"] += labelled
    recorded = {}
    for name, thing, matrix in objects:
        ours = sparse_matrix(as_hamiltonian(thing).operator).toarray()
        print(name, np.abs(ours - matrix).max())
        assert np.allclose(ours, matrix, atol=1e-14)
        elements = {(int(i), int(j)): complex(matrix[i, j]) for i, j in np.argwhere(matrix)}
        printed = texts.get(name.removeprefix("pennylane ") if " " in name else name, [])
        recorded[name] = {"object": snapshot(thing), "matrix": elements, "texts": printed}
    versions = ", ".join(f"{name} {version(name)}" for name in (*READ, "pandas"))
    lines = [f"{name!r}: {entry!r},\n" for name, entry in recorded.items()]
    header = f"# Written by tests/formats/{Path(__file__).name} with {versions}\n"
    (Path(__file__).parents[1] / "fixtures/libraries.txt").write_text(
        f"{header}{{\n{''.join(lines)}}}\n"
    )


if __name__ == "__main__":
    main()
