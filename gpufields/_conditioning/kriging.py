"""The kriging system, solved once in float64 on the host."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._arrays import Array, Shape, clip, like, mesh, namespace
from .._arrays.host import HOST, set_up_ops
from .._arrays.ops import ArrayOps
from .._embedding.problem import Problem
from .._models.terms import Lags
from .data import Data, name_rows


@dataclass(frozen=True)
class System:
    """Residuals `r` at the data get the weights `whiten @ whiten.T @ r`.

    With a free constant, `whiten` spans the contrasts, and minus the variogram serves as the covariance.
    """

    problem: Problem
    data: Data
    free_constant: bool
    whiten: np.ndarray
    #: The combination of the data that fixes the constant; all 0 without one.
    level: np.ndarray
    #: The covariance of each datum with that combination.
    with_level: np.ndarray
    #: The datum that the others come closest to determining, and its variance given them.
    tightest: tuple[int, float]

    @classmethod
    def solve(cls, problem: Problem, data: Data, free_constant: bool, plan_error: float) -> "System":
        count = len(data.index)
        problem.reserve(HOST, 64 * count**2, f"conditioning on {count} data")
        cells = _cells(data, problem.shape)
        matrix = _kernel(problem, free_constant, [c[:, None] - c for c in cells]) + np.diag(
            data.error_variance
        )
        level, basis, kept = np.zeros(count), np.eye(count), np.arange(count)
        reduced = matrix
        if free_constant:  # contrasts with the most precise datum
            base = int(np.argmin(data.error_variance))
            level[base], kept = 1, np.delete(kept, base)
            basis = (basis - level[:, None])[:, kept]
            reduced = (matrix - matrix[base] - matrix[:, base, None] + matrix[base, base])[np.ix_(kept, kept)]
        if not len(kept):
            return cls(problem, data, free_constant, basis, level, matrix @ level, (0, math.inf))
        # Below the plan's own error, the plan and the model would disagree on what the data imply.
        floor = max(plan_error, 1e-15 * count * problem.scale)
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(reduced, tol=floor, lower=True)
        rank = rank if reduced.diagonal().max() > floor else 0  # LAPACK takes the first pivot unseen
        if rank < len(kept):
            raise ValueError(
                f"the kriging system is singular: the model and the other data fix "
                f"{name_rows(data.rows[kept[pivots[rank:] - 1]])} to a variance below {floor:.1e}. "
                f"Thin the data, add a Nugget, or give an error_variance of {100 * floor:.0e} or more"
            )
        whiten = scipy.linalg.solve_triangular(factor, basis[:, pivots - 1].T, lower=True).T
        tightest = int(kept[pivots[-1] - 1]), float(factor[-1, -1] ** 2)
        return cls(problem, data, free_constant, whiten, level, matrix @ level, tightest)

    def variance(self) -> Array:
        """The kriging variance on the grid, a slab at a time: it costs `k²` operations a grid point."""
        problem, ops = self.problem, self.problem.ops
        points, count = math.prod(problem.shape), len(self.data.index)
        with set_up_ops(ops, points * count) as wide:
            step = max(1, 8 * wide.slab // max(count, 1))
            slabs = [
                self._variance(wide, first, min(first + step, points)) for first in range(0, points, step)
            ]
            return ops.asarray(wide.xp.concat(slabs), problem.dtype)

    def _variance(self, ops: ArrayOps, first: int, stop: int) -> Array:
        xp, problem = ops.xp, self.problem
        flat, lags = ops.arange(first, stop, "int64"), []
        for axis, cells in enumerate(_cells(self.data, problem.shape)):
            here = xp.astype(flat // math.prod(problem.shape[axis + 1 :]) % problem.shape[axis], xp.float64)
            lags.append(here[:, None] - like(cells, here))
        c = _kernel(problem, self.free_constant, lags)
        prior = _kernel(problem, self.free_constant, mesh([np.zeros(1)] * len(lags))).item()
        prior = prior + float(self.level @ self.with_level) - 2 * xp.sum(c * like(self.level, c), axis=1)
        explained = ops.matmul(c - like(self.with_level, c), like(self.whiten, c))
        return clip(prior - xp.sum(explained**2, axis=1), 0.0, None)


def _cells(data: Data, shape: Shape) -> list[np.ndarray]:
    return [c.astype(float) for c in np.unravel_index(data.index, shape)]


def _kernel(problem: Problem, free_constant: bool, cells: Lags) -> Array:
    if not math.prod(cells[0].shape):
        return namespace(cells[0]).zeros_like(cells[0])
    return -problem.variogram(cells) if free_constant else problem.covariance(cells)
