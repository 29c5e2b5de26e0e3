"""Generators for the rotations and mirrors of a cluster, found from its cell's vectors."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from antn_lightning.physics.cells import SAME

Isometry = tuple[np.ndarray, np.ndarray]  # a matrix, and the site permutation that goes with it
Permutations = Callable[[np.ndarray], Iterable[np.ndarray]]


def generators(
    vectors: np.ndarray, permutations: Permutations, with_screws: bool
) -> tuple[list[Isometry], list[Isometry]]:
    """Return isometries about one centre, and if asked the screws and glides that they lack.

    `permutations` gives the symmetries of the cluster that apply a matrix and any shift. A glide,
    or a mirror through another centre, would bring translations into the point group.
    """
    matrices = _point_matrices(vectors)

    def extended(found: list[Isometry], any_centre: bool) -> list[Isometry]:
        covered = _closure(matrices, found)[0]
        for k, matrix in enumerate(matrices):
            for permutation in () if k in covered else permutations(matrix):
                reached, is_centred = _closure(matrices, [*found, (matrix, permutation)])
                if is_centred or any_centre:
                    found, covered = [*found, (matrix, permutation)], reached
                    break
        return found

    in_plane = vectors.shape[1] == 2
    centred = _rotation_and_mirror(matrices, permutations) if in_plane else extended([], False)
    return centred, extended(centred, True)[len(centred) :] if with_screws else []


def _point_matrices(vectors: np.ndarray) -> np.ndarray:
    """Return the orthogonal maps that keep the vectors' lattice, rotations by angle first."""
    axes, size = vectors.shape
    lengths = np.linalg.norm(vectors, axis=1)
    steps = np.array(list(itertools.product(range(-2, 3), repeat=axes))) @ vectors
    equal = np.abs(np.linalg.norm(steps, axis=1) / lengths[:, None] - 1) < SAME
    across = np.linalg.svd(vectors)[2][axes:] * lengths.min()
    choices = [*(steps[row] for row in equal), *([normal, -normal] for normal in across)]
    images = np.array(list(itertools.product(*choices)))
    found = np.linalg.solve(np.vstack([vectors, across]), images).mT
    found = found[np.abs(found @ found.mT - np.eye(size)).max(axis=(1, 2)) < 4 * SAME]
    return np.array(sorted(found, key=lambda matrix: (np.linalg.det(matrix) < 0, _angle(matrix))))


def _angle(matrix: np.ndarray) -> int:
    """Return the degrees of a rotation in the plane, or in space a number that grows with them."""
    if len(matrix) == 3:
        return 3 - round(np.trace(matrix))
    return round(math.degrees(math.atan2(matrix[1, 0], matrix[0, 0]))) % 360


def _rotation_and_mirror(matrices: np.ndarray, permutations: Permutations) -> list[Isometry]:
    is_rotation = np.linalg.det(matrices) > 0
    rotations = [matrix for matrix in matrices[is_rotation] if 0 < _angle(matrix) <= 180]
    found = list(itertools.islice(((m, p) for m in rotations for p in permutations(m)), 1))
    for matrix in matrices[~is_rotation]:
        for mirror in permutations(matrix):
            products = [mirror, *(mirror[rotation] for _, rotation in found)]
            if all((p[p] == np.arange(len(p))).all() for p in products):
                return [*found, (matrix, mirror)]
    return found


def _closure(matrices: np.ndarray, chosen: list[Isometry]) -> tuple[set[int], bool]:
    """Return which matrices the isometries generate, and whether each has just one permutation."""
    reached, is_centred = {0: np.arange(len(chosen[0][1]) if chosen else 0)}, True
    for k in (queue := [0]):
        for matrix, permutation in chosen:
            product = int(np.abs(matrices - matrices[k] @ matrix).sum(axis=(1, 2)).argmin())
            queue += [product] * (product not in reached)
            moved = reached[k][permutation]
            is_centred &= np.array_equal(reached.setdefault(product, moved), moved)
    return set(reached), is_centred
