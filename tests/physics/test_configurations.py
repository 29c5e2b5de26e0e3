import numpy as np
import pytest
import torch

from antn_lightning.physics.configurations import distinct, from_index, to_index


@pytest.mark.parametrize("dims", [(2, 2, 2), (3, 3), (2, 4, 3, 2)])
def test_the_dense_index_is_numpys(dims):
    index = np.arange(np.prod(dims))
    x = torch.from_numpy(np.transpose(np.unravel_index(index, dims))).to(torch.int8)
    assert to_index(x, dims).tolist() == index.tolist()
    assert torch.equal(from_index(torch.from_numpy(index), dims), x)


def test_an_index_that_would_be_shared_is_refused():
    with pytest.raises(ValueError, match="beyond its local dimensions"):
        to_index(torch.tensor([[0, 2], [1, 0]]))
    with pytest.raises(ValueError, match="does not fit"):
        to_index(torch.zeros(1, 40, dtype=torch.int8), (3,) * 40)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 128])
@pytest.mark.parametrize("shape", [(0, 3), (200, 2), (200, 130)])
def test_distinct_rows_are_numpys_for_any_local_dimension(dim, shape):
    rng = np.random.default_rng(0)
    x = rng.integers(dim, size=shape, dtype=np.int8) * (rng.random(shape) < 1.5 / shape[1])
    rows, place = distinct(torch.from_numpy(x))
    np.testing.assert_array_equal(rows, np.unique(x, axis=0))
    np.testing.assert_array_equal(rows[place], x)
