"""Cholesky factors of covariance matrices that round-off may leave a little short of positive definite.

An unpivoted factor, unlike a pivoted one, is the same with every LAPACK.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..._embedding.plan import Rejected

#: The shifts of the diagonal that are tried, as shares of the largest allowed.
_SHIFTS = (1e-4, 1e-2, 1e-1, 1.0)


def shifted_root(new_matrix: Callable[[], np.ndarray], largest_shift: float) -> tuple[np.ndarray, float]:
    """An upper triangular factor, in the matrix's memory, and the variance that was added for it to exist.

    Only the upper triangle is read.
    """
    for share in _SHIFTS:
        matrix = new_matrix()
        matrix[np.diag_indices(len(matrix))] += share * largest_shift
        factor, failed_at = lapack.dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed_at:
            return factor.T, share * largest_shift
        del matrix, factor  # before the next copy is made
    raise Rejected("no torus that was tried embeds the grid and the data together")


def residual_root(
    residual: np.ndarray, is_random: np.ndarray, largest_shift: float
) -> tuple[np.ndarray, float]:
    """As `shifted_root`, with a row for each random point and a column for every point."""
    random = np.flatnonzero(is_random)
    factor, shift = shifted_root(lambda: residual[np.ix_(random, random)], largest_shift)
    if is_random.all():
        return factor, shift
    root = np.zeros((len(random), len(residual)))
    root[:, random] = factor
    return root, shift
