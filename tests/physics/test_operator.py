import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from physics.oracles import MATRICES, heisenberg_bond, kron_matrix, sz_matrix

from antn_lightning.errors import InputError
from antn_lightning.physics.exact import sparse_matrix
from antn_lightning.physics.operator import Operator
from antn_lightning.physics.units import dimensionless, reproducible, unit_of

N = 3
factors = st.builds("{}{}".format, st.sampled_from(list(MATRICES)), st.integers(0, N - 1))
coefficients = st.sampled_from([1, -1, 0.5, 1j, 2 - 0.5j])
sums = st.lists(st.tuples(coefficients, st.lists(factors, max_size=4).map(" ".join)), max_size=4)
quick = settings(max_examples=60, deadline=None, derandomize=True)


@quick
@given(sums)
def test_the_arrays_give_the_matrix_of_kronecker_products(terms):
    operator, matrix = Operator(N, terms), np.zeros((2**N, 2**N), complex)
    for row, x in enumerate(np.array(list(itertools.product((0, 1), repeat=N)))):
        for f, signs, c in zip(
            *(getattr(operator.elements, k) for k in ("group", "signs", "values")), strict=True
        ):
            matrix[row, (x ^ operator.flips[f]) @ (4, 2, 1)] += c * (-1) ** (signs @ x)
    assert np.allclose(matrix, kron_matrix(N, terms))
    assert np.allclose(matrix, kron_matrix(N, operator.terms))
    assert np.allclose(matrix, sparse_matrix(operator).toarray())


@quick
@given(sums, sums)
def test_operator_algebra_is_matrix_algebra(first, second):
    a, b = Operator(N, first), Operator(N, second)
    A, B = kron_matrix(N, first), kron_matrix(N, second)
    result = a @ b + np.float64(2) * a - b * 1j
    assert np.allclose(kron_matrix(N, result.terms), A @ B + 2 * A - 1j * B)


@quick
@given(sums, st.permutations(range(N)), st.booleans())
def test_detected_properties_are_those_of_the_matrix(terms, permutation, flip):
    operator, matrix = Operator(N, terms), kron_matrix(N, terms)

    def commutes(other):
        return np.allclose(matrix @ other, other @ matrix)

    x = np.array(list(itertools.product((0, 1), repeat=N)))
    move = np.eye(2**N)[(x[:, permutation] ^ flip) @ (4, 2, 1)]
    assert operator.is_hermitian == np.allclose(matrix, matrix.conj().T)
    assert operator.is_real == np.allclose(matrix.imag, 0)
    assert operator.conserves_sz == commutes(sz_matrix(N))
    sx = kron_matrix(N, [(1, f"X{i}") for i in range(N)])
    assert operator.conserves_total_spin == (commutes(sz_matrix(N)) and commutes(sx))
    assert operator.conserves_parity([0, 2]) == commutes(kron_matrix(N, [(1, "Z0 Z2")]))
    assert operator.commutes_with(permutation, flip) == commutes(move)
    assert operator.trace_mean == pytest.approx(matrix.trace().real / 2**N)


def test_a_twisted_exchange_conserves_sz_and_an_anisotropic_one_does_not():
    assert Operator(2, [*heisenberg_bond(0, 1), (1, "X0 Y1"), (-1, "Y0 X1")]).conserves_sz
    assert not Operator(2, [(1, "X0 X1"), (0.999999, "Y0 Y1")]).conserves_sz


def test_only_an_isotropic_exchange_conserves_the_total_spin():
    assert Operator(2, heisenberg_bond(0, 1)).conserves_total_spin
    assert not Operator(2, [(1, "X0 X1"), (1, "Y0 Y1")]).conserves_total_spin
    assert not Operator(2, [(1, "Y0 Y1"), (1, "Z0 Z1")]).conserves_total_spin


@pytest.mark.parametrize("unit", [1, 0.713, 1.38e-23])
def test_the_unit_is_the_couplings_of_the_busiest_site(unit):
    def chain(unit):
        return Operator(3, [(unit, "Z0 Z1"), (-0.3 * unit, "X1 X2"), (7 * unit, "")])

    assert unit_of(chain(unit)) == pytest.approx(1.3 * unit, rel=1e-12, abs=0)
    expected = kron_matrix(3, [(1 / 1.3, "Z0 Z1"), (-0.3 / 1.3, "X1 X2")])
    for scaled in (dimensionless, reproducible):
        assert np.allclose(kron_matrix(3, scaled(chain(unit)).terms), expected)
    assert reproducible(chain(unit)).terms == reproducible(chain(1)).terms


def test_the_fingerprint_ignores_how_a_sum_was_written():
    plain = Operator(2, [(0.3, "X0 Z1")])
    written = Operator(2, [(0.1, "Z1 X0"), (0.2, "X0 Z1"), (1, "Y0"), (-1, "Y0")])
    assert written.fingerprint == plain.fingerprint != (1.001 * plain).fingerprint


@pytest.mark.parametrize(
    "line, term",
    [
        ("0.5 X0 X1  # a bond", (0.5, "X0 X1")),
        ("-1j X0 Y1", (-1j, "X0 Y1")),
        ("(0.5 + 0.5j) S+0 S-1", (0.5 + 0.5j, "S+0 S-1")),
        ("\u22122e-1 * z0*z1", (-0.2, "Z0 Z1")),
        ("- X1", (-1, "X1")),
        ("2i Y_0", (2j, "Y0")),
        ("3", (3, "")),
        ("0,5 X0", (0.5, "X0")),
    ],
)
def test_terms_are_read_as_people_write_them(line, term):
    assert np.allclose(kron_matrix(2, Operator.parse([line], 2).terms), kron_matrix(2, [term]))


@pytest.mark.parametrize("line", ["1 X2", "0.5.1 X0", "1 Q0", "nan X0", "1 X", "X0 + ", "1 2 X0"])
def test_a_bad_term_is_refused_with_its_line(line):
    with pytest.raises(InputError, match="model.txt, line 3"):
        Operator.parse(["# title", "1 Z0", line], 2, "model.txt")
