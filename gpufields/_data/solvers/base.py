"""`Solver`, the interface for solving with the data's covariance matrix `K` and for its determinant.

Right-hand sides are the rows of a matrix. The argument `steps` supplies the back end's array operations.
"""

import math
from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, is_abstract
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import map_arrays

#: The error message for a singular `K`.
SINGULAR = (
    "the data's covariance matrix is singular under this model, as it is for repeated points, or for close "
    "ones and a smooth model: give an error_variance, or average the repeats and add a Nugget"
)


class Estimated(NamedTuple):
    """A value that may be a Monte Carlo estimate."""

    value: LibraryArray
    #: The standard error of the value, or 0 if it is exact.
    standard_error: float = 0.0


class Solver(Operator):
    """The symmetric matrix `K⁻¹`, whose `shape` is `(number of data,)`.

    If the kriging system has a drift, the solver inverts `K` on the contrasts, which are the weights that
    cancel every drift function. `log_det` is then not meaningful.
    """

    #: The squared diagonal of the Cholesky factor: each datum's variance given the earlier data. Other
    #: solvers store values whose product is the determinant, or approximates it.
    pivots: LibraryArray

    @abstractmethod
    def solve(self, steps: Steps, rows: Array) -> Array:
        """`K⁻¹ x` for each row `x`."""

    @property
    def noise_size(self) -> int:
        return self.points

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.solve(steps, steps.normals(source, self.points))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self.solve(steps, x)

    def log_det(self, steps: Steps) -> Estimated:
        """The logarithm of the determinant of `K`."""
        return Estimated(steps.ops.xp.sum(steps.ops.xp.log(self.pivots)))

    def log_density(self, steps: Steps, rows: Array) -> Estimated:
        """`-(xᵀ K⁻¹ x + log det K + n log 2π) / 2` for each row `x`: the Gaussian log-density."""
        squares = steps.ops.xp.sum(rows * self.solve(steps, rows), axis=1)
        log_det, standard_error = self.log_det(steps)
        return Estimated(-(squares + log_det + self.points * math.log(2 * math.pi)) / 2, standard_error / 2)

    # Hooks for drawing conditional fields

    def for_pass(self, number: int, root: Operator) -> Self:
        """The solver for pass `number` of iterative refinement. Passes after 0 need only a few digits.

        `root` is an operator `A` with `K = A Aᵀ`, by which an iterative solver multiplies.
        """
        return self

    def perturbed(self) -> Self:
        """A solver with slightly different rounding. Comparing the two reveals the round-off error."""
        return map_arrays(lambda x: x * (1 + 1e-6), self)


def checked_pivots(ops: ArrayOps, pivots: LibraryArray, floor: LibraryArray) -> LibraryArray:
    """Return the pivots if all exceed `floor`. Otherwise raise `LinAlgError`, or return NaN under `jit`."""
    is_regular = ops.xp.all(pivots > floor)
    if not (is_abstract(pivots) or is_regular):
        raise np.linalg.LinAlgError(SINGULAR)
    return pivots * ops.xp.where(is_regular, 1.0, math.nan)
