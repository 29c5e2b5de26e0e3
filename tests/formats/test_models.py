"""Whole models from files: the spellings of other programs, random ones, and damaged ones."""

import io
import json
import random
from contextlib import suppress

import networkx as nx
import numpy as np
import pytest
from physics.oracles import kron_matrix

from antn_lightning import Hamiltonian, InputError, Lattice
from antn_lightning.formats import text as text_format
from antn_lightning.physics.exact import sparse_matrix

RING = [(0, 1, 1.0), (1, 2, 0.5), (2, 3, 1.0), (3, 4, 0.5), (4, 5, 1.0), (0, 5, 0.25)]
SUM = [(0.3, "III"), (-1.0, "ZZI"), (0.5, "XXI"), (-0.7, "IYY"), (0.2, "ZII"), (-0.4, "IIX")]


def lines(form, rows, first=0):
    return "".join(
        form.format(i + first, j + first, w, k=k, n=k + 1) + "\n"
        for k, (i, j, w) in enumerate(rows)
    )


def saved(rows, **options):
    np.savetxt(text := io.StringIO(), rows, **options)
    return text.getvalue()


def networkx_text(rows):
    graph = nx.Graph([(i, j, {"weight": np.float64(w), "color": "red"}) for i, j, w in rows])
    return "\n".join(nx.generate_edgelist(graph))


EDGE_WRITERS = {
    "networkx": networkx_text,
    "pandas": lambda rows: ",src,dst,weight\n" + lines("{k},{0},{1},{2}", rows),
    "pandas, unnamed": lambda rows: ",0,1,2\n" + lines("{k},{0},{1},{2}", rows),
    "pandas, floats": lambda rows: "0,1,2\n" + lines("{0}.0,{1}.0,{2}", rows),
    "pandas, printed": lambda rows: "   i  j    J\n" + lines("{k}  {0}  {1}  {2}", rows),
    "savetxt": saved,
    "savetxt, header": lambda rows: saved(
        [r[::-1] for r in rows], header="J (meV), site j, site i"
    ),
    "R csv": lambda rows: '"","V1","V2","V3"\n' + lines('"{n}",{0},{1},{2}', rows, 1),
    "R table": lambda rows: '"from" "to" "weight"\n' + lines('"{n}" {0} {1} {2}', rows, 1),
    "Excel": lambda rows: (
        "Bonds;;;\nSite 1;Site 2;Type;J\n" + lines("{0};{1};{k};{2}", rows, 1).replace(".", ",")
    ),
    "Fortran": lambda rows: (
        f" {len(rows)} ! bonds\n" + lines("{0:4}{1:4}{2:25.16E}", rows, 1).replace("E", "D")
    ),
    "counts": lambda rows: (
        f"{len({s for r in rows for s in r[:2]})} {len(rows)}\n" + lines("{0} {1} {2}", rows)
    ),
    "comments": lambda rows: "% my ring\n" + lines("{0}\t{1}\t{2}  # bond {k}, of 6", rows),
    "index": lambda rows: "# bond site1 site2 J\n" + lines("{k} {0} {1} {2}", rows),
    "axes": lambda rows: "Jz,i,j,Jx,Jy\n" + lines("{2},{0},{1},{2},{2}", rows),
    "list": str,
    "JSON": lambda rows: json.dumps(rows, indent=1),
}


def factors(label, form="{0}{1}", joint=" "):
    return joint.join(form.format(p, k) for k, p in enumerate(label) if p != "I")


def each(write, joint="\n"):
    return lambda terms: joint.join(write(c, label) for c, label in terms)


def qiskit_text(terms):
    coefficients = np.array2string(
        np.array([c for c, _ in terms], complex), separator=", ", precision=17
    )
    return f"SparsePauliOp({[s[::-1] for _, s in terms]},\n   coeffs={coefficients})"


# A writer, and the label_order that its text needs.
TERM_WRITERS = {
    "ours": (each(lambda c, s: f"{c} {factors(s)}"), None),
    "one line": (each(lambda c, s: f"{c:+} {factors(s)} I0", " "), None),
    "Fortran": (each(lambda c, s: f"{c:.16e}".replace("e", "d") + f" {factors(s)}"), None),
    "OpenFermion": (each(lambda c, s: f"{complex(c)} [{factors(s)}]", " +\n"), None),
    "PennyLane": (
        each(lambda c, s: f"{c} * ({factors(s, '{}({})', ' @ ') or 'I()'})", " + "),
        None,
    ),
    "old PennyLane": (each(lambda c, s: f"({c}) [{factors(s) or 'I0'}]", "\n+ "), None),
    "Qiskit": (qiskit_text, None),
    "opflow": (each(lambda c, s: f"{'+-'[c < 0]} {abs(c)} * {s[::-1]}"), "first_is_right"),
    "label first": (each(lambda c, s: f"{s} {c}"), "first_is_left"),
    "factors first": (each(lambda c, s: f"{factors(s) or 'I'} {c}"), None),
    "CSV": (lambda t: "coeff,Pauli,Note\n" + each(lambda c, s: f"{c},{s},2")(t), "first_is_left"),
    "parts": (
        lambda t: "term;imag;real\n" + each(lambda c, s: f"{s};0;{c}".replace(".", ","))(t),
        "first_is_left",
    ),
    "JSON": (lambda t: json.dumps({s: c for c, s in t}, indent=1), "first_is_left"),
}


@pytest.fixture
def read(tmp_path):
    def model(key, text, shape="auto", **settings):
        (tmp_path / "file").write_text(text, "utf-8")
        kind = {"kind": "pauli"} if key == "terms" else {}
        return Hamiltonian(Lattice(shape), **{key: tmp_path / "file"} | kind | settings)

    return model


def bonds(hamiltonian):
    return sorted((min(i, j), max(i, j), *c) for i, j, c in hamiltonian.exchanges())


@pytest.mark.parametrize("name", EDGE_WRITERS)
def test_random_edges_come_back_from_every_format(read, name):
    rng = random.Random(name)
    for trial in range(12):
        n, unit = rng.randint(4, 9), 10.0 ** rng.choice([-24, 0, 0, 12])
        sites = rng.sample(range(n), n)
        pairs = {tuple(sorted((sites[k], rng.choice(sites[:k])))) for k in range(1, n)}
        pairs |= {tuple(sorted(rng.sample(sites, 2))) for _ in range(n)}
        rows = [(i, j, rng.uniform(-2, 2) * unit) for i, j in rng.sample(sorted(pairs), len(pairs))]
        found = read("edges", EDGE_WRITERS[name](rows), "auto" if trial % 2 else n)
        assert found.n_sites == n and bonds(found) == sorted((i, j, w, w, w) for i, j, w in rows)
        assert Hamiltonian(found.lattice, edges=found.inlined().edges) == found.inlined()


@pytest.mark.parametrize("name", TERM_WRITERS)
def test_random_sums_come_back_from_every_format(read, name):
    rng, (write, order) = random.Random(name), TERM_WRITERS[name]
    for trial in range(12):
        n, unit = rng.randint(2, 6), 10.0 ** rng.choice([-24, 0, 0, 12])
        labels = {"".join(rng.choices("IIXYZ", k=n)) for _ in range(8)} | {"X" * n, "I" * n}
        terms = [(rng.uniform(-2, 2) * unit, s) for s in rng.sample(sorted(labels), len(labels))]
        found = read("terms", write(terms), "auto" if trial % 2 else n, label_order=order)
        again = Hamiltonian(found.lattice, "pauli", terms=found.inlined().terms)
        expected = pytest.approx({factors(s): c for c, s in terms}, rel=1e-14, abs=0)
        for model in (found, again):
            assert {string: c for c, string in model.operator.terms} == expected


def test_a_ring_and_a_sum_have_the_ground_states_that_other_code_found(read):
    ring = sparse_matrix(read("edges", EDGE_WRITERS["Fortran"](RING)).operator).toarray()
    assert np.linalg.eigvalsh(ring)[0] == pytest.approx(-9.267525)
    energies, vectors = np.linalg.eigh(
        sparse_matrix(read("terms", qiskit_text(SUM)).operator).toarray()
    )
    x0, x2 = (vectors[:, 0] @ kron_matrix(3, [(1, s)]).real @ vectors[:, 0] for s in ("X0", "X2"))
    assert (energies[0], x0, x2) == pytest.approx((-1.767274, 0, 0.93334), abs=1e-5)


ROWS = "0 1 2\n1 3 4\n2 5 0\n3 0 1\n4 2 3\n5 4 5\n"
PAIRS = [(1, 2), (3, 4), (0, 5), (0, 1), (2, 3), (4, 5)]


@pytest.mark.parametrize(
    "text, settings, expected",
    [
        ("# bond site1 site2\n" + ROWS, {}, [(*pair, 1, 1, 1) for pair in PAIRS]),
        (ROWS, {"edge_columns": ["skip", "i", "j"]}, [(*pair, 1, 1, 1) for pair in PAIRS]),
        ("0,1\n1,2\n0,1\n", {}, [(1, 2, 1, 1, 1), (0, 1, 1, 1, 1)]),
        ("3 3\n0 1\n1 2\n2 0\n", {}, [(0, 1, 1, 1, 1), (1, 2, 1, 1, 1), (0, 2, 1, 1, 1)]),
        (
            "0,1,2\n1,2,0.5",
            {"edge_columns": ["i", "j", "weight"]},
            [(0, 1, 2, 2, 2), (1, 2, 0.5, 0.5, 0.5)],
        ),
        ("i j Jxy Jz\n0 1 2 3", {"j1": 2}, [(0, 1, 4, 4, 6)]),
        ("i j Jz\n0 1 3", {"edge_columns": ["i", "j", "Jz"]}, [(0, 1, 0, 0, 3)]),
        ("1 2 3", {"shape": 4, "first_site": 1}, [(0, 1, 3, 3, 3)]),
        ("0 1 {}\n1 2 {'weight': 2}", {"kind": "ising"}, [(0, 1, 0, 0, -1), (1, 2, 0, 0, -2)]),
    ],
)
def test_a_header_or_a_setting_settles_the_columns(read, text, settings, expected):
    assert bonds(read("edges", text, **settings)) == sorted(expected)


@pytest.mark.parametrize(
    "text, message",
    [
        (
            "0 3 4\n1 2 4\n2 0 3\n3 1 2\n4 0 1\n",
            "line 1: column 1 may be a site, or count.*edge_columns",
        ),
        ("# i j type\n0 1 0\n1 2 1\n", r"column 3 \('type'\).*edge_columns"),
        ("i,j,shell\n0,1,nn\n1,2,nnn\n", r"column 3 \('shell'\)"),
        ("0 1 0\n1 2 1\n0 2 1\n", "column 3 may hold weights, or types"),
        ("i,j,type,J\n0,1,x,1\n1,2,z,1\n", r"column 3 \('type'\)"),
        ("i,j,J,Dz\n0,1,1,0.1\n", r"column 4 \('Dz'\)"),
        ("0 1 {'weight': 1, 'K': 0.5}\n1 2 {'weight': 1, 'K': 0.25}", r"\('K'\)"),
        ("0,1,2\n0,2,1.0\n2,1,0.5\n", "line 1.*header that pandas writes"),
        ("0,1\n0,2\n2,1\n1,3\n3,0\n", "line 1.*header that pandas writes"),
        ("5 4\n4 3\n3 2\n2 1\n1 0\n", "line 1.*count the sites"),
        ("7\n0 1\n1 2\n", "line 1: 7 counts neither"),
        ("0 1 1 1 2\n1 2 1 1 2\n", "more than 3 columns"),
        ("(0, 0) (0, 1) {}\n", "as_hamiltonian"),
        ("0,1,1\n#REF!,2,1\n", "line 2.*not a site"),
        ("0 1\n1 5\n", "no edge on site 2"),
        ("0 1 {'weight': __import__('os').getpid()}", "line 1"),
    ],
)
def test_edges_with_two_readings_are_refused_at_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read("edges", text)


@pytest.mark.parametrize(
    "text, settings, message",
    [
        ("0.5 X0\n1 XIZ", {}, "line 2.*label_order"),
        ("[('XIZ', 1)]", {}, "label_order"),
        ("XZ 1\nXIZ 1", {"label_order": "first_is_left"}, "line 2.*3 letters"),
        ("XZ 1", {"label_order": "first_is_left", "shape": 3}, "2 letters, and there are 3"),
        ("0.5 X X", {"label_order": "first_is_left"}, "one Pauli string"),
        ("ZZ 0 1 0.5", {"label_order": "first_is_left"}, "one Pauli string"),
        ("qubit,op\n0,X\n1,Z", {"label_order": "first_is_left"}, "one Pauli string"),
        (qiskit_text(SUM), {"label_order": "first_is_left"}, "Remove label_order"),
        ("SparsePauliOp(['X', 'Z', 'Y'], coeffs=[1, ..., 2])", {}, "cut short"),
        ("SparsePauliOp(['X', 'Z'], coeffs=[1, 2", {}, "whole"),
        ("term,coeff\nQ0,0.3\nX0,1", {}, "line 2"),
        ("1 Z0\n0,5,X0", {}, "line 1.*no term"),
        ("0.5 [X0] +\n", {}, "end of the text"),
        ("X0 X1 -0.5\n2 * Z0", {}, "line 1.*coefficient before"),
        ("0.5 [0^ 1]", {}, "not expected"),
        ("X('a')", {}, "numbered sites"),
        ("1 X1 X2", {}, "first_site"),
        ("2\n1 X0\n1 Z0", {}, "line 1.*count"),
        ("1 [X0] +\n1j [Z0]", {}, "line 2.*not Hermitian"),
        ("__import__('os').getpid() * X0", {}, "not expected"),
        ("(" * 999 + "X0", {}, "nested"),
        ("(X0 + Z1)" * 40, {}, "too many"),
    ],
)
def test_a_sum_with_two_readings_or_none_is_refused(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read("terms", text, **settings)


def test_edges_and_terms_count_from_the_same_site():
    settings = {"lattice": Lattice(2), "edges": [[1, 2]], "terms": ["0.5 Z1"]}
    with pytest.raises(InputError, match="first_site"):
        Hamiltonian(**settings)
    assert Hamiltonian(**settings, first_site=1).inlined().terms == ["0.5 Z0"]


@pytest.mark.parametrize(
    "key, text",
    [
        ("edges", "0 1\n" * 200),
        ("edges", str([(0, 1)] * 11)),
        ("terms", "X0\n" * 200),
        ("terms", "X0" + " + X0" * 11),
        ("terms", str([("X0", 1)] * 11)),
        ("terms", "S+0 S-1 S+2 S-3 S+4 S-5"),
    ],
)
def test_a_model_past_the_limit_is_refused(read, monkeypatch, key, text):
    monkeypatch.setattr(text_format, "MAX_MODEL_ROWS", 10)
    with pytest.raises(InputError, match="more than 10 lines, edges or terms"):
        read(key, text)


def damaged(text, rng):
    pieces = [
        *"\n\n,,;  \t\"'#!()[]{}:+-*@.ejd0129XI=",
        "1e999",
        "nan",
        "9" * 30,
        "²",
        "٣",
        "sep=",
        "",
    ]
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 1, 3, 30, 999])
        text = text[:start] + rng.choice([*pieces, text[start : start + 20] * 2]) + text[end:]
    return text


@pytest.mark.parametrize("key", ["edges", "terms"])
def test_damaged_files_end_in_a_model_or_an_input_error(read, key, trials=600):
    texts = [write(RING) for write in EDGE_WRITERS.values()] + [ROWS, "0,1\n1,2\n"]
    settings = [{}, {"shape": 6}, {"edge_columns": ["i", "j", "weight"]}, {"first_site": 1}]
    if key == "terms":
        texts = [write(SUM) for write, _ in TERM_WRITERS.values()]
        settings = [{"label_order": "first_is_right"}, {"shape": 3}, {"first_site": 1}]
    rng, models = random.Random(trials), 0
    for _ in range(trials):
        with suppress(InputError):
            found = read(key, damaged(rng.choice(texts), rng), **rng.choice(settings))
            assert found.operator.is_hermitian and np.isfinite(found.operator.coefficients).all()
            models += 1
    assert 0 < models < trials
