"""The interface of every solver. Vectors come in batches, as the rows of a matrix."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, Precision, is_abstract
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node

SINGULAR = (
    "the data's covariance matrix is singular under this model, as it is for repeated points, or for close "
    "ones and a smooth model: give an error_variance, or average the repeats and add a Nugget"
)


class Estimated(NamedTuple):
    value: LibraryArray
    #: 0 if the value is exact.
    standard_error: float = 0.0


class Solver(Node):
    """Applies the inverse of `K`.

    An iterative solver needs `product`, an operator from noise to the data, whose `covary` multiplies by `K`.
    The others ignore it.

    A solver for a `KrigingSystem` with a drift inverts `K` on the contrasts, and has no determinant.
    """

    #: Each datum's variance given those that the factorisation takes before it.
    pivots: LibraryArray

    #: The minimum work space that a batch of draws should be given.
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

    # For drawing conditional fields

    def for_pass(self, number: int) -> Self:
        """The solver for that pass of iterative refinement. Passes after the 0th need only a few digits."""
        return self

    def perturbed(self) -> Self:
        """A solver that rounds differently, so that comparing the two reveals round-off."""
        raise NotImplementedError

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The temporary memory per row."""
        return 0

    def usual_residual(self, dtype: Precision) -> float:
        """The residual that a solve leaves at the worst site by design, in standard deviations."""
        return 0.0

    def check(self, ops: ArrayOps, result: Array) -> None:
        """Raise if a compiled program, which cannot raise, has marked its result as failed."""


def checked_pivots(ops: ArrayOps, pivots: LibraryArray, floor: LibraryArray) -> LibraryArray:
    """Raise `LinAlgError` unless all pivots exceed the floor. Within a transform, make them NaN instead."""
    is_regular = ops.xp.all(pivots > floor)
    if not (is_abstract(pivots) or is_regular):
        raise np.linalg.LinAlgError(SINGULAR)
    return pivots * ops.xp.where(is_regular, 1.0, math.nan)
