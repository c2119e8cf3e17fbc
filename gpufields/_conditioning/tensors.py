"""Matrices applied to the axes of a batch of tensors, on the host."""

import math
from collections.abc import Sequence

import numpy as np


def along_axis(matrix: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    before, size, after = math.prod(x.shape[:axis]), x.shape[axis], math.prod(x.shape[axis + 1 :])
    y = x.reshape(before, size) @ matrix.T if after == 1 else matrix @ x.reshape(before, size, after)
    return y.reshape(*x.shape[:axis], len(matrix), *x.shape[axis + 1 :])


def along_each_axis(matrices: Sequence[np.ndarray | None], x: np.ndarray) -> np.ndarray:
    """One matrix for each axis after the first, or `None` to leave it. Those that grow `x` least go first."""
    present = [(axis, matrix) for axis, matrix in enumerate(matrices, 1) if matrix is not None]
    for axis, matrix in sorted(present, key=lambda pair: len(pair[1]) / pair[1].shape[1]):
        x = along_axis(matrix, x, axis)
    return x
