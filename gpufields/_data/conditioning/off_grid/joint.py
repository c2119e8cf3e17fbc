"""The joint distribution of the grid and of data points off it, in the form that every algorithm returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._embedding.problem import Problem
from ...._embedding.report import Report
from ...._operators.components import Components
from ...._operators.matrix import Selection
from ...._operators.mixed import Mixed
from ...._operators.operator import Operator
from ...._operators.windows import Window
from ...._support.arrays import Shape
from ..data_operator import DataOperator, InterpolationError


class JointDistribution(NamedTuple):
    """Operators that draw the grid and the points from the same noise, in float64 on the host.

    `prior` draws a field `u`. The grid's values are `window @ u`. The points' values are
    `stencils @ u + interpolation_error`, where one of the two terms may be absent.
    """

    #: A bound on the error of any covariance. This attribute and the next three go into the report.
    error: float
    method: str
    torus: Shape | None
    details: tuple[str, ...]
    #: The operator that draws `u`, on a set of points that includes the grid.
    prior: Operator
    window: Operator
    #: The map that interpolates or selects the points from `u`.
    stencils: Operator | None
    interpolation_error: InterpolationError | None = None

    def report(self, problem: Problem, of_prior: Report) -> Report:
        """The posterior's report, with the back end and dtype of the prior's."""
        return Report(
            method=self.method,
            stationary=problem.stationary,
            torus=self.torus,
            covariance_error=self.error,
            details=self.details,
            points=problem.domain.size,
            backend=of_prior.backend,
            dtype=of_prior.dtype,
        )

    @property
    def operator(self) -> DataOperator:
        """The map from noise to the flattened grid, followed by the points."""
        points = self.stencils or self.interpolation_error
        shape = (self.window.points + (points.points if points else 0),)
        return DataOperator(shape, self.prior, self.window, self.stencils, self.interpolation_error)


def flat_operators(
    operator: Operator, grid_size: int, index: np.ndarray
) -> tuple[Operator, Operator, Operator]:
    """The `prior`, `window` and `stencils` of an operator whose last axis starts with the flattened grid.

    `index` is the position of each data point among the operator's flattened values.
    """
    window = Window.of(operator.shape, list(map(range, (*operator.shape[:-1], grid_size))))
    return operator, window, Selection.of(index, operator.points)


def independent_sum(parts: Sequence[JointDistribution], roots: Sequence[np.ndarray]) -> JointDistribution:
    """The sum of independent univariate parts, as in a linear model of coregionalisation.

    Each part's root is a square root of its coregionalisation matrix, with a row per variable and a column
    per independent draw of the part.
    """
    shape, grid_size = (len(roots[0]), parts[0].operator.points), parts[0].window.points
    operator = Components(shape, tuple(Mixed(shape, part.operator, root) for part, root in zip(parts, roots)))
    index = (shape[1] * np.arange(shape[0])[:, None] + np.arange(grid_size, shape[1])).ravel()
    return JointDistribution(
        float(np.sum([part.error * abs(root @ root.T) for part, root in zip(parts, roots)], axis=0).max()),
        parts[0].method if len({part.method for part in parts}) == 1 else "composite",
        None,
        tuple(
            f"part {k}: {part.method}, torus {part.torus}; {part.details[-1]}" for k, part in enumerate(parts)
        ),
        *flat_operators(operator, grid_size, index),
    )


def sides(shape: Shape) -> str:
    """Format a shape for the report, such as "12 x 12"."""
    return " x ".join(map(str, shape))
