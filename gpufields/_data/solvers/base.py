"""`Solver`, the interface for solving with the data's covariance matrix `K` and for its determinant.

Right-hand sides are the rows of a matrix. The argument `steps` supplies the back end's array operations.
"""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, Precision, is_abstract
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node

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


class Solver(Node):
    """An object that applies `K⁻¹`.

    An iterative solver needs the argument `product`: an operator `A` with `K = A Aᵀ`, whose method `covary`
    multiplies by `K`. Direct solvers ignore it.

    If the kriging system has a drift, the solver inverts `K` on the contrasts, which are the weights that
    cancel every drift function. `log_det` is then not meaningful.
    """

    #: The squared diagonal of the Cholesky factor: each datum's variance given the earlier data. Other
    #: solvers store values whose product is the determinant, or approximates it.
    pivots: LibraryArray

    #: The minimum work space for a batch of draws that use this solver.
    min_chunk_bytes: ClassVar[int] = 0

    @abstractmethod
    def solve(self, steps: Steps, rows: Array, product: Operator | None = None) -> Array:
        """`K⁻¹ x` for each row `x`."""

    def squared_norm(self, steps: Steps, rows: Array, product: Operator | None = None) -> LibraryArray:
        """`xᵀ K⁻¹ x` for each row `x`."""
        return steps.ops.xp.sum(rows * self.solve(steps, rows, product), axis=1)

    def log_det(self, steps: Steps, product: Operator | None = None) -> Estimated:
        """The logarithm of the determinant of `K`."""
        return Estimated(steps.ops.xp.sum(steps.ops.xp.log(self.pivots)))

    @property
    def rank(self) -> LibraryArray:
        """The rank of `K`."""
        return self.pivots.shape[0]

    def log_density(self, steps: Steps, rows: Array, product: Operator | None = None) -> Estimated:
        """`-(xᵀ K⁻¹ x + log det K + n log 2π) / 2` for each row `x`: the Gaussian log-density."""
        squares = self.squared_norm(steps, rows, product)
        log_det, standard_error = self.log_det(steps, product)
        return Estimated(-(squares + log_det + self.rank * math.log(2 * math.pi)) / 2, standard_error / 2)

    # Hooks for drawing conditional fields

    def for_pass(self, number: int) -> Self:
        """The solver for pass `number` of iterative refinement. Passes after 0 need only a few digits."""
        return self

    def perturbed(self) -> Self:
        """A solver with slightly different rounding. Comparing the two reveals the round-off error."""
        raise NotImplementedError

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The temporary memory per right-hand side."""
        return 0

    def usual_residual(self, dtype: Precision) -> float:
        """The largest residual that a successful solve is expected to leave, in standard deviations."""
        return 0.0

    def check(self, ops: ArrayOps, result: Array) -> None:
        """Raise if `result` marks a failed solve. Compiled code cannot raise, so it returns NaN."""


def checked_pivots(ops: ArrayOps, pivots: LibraryArray, floor: LibraryArray) -> LibraryArray:
    """Return the pivots if all exceed `floor`. Otherwise raise `LinAlgError`, or return NaN under `jit`."""
    is_regular = ops.xp.all(pivots > floor)
    if not (is_abstract(pivots) or is_regular):
        raise np.linalg.LinAlgError(SINGULAR)
    return pivots * ops.xp.where(is_regular, 1.0, math.nan)
