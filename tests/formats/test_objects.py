"""as_hamiltonian against each library's own matrix: live if it is a dependency, else recorded."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from physics.oracles import kron_matrix

import antn_lightning as antn
from antn_lightning.physics.exact import sparse_matrix

RECORDED = ast.literal_eval((Path(__file__).parents[1] / "fixtures/libraries.txt").read_text())


def matrix_of(hamiltonian):
    return sparse_matrix(hamiltonian.operator).toarray()


def recorded_matrix(name):
    elements = RECORDED[name]["matrix"]
    matrix = np.zeros((max(map(max, elements)) + 1,) * 2, complex)
    matrix[tuple(np.transpose(list(elements)))] = list(elements.values())
    return matrix


def stand_in(value):
    """Rebuild an object with the recorded classes, attributes and results of methods."""
    if isinstance(value, list):
        return [stand_in(item) for item in value]
    if not isinstance(value, dict) or not {"is", "call", "array"} & set(value):
        return value
    if "array" in value:
        return np.array(value["array"])
    if "call" in value:
        return lambda: stand_in(value["call"])
    kind = type("Object", (), {})
    for module, name in reversed(value["is"]):
        kind = type(name, (kind,), {"__module__": module})
    vars(thing := kind()).update({k: stand_in(v) for k, v in value.items() if k != "is"})
    return thing


@pytest.mark.parametrize("name", RECORDED)
def test_a_recorded_operator_gives_its_librarys_matrix(name):
    found = antn.as_hamiltonian(stand_in(RECORDED[name]["object"]))
    np.testing.assert_allclose(matrix_of(found), recorded_matrix(name), atol=1e-14)


@pytest.mark.parametrize(
    "name, text", [(name, text) for name, entry in RECORDED.items() for text in entry["texts"]]
)
def test_a_librarys_printout_gives_its_matrix(tmp_path, name, text):
    (tmp_path / "terms").write_text(text)
    is_bare = "IZZ" in text and "SparsePauliOp" not in text
    found = antn.PauliSum(
        antn.Lattice("auto"), tmp_path / "terms", "first_is_right" if is_bare else None
    )
    np.testing.assert_allclose(matrix_of(found), recorded_matrix(name), atol=1e-14)


def test_a_heisenberg_operator_becomes_edges_and_a_netket_lattice_keeps_its_cell():
    found = antn.as_hamiltonian(stand_in(RECORDED["netket Heisenberg"]["object"]))
    assert (found.kind, found.edges) == ("j1j2", [[0, 1, 0.5], [0, 2, 0.5], [1, 2, 0.5]])
    found = antn.as_hamiltonian(stand_in(RECORDED["netket graph"]["object"]))
    assert found.lattice.bonds() == sorted((min(e[:2]), max(e[:2])) for e in found.edges)


def test_a_sector_is_not_dropped_in_silence(caplog):
    operator = stand_in(RECORDED["netket Ising"]["object"])
    operator.hilbert.constrained = True
    antn.as_hamiltonian(operator)
    assert "ansatz.total_sz" in caplog.text
    with pytest.raises(antn.InputError, match="3 sites, and the lattice has 4"):
        antn.as_hamiltonian(operator, antn.Lattice(4))


def test_quimbs_builders_give_their_own_matrices():
    import quimb.operator
    import quimb.tensor

    builder = quimb.operator.SparseOperatorBuilder()
    for term in [(0.5j, ("+", "b"), ("-", "c")), (-0.5j, ("-", "b"), ("+", "c"))]:
        builder += term
    builder += 2.0, ("n", "a"), ("sy", "c")
    theirs = builder.build_matrix_ikron(sparse=False)
    np.testing.assert_allclose(matrix_of(antn.as_hamiltonian(builder)), theirs, atol=1e-14)
    chain = quimb.tensor.SpinHam1D(cyclic=True)
    chain += 1.0, "X", "Y"
    chain[1] += 0.3, "Z"
    found = antn.as_hamiltonian(chain, antn.Lattice(3))
    terms = [(0.25, "X0 Y1"), (0.25, "X1 Y2"), (0.25, "X2 Y0"), (0.15, "Z1")]
    np.testing.assert_allclose(matrix_of(found), kron_matrix(3, terms), atol=1e-14)
    with pytest.raises(antn.InputError, match="no length"):
        antn.as_hamiltonian(chain)


@pytest.mark.parametrize("plus_hc", [False, True])
def test_a_tenpy_model_gives_its_own_matrix_with_spin_up_first(plus_hc):
    from tenpy.algorithms.exact_diag import get_numpy_Hamiltonian
    from tenpy.models import BoseHubbardChain, SpinModel, XXZChain

    settings = {"lattice": "Square", "Lx": 2, "Ly": 2, "bc_y": "open", "conserve": None}
    settings |= {"Jx": 0.4, "Jy": -1.0, "Jz": 0.7, "hy": 0.2, "hz": 0.3, "muJ": 0.6}
    # SpinModel lists spin down first, so its matrix runs backwards.
    theirs = get_numpy_Hamiltonian(SpinModel(dict(settings)))[::-1, ::-1]
    found = antn.as_hamiltonian(SpinModel(settings | {"explicit_plus_hc": plus_hc}))
    np.testing.assert_allclose(matrix_of(found), theirs, atol=1e-14)
    found = antn.as_hamiltonian(XXZChain({"L": 2, "Jxx": 1.0, "Jz": 2.0, "hz": 0.6}))
    terms = [(0.25, "X0 X1"), (0.25, "Y0 Y1"), (0.5, "Z0 Z1"), (-0.3, "Z0"), (-0.3, "Z1")]
    np.testing.assert_allclose(matrix_of(found), kron_matrix(2, terms), atol=1e-14)
    for wrong, message in (
        (BoseHubbardChain({}), "Only spins"),
        (SpinModel({"bc_MPS": "infinite"}), "finite"),
    ):
        with pytest.raises(antn.InputError, match=message):
            antn.as_hamiltonian(wrong)


def test_a_graph_is_a_heisenberg_model_on_its_sorted_nodes():
    grid = antn.as_hamiltonian(nx.grid_2d_graph(2, 3), antn.Lattice((2, 3)))
    assert grid.operator.terms == antn.J1J2(antn.Lattice((2, 3))).operator.terms
    graph = nx.Graph([("c", "a", {"weight": np.float64(1e-24)}), ("a", "b")])
    assert antn.as_hamiltonian(graph).edges == [[2, 0, 1e-24], [0, 1, 1.0]]
    diluted = antn.as_hamiltonian(nx.Graph([(1, 3, {"Jx": 1, "Jy": 2, "Jz": 3})]), antn.Lattice(4))
    assert diluted.edges == [[1, 3, 1, 2, 3]]


@pytest.mark.parametrize(
    "thing, message",
    [
        (nx.Graph([(0, 1, {"color": 0}), (1, 2, {"color": 1})]), "color"),
        (nx.Graph([(0, 1, {"J": 2}), (1, 2)]), "edge 2.*not a weight"),
        (nx.DiGraph([(0, 1), (1, 0)]), "already joined"),
        (nx.empty_graph(2), "empty"),
        (np.eye(2), "ndarray is not"),
    ],
)
def test_an_object_that_leaves_the_model_in_doubt_is_refused(thing, message):
    with pytest.raises(antn.InputError, match=message):
        antn.as_hamiltonian(thing)


def test_no_library_is_imported_until_its_object_is_given():
    code = "import sys, antn_lightning as a; a.as_hamiltonian(a.Hamiltonian()); "
    code += "sys.exit(bool({'networkx', 'quimb', 'tenpy', 'netket', 'torch'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
