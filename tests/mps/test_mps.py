import numpy as np
import pytest
from physics.oracles import is_right_canonical, vector_of

from antn_lightning.errors import InputError
from antn_lightning.mps import dense as m


@pytest.fixture
def raw():
    rng, dims = np.random.default_rng(0), [1, 3, 5, 3, 7, 3, 1]
    return [rng.normal(size=(dims[i], 2, dims[i + 1], 2)) @ [1, 1j] for i in range(6)]


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(
    "change",
    [
        m.right_canonical,
        lambda mps: m.truncate(mps, 8),
        lambda mps: m.padded(mps, 6),
        lambda mps: m.from_dense(m.to_dense(mps)),
    ],
)
def test_a_change_of_form_keeps_the_state_and_its_phase(raw, change):
    assert is_right_canonical(change(raw))
    assert np.allclose(vector_of(change(raw)), unit(vector_of(raw)))


def test_padding_a_product_state_fills_every_bond():
    mps = m.padded(m.product_mps(6), 5)
    assert [len(t) for t in mps] + [1] == m.bond_dims(6, 5) == [1, 2, 4, 5, 4, 2, 1]
    assert is_right_canonical(mps) and np.allclose(vector_of(mps), 1 / 8)


def test_truncating_one_bond_keeps_its_largest_schmidt_values():
    mps = m.random_mps(6, 8, np.random.default_rng(1))
    vector = vector_of(mps)
    kept = (np.linalg.svd(vector.reshape(8, 8))[1][:4] ** 2).sum()
    for cut in (m.truncate(mps, 4), m.from_dense(vector, 4)):
        assert abs(np.vdot(vector, vector_of(cut))) ** 2 == pytest.approx(kept)


@pytest.mark.parametrize("scale", [1e300, 1e-320])
def test_a_long_chain_of_extreme_tensors_is_normalised(scale):
    mps = m.right_canonical([np.full((1, 2, 1), scale, complex)] * 4000)
    assert np.allclose(np.abs(mps), 0.5**0.5)


def test_a_quimb_mps_is_read_in_any_index_order():
    import quimb.tensor as qtn

    theirs = qtn.MPS_rand_state(5, 3, dtype=complex, seed=0)
    expected = np.ravel(theirs.to_dense())
    theirs[2].transpose_(*theirs[2].inds[::-1])
    assert np.allclose(vector_of(m.from_quimb(theirs)), expected)
    with pytest.raises(InputError, match="cyclic"):
        m.from_quimb(qtn.MPS_rand_state(5, 3, cyclic=True, seed=0))


def test_saved_tensors_come_back_with_their_order(tmp_path, raw):
    m.save_mps(tmp_path / "ours.npz", raw, [5, 4, 3, 0, 1, 2])
    np.savez(tmp_path / "plain.npz", raw[0][0], *raw[1:-1], raw[-1][..., 0])
    for name, expected in (("ours.npz", [5, 4, 3, 0, 1, 2]), ("plain.npz", [0, 1, 2, 3, 4, 5])):
        mps, order = m.load_mps(tmp_path / name)
        assert order.tolist() == expected and np.allclose(vector_of(mps), unit(vector_of(raw)))


@pytest.mark.parametrize(
    "arrays, message",
    [
        ({"tensor_0": np.ones((2, 3)), "tensor_1": np.ones((2, 2))}, "tensor 1 .* has shape"),
        ({"tensor_0": np.ones((2, 1)), "tensor_2": np.ones((1, 2))}, "without a gap"),
        ({"tensor_0": [[1, 0], [1, 0]], "tensor_1": [[0, 0], [1, 1]]}, "zero"),
        ({"tensor_0": [np.nan, 1]}, "NaN"),
        ({"tensor_0": [1, 1], "order": [1]}, "not a permutation"),
        ({"tensor_0": np.array([None, 1])}, "pickled"),
    ],
)
def test_a_broken_mps_file_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "state.npz", **arrays)
    with pytest.raises(InputError, match=message):
        m.load_mps(tmp_path / "state.npz")
