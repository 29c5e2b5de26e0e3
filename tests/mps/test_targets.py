import io

import numpy as np
import pytest
from physics.oracles import vector_of

from antn_lightning.errors import InputError
from antn_lightning.mps.dense import random_mps, save_mps
from antn_lightning.mps.targets import Target


def test_bell_pairs_are_maximally_entangled_across_the_middle():
    state = Target("bell", 8).build(0)
    assert np.allclose(np.linalg.svd(state.to_dense().reshape(16, 16))[1], 1 / 4)
    assert (np.diff(state.index) > 0).all()
    assert Target("bell", 8).build(0).fingerprint == state.fingerprint
    assert Target("bell", 8).build(1).fingerprint != state.fingerprint


def test_a_circuit_is_the_product_of_its_gates():
    rng, vector = np.random.default_rng(3), np.eye(32)[0]
    for i in [0, 2, 1, 3] * 2:
        gate = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        vector = np.kron(np.kron(np.eye(2**i), gate), np.eye(2 ** (3 - i))) @ vector
    assert np.allclose(vector_of(Target("circuit", 5, 2).build(3).mps), vector)
    assert np.allclose(Target("circuit", 5, 2, give_signs=True).build(3).to_dense(), abs(vector))


def test_a_wide_circuit_stays_an_mps():
    state = Target("circuit", 100, 2).build(0)
    assert max(map(len, state.mps)) <= 16
    with pytest.raises(InputError, match="dense vector on 100 sites"):
        state.to_sparse()


def test_an_mps_file_is_the_same_state_in_every_order(tmp_path):
    mps, order, other = random_mps(4, 4, np.random.default_rng(0)), [2, 0, 3, 1], [1, 2, 3, 0]
    save_mps(tmp_path / "state.npz", mps, order)
    state = Target(path=tmp_path / "state.npz").build(0)
    assert np.allclose(state.to_sparse().amplitudes, vector_of(mps, order))
    for wanted in (order, other):
        assert np.allclose(vector_of(state.to_mps(4, wanted), wanted), vector_of(mps, order))


VECTOR = np.array([3, 0, 0, 0, 0, 0, -4, 0])


@pytest.mark.parametrize(
    "array",
    [VECTOR.astype(dtype) for dtype in ("i1", ">f4", "f2", "c8", np.longdouble)]
    + [VECTOR * 4e307, VECTOR * (1e-310 + 0j), VECTOR[:, None]]
    + [np.asfortranarray(VECTOR.reshape(2, 2, 2))],
)
def test_a_dense_file_is_read_in_any_type_scale_and_layout(tmp_path, array):
    np.save(tmp_path / "state.npy", array)
    state = Target(path=tmp_path / "state.npy").build(0)
    assert state.n_sites == 3 and state.index.tolist() == [0, 6]
    assert np.allclose(state.amplitudes, [0.6, -0.8])


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content, message",
    [
        (npy(np.ones(6)), "6 amplitudes"),
        (npy(np.ones((4, 4))), "not a state vector"),
        (npy([1, np.nan]), "NaN"),
        (npy(np.zeros(4)), "zero"),
        (npy(["a", "b"]), "real or complex"),
        (npy(np.array([{}, 1])), "pickled"),
        (npy(np.ones(4)).replace(b"(4,), }" + b" " * 12, b"(1099511627776,), }"), "claims"),
        (b"1 0 0 0", "not a NumPy file"),
        (b"", "not a NumPy file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_holds_no_state_is_refused(tmp_path, content, message):
    (tmp_path / "state.npy").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Target(path=tmp_path / "state.npy").build(0)


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"kind": "bell", "n_qubits": 5}, "even"),
        ({"kind": "bell", "path": "state.npy"}, "no effect"),
        ({"kind": "circuit", "n_qubits": 6, "shape": [2, 2]}, "has 4 sites"),
        ({"kind": "circuit", "n_qubits": 100, "depth": 50}, "smaller depth"),
        ({}, "no state to learn"),
    ],
)
def test_a_mistake_in_the_target_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        Target(**fields).build(0)
