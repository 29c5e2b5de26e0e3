import json
from dataclasses import asdict

import numpy as np
import pytest
from physics.oracles import kron_matrix

from antn_lightning.errors import InputError
from antn_lightning.physics.description import describe
from antn_lightning.physics.exact import sparse_matrix
from antn_lightning.physics.hamiltonian import J1J2, XXZ, Hamiltonian, PauliSum, TransverseIsing
from antn_lightning.physics.lattice import Lattice

PAIR = Lattice(2)
FIELDS = [(-0.3, "X0"), (-0.3, "X1"), (-0.7, "Z0"), (-0.7, "Z1")]


@pytest.mark.parametrize(
    "hamiltonian, terms",
    [
        (J1J2(PAIR, j1=2), [(2, "X0 X1"), (2, "Y0 Y1"), (2, "Z0 Z1")]),
        (XXZ(PAIR, 0.5, 0.3, 0.7), [(1, "X0 X1"), (1, "Y0 Y1"), (0.5, "Z0 Z1"), *FIELDS]),
        (TransverseIsing(PAIR, 0.3, 0.7), [(-1, "Z0 Z1"), *FIELDS]),
        (Hamiltonian(PAIR, edges=[[0, 1, 1, 2, 3]]), [(1, "X0 X1"), (2, "Y0 Y1"), (3, "Z0 Z1")]),
        (PauliSum(PAIR, ["1j S+0", "-1j S-0"]), [(-1, "Y0")]),
        (
            Hamiltonian(PAIR, "ising", j1=2, edges=[[1, 0, 3]], terms=["Y1"]),
            [(-6, "Z0 Z1"), (1, "Y1")],
        ),
    ],
)
def test_each_kind_is_its_documented_formula(hamiltonian, terms):
    assert np.allclose(sparse_matrix(hamiltonian.operator).toarray(), kron_matrix(2, terms))


def test_an_inlined_hamiltonian_survives_json_and_the_loss_of_its_files(tmp_path):
    edges, terms = tmp_path / "edges.csv", tmp_path / "terms.txt"
    edges.write_text("0;1;0,5\n1;2;2\n")
    terms.write_text("# field\n0.25 Z2\n", "utf-16")
    original = Hamiltonian(Lattice(3), edges=edges, terms=terms)
    edges.unlink()
    terms.unlink()
    copy = Hamiltonian.from_dict(json.loads(json.dumps(asdict(original.inlined()))))
    assert copy == original.inlined()
    assert copy.weighted_bonds() == [(0, 1, 0.5), (1, 2, 2.0)]
    assert copy.operator.terms == original.operator.terms


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"hx": 1}, "hx = 1.0 has no effect"),
        ({"kind": "ising", "delta": 2}, "delta = 2.0 has no effect"),
        ({"kind": "pauli", "terms": ["X0"], "edges": [[0, 1]]}, "edges = .* has no effect"),
        ({"j2": 0.5, "edges": [[0, 1]]}, "j2 = 0.5 has no effect"),
        ({"j2": float("nan")}, "finite"),
        ({"j1": 0}, "no term"),
        ({"kind": "pauli"}, "no term"),
        ({"terms": ["Z0", "S+0 S-1"]}, "line 2.*not Hermitian"),
        ({"terms": ["Z0", "Z16"]}, "line 2.*out of range"),
        ({"edges": [[0, 1], [0, 16]]}, "row 2.*out of range"),
        ({"edges": [[0, 1], [1, 0]]}, "already joined on row 1"),
        ({"edges": [[0, 1, 2, 3]]}, "not an edge"),
        ({"edges": []}, "empty"),
        ({"kind": "ising", "edges": [[0, 1, 1, 2, 3]]}, "Jx, Jy and Jz"),
        ({"label_order": "first_is_left"}, "no effect without terms"),
        ({"lattice": Lattice("auto")}, "needs edges or terms"),
        ({"lattice": Lattice("auto"), "terms": ["X0"], "j2": 1}, "no bonds"),
        ({"lattice": Lattice(cell={"vectors": [[1, 0], [0.5, 0.87]]})}, "more digits"),
    ],
)
def test_a_mistake_in_the_model_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        Hamiltonian(**fields)


def test_the_marshall_sign_makes_the_heisenberg_ground_state_positive():
    hamiltonian = J1J2(Lattice((2, 3)))
    vector = np.linalg.eigh(sparse_matrix(hamiltonian.operator).toarray())[1][:, 0]
    string = " ".join(f"Z{i}" for i in np.flatnonzero(hamiltonian.marshall_sublattice()))
    rotated = kron_matrix(6, [(1, string)]).real @ vector
    assert abs(rotated.sum()) == pytest.approx(np.abs(rotated).sum())


@pytest.mark.parametrize(
    "hamiltonian",
    [
        J1J2(Lattice(3, "periodic")),
        J1J2(PAIR, j1=-1),
        XXZ(PAIR, hx=1),
        TransverseIsing(PAIR),
        PauliSum(PAIR, ["X0"]),
        Hamiltonian(PAIR, edges=[[0, 1, -1]]),
        Hamiltonian(PAIR, edges=[[0, 1, -1, -1, 2]]),
    ],
)
def test_the_marshall_rule_is_refused_where_it_has_no_meaning(hamiltonian):
    with pytest.raises(InputError, match="Marshall"):
        hamiltonian.marshall_sublattice()


@pytest.mark.parametrize(
    "hamiltonian, text",
    [
        (J1J2(Lattice((2, 3)), 0.5), "11 bonds, couplings 0.5 to 1; conserves total spin, Sz, the"),
        (XXZ(PAIR, 2, hz=3), "1 bond, couplings 1 to 2, fields -3; conserves Sz; Pauli units"),
        (TransverseIsing(PAIR), "conserves the spin flip;"),
        (
            PauliSum(Lattice("auto"), ["1e-24 X0 X2", "2e-24 Z0", "1e9"]),
            "3 sites, 1 bond, couplings 1e-24, fields 2e-24, constant 1e+09; conserves the parity",
        ),
    ],
)
def test_the_description_gives_bonds_couplings_and_what_is_conserved(hamiltonian, text):
    assert text in describe(hamiltonian)
