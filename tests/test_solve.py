"""`antn.solve`, and the state that it returns."""

import numpy as np
import pytest
from helpers import kron_matrix

import antn_lightning as antn


def test_a_string_is_an_operator_and_correlations_are_arrays():
    import quimb.tensor as qtn

    state = antn.from_quimb(qtn.MPS_rand_state(4, 2, seed=0))
    vector = state.to_numpy()
    zz, x = (np.vdot(vector, kron_matrix(4, [(1, s)]) @ vector).real for s in ("Z0 Z1", "X2"))
    for text, exact in {"Z0 Z1": zz, "Z0 Z1 - 0.5 X2 + 3": zz - 0.5 * x + 3}.items():
        found = state.expect(text, seed=0)
        assert abs(found.mean - exact) < 4 * found.error < 0.1
    for text in ("", "Z0 Z4", "S+0", "ZZ", "Q1"):
        with pytest.raises(antn.InputError):
            state.expect(text)
    wanted = antn.Observables(renyi="half", operators={"x": ["X2"]})
    found = state.measure(wanted, seed=0)
    pairs = found["zz_correlations"]
    assert abs(pairs["mean"][0, 1] - zz) < 4 * pairs["error"][0, 1] < 0.1
    assert found == state.measure(wanted, seed=0) != state.measure(wanted, seed=1)
