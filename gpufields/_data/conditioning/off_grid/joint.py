"""The joint distribution of the grid and of points off it, as each algorithm returns it."""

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
from ..measured import InterpolationError, Measured


class Joint(NamedTuple):
    """The arrays are float64, and on the host."""

    #: These go into the report. `error` bounds the error of any covariance.
    error: float
    method: str
    torus: Shape | None
    details: tuple[str, ...]
    #: The operator of a field on a lattice, and the map from that to the grid.
    prior: Operator
    window: Operator
    #: The values at the points are an interpolant of that field, plus its error. One of them may be absent.
    stencils: Operator | None
    interpolation_error: InterpolationError | None = None

    def report(self, problem: Problem, of_prior: Report) -> Report:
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
    def operator(self) -> Measured:
        """The flat values of the grid, followed by those at the points."""
        points = self.stencils or self.interpolation_error
        shape = (self.window.points + (points.points if points else 0),)
        return Measured(shape, self.prior, self.window, self.stencils, self.interpolation_error)


def listed(operator: Operator, grid_size: int, index: np.ndarray) -> tuple[Operator, Operator, Operator]:
    """`prior`, `window` and `stencils`, for an operator whose last axis lists the grid and then other points.

    `index` is the flat position of each point in the operator's values.
    """
    window = Window.of(operator.shape, list(map(range, (*operator.shape[:-1], grid_size))))
    return operator, window, Selection.of(index, operator.points)


def summed(parts: Sequence[Joint], roots: Sequence[np.ndarray]) -> Joint:
    """The sum of independent parts, each of which is mixed into several variables by its root.

    A root has a row for each variable, and a column for each independent draw of its part.
    """
    shape, grid_size = (len(roots[0]), parts[0].operator.points), parts[0].window.points
    operator = Components(shape, tuple(Mixed(shape, part.operator, root) for part, root in zip(parts, roots)))
    index = (shape[1] * np.arange(shape[0])[:, None] + np.arange(grid_size, shape[1])).ravel()
    return Joint(
        float(np.sum([part.error * abs(root @ root.T) for part, root in zip(parts, roots)], axis=0).max()),
        parts[0].method if len({part.method for part in parts}) == 1 else "composite",
        None,
        tuple(
            f"part {k}: {part.method}, torus {part.torus}; {part.details[-1]}" for k, part in enumerate(parts)
        ),
        *listed(operator, grid_size, index),
    )


def sides(shape: Shape) -> str:
    """A shape as the report gives it."""
    return " x ".join(map(str, shape))
