"""The joint distribution of a small grid and data off it, by a dense square root of their covariance matrix.

This algorithm works for any model, and costs the cube of the total number of points.
"""

import math
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular

from ...._embedding.matrices import dense_root, prefers_cholesky, reserve_matrices, shifted_root
from ...._embedding.options import ROUND_OFF
from ...._operators.matrix import Matrix
from ...._support.arrays import mesh
from .joint import JointDistribution, flat_operators
from .request import Request

#: The number of full float64 matrices that `_cholesky_by_halves` holds at once.
_CHOLESKY_MATRICES = 3


def count_points(request: Request) -> int:
    """The order of the matrix: the grid points, plus the data that are not grid points."""
    grid = request.problem.grid
    return grid.size + int((~grid.locator.holds(request.cells)).sum())


def seconds(request: Request) -> float:
    """The estimated time to fill and factorise the matrix, and to draw a hundred fields."""
    points = count_points(request)
    takes_cholesky = _has_halves(request) and prefers_cholesky(request.problem, points, request.budget)
    # The cubic term is a Cholesky factorisation or an eigendecomposition. The quadratic term is the rest.
    return (1.5e-12 if takes_cholesky else 2e-10) * points**3 + 2e-8 * points**2


def build(request: Request) -> JointDistribution:
    """The joint distribution, whose values are the flattened grid followed by the points off it."""
    grid, points = request.problem.grid, count_points(request)
    on_grid = grid.locator.holds(request.cells)
    index = np.empty(len(on_grid), int)
    index[on_grid] = np.ravel_multi_index(tuple(request.cells[on_grid].astype(int).T), grid.shape)
    index[~on_grid] = range(grid.size, points)
    cells = np.vstack([np.indices(grid.shape).reshape(grid.ndim, -1).T, request.cells[~on_grid]])
    covariances, round_off = partial(request.kernel.between, cells, cells), ROUND_OFF * request.scale
    cholesky = (lambda _, shift: _cholesky_by_halves(request, cells, shift)) if _has_halves(request) else None
    root, error, _ = dense_root(request.problem, points, covariances, request.budget - round_off, cholesky)
    detail = f"a dense factor of the grid and the data: {points} points"
    return JointDistribution(
        error + round_off, "cholesky", None, (detail,), *flat_operators(Matrix.of(root), grid.size, index)
    )


def _has_halves(request: Request) -> bool:
    """Whether the grid's covariance matrix is centrosymmetric, as `_cholesky_by_halves` requires."""
    return request.problem.stationary and request.problem.grid.size > 1


def _cholesky_by_halves(request: Request, cells: np.ndarray, max_shift: float) -> tuple[np.ndarray, float]:
    """A matrix `R` with `Rᵀ R` the covariance of `cells`, and the diagonal shift that it needed.

    Pair each grid point with its mirror image through the centre. Under a stationary model, the sums of the
    pairs are independent of their differences. Two Cholesky factors of half the size then replace one, at a
    quarter of the cost. The remaining points are regressed on both, and their Schur complement is factorised.
    """
    reserve_matrices(request.problem, _CHOLESKY_MATRICES, len(cells))
    grid, kernel = request.problem.grid, request.kernel
    half = grid.size // 2
    near, opposite = np.s_[:half], np.s_[grid.size - 1 : grid.size - half - 1 : -1]
    rest = np.r_[half : grid.size - half, grid.size : len(cells)]  # any centre, and the points off the grid
    # A grid point's covariances are a window on the table of all lags.
    table = kernel(mesh([np.arange(1.0 - n, n) for n in grid.shape]))
    windows = np.flip(sliding_window_view(table, grid.shape), tuple(range(grid.ndim)))
    of_near = windows[tuple(cells[near].astype(int).T)].reshape(half, -1)
    of_rest = kernel.between(cells[rest], cells)
    root, residual, shifts = np.zeros((len(cells),) * 2), of_rest[:, rest], []
    for rows, combine in (root[:half], np.add), (root[half : 2 * half], np.subtract):
        factor, shift = shifted_root(partial(combine, of_near[:, near], of_near[:, opposite]), max_shift)
        with_rest = combine(of_rest[:, near], of_rest[:, opposite]).T / math.sqrt(2)
        rows[:, rest] = whitened = solve_triangular(factor, with_rest, trans="T", check_finite=False)
        np.divide(factor, math.sqrt(2), out=rows[:, near])
        combine(0, rows[:, near], out=rows[:, opposite])
        residual -= whitened.T @ whitened
        shifts.append(shift)
    root[2 * half :, rest], shift = shifted_root(residual.copy, max_shift)
    return root, max(*shifts, shift)
