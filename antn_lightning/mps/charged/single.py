"""TeNPy's charged arrays in single precision. Its own products always run in double.

The product reads and writes an array's lists of blocks directly. TeNPy's public access to blocks
costs more than single precision saves, up to a bond of about 700.
"""

import math
from collections import defaultdict

import numpy as np
from scipy.linalg.blas import get_blas_funcs
from tenpy.linalg import np_conserved as npc

Index = tuple[int, ...]  # of a block, on some of an array's legs


def in_single(array: npc.Array) -> npc.Array:
    return _as_type(array, _single_type(array))


def in_double(array: npc.Array) -> npc.Array:
    return _as_type(array, np.result_type(array.dtype, float))


def single_product(a: npc.Array, b: npc.Array, axes: int) -> npc.Array:
    """Contract the last `axes` legs of a with the first of b, in float32 or complex64."""
    dtype = _single_type(a, b)
    gemm, cut = get_blas_funcs("gemm", dtype=dtype), a.rank - axes
    on_right: dict[Index, list[tuple[Index, Index, np.ndarray]]] = defaultdict(list)
    for index, block in zip(b._qdata.tolist(), b._data, strict=True):
        right = np.ascontiguousarray(block, dtype).reshape(math.prod(block.shape[:axes]), -1)
        on_right[tuple(index[:axes])].append((tuple(index[axes:]), block.shape[axes:], right))
    sums: dict[Index, np.ndarray] = {}
    for index, block in zip(a._qdata.tolist(), a._data, strict=True):
        left = np.ascontiguousarray(block, dtype).reshape(math.prod(block.shape[:cut]), -1)
        for columns, shape, right in on_right[tuple(index[cut:])]:
            if is_new := (key := (*index[:cut], *columns)) not in sums:
                sums[key] = np.empty(block.shape[:cut] + shape, dtype)
            # BLAS wants columns contiguous, so it adds to the transpose.
            total = sums[key].reshape(len(left), -1).T
            gemm(1, right.T, left.T, beta=not is_new, c=total, overwrite_c=True)
    result = npc.Array(a.legs[:cut] + b.legs[axes:], dtype, a.qtotal + b.qtotal)
    result._qdata = np.array(list(sums), np.intp).reshape(len(sums), result.rank)
    result._data, result._qdata_sorted = list(sums.values()), False
    return result


def _single_type(*arrays: npc.Array) -> np.dtype:
    return np.dtype(np.complex64 if any(a.dtype.kind == "c" for a in arrays) else np.float32)


def _as_type(array: npc.Array, dtype: np.dtype) -> npc.Array:
    return array if array.dtype == dtype else array.astype(dtype)
