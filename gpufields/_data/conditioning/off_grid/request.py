"""What a joint law is built from, and what comes back."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...._embedding.lattices import Placement
from ...._embedding.options import ROUND_OFF
from ...._embedding.problem import Problem
from ...._models.terms import Term, Terms
from ...._operators.matrix import Selection
from ...._operators.operator import Operator
from ...._operators.windows import Window
from ...._support.arrays import Shape
from ...observations.kernel import KrigingCovariance
from ..measured import Measured
from .tiles import ORDERS

#: The error budget's shares: for the plan, for what patches leave out, and for the residual's diagonal.
PLAN_SHARE, PATCH_SHARE, SHIFT_SHARE = 1 / 2, 1 / 4, 1 / 4


@dataclass(frozen=True, eq=False)
class Request:
    #: The prior's, but on the lattice where that is refined.
    problem: Problem
    #: The covariance; minus the variogram only if the model has none.
    kernel: KrigingCovariance
    #: Where the points are, in cells.
    cells: np.ndarray
    #: What `tol` is relative to.
    scale: float
    progress: bool
    #: Where the user's grid lies within the problem's.
    placement: Placement

    @property
    def budget(self) -> float:
        """The largest error that any covariance of the joint law may have."""
        return self.problem.options.tol * self.scale

    def threshold(self, lebesgue: float) -> float:
        """What a patch may leave out, if a stencil magnifies errors so much.

        That moves a covariance with the grid once, and one between points through a stencil too.
        """
        return PATCH_SHARE * self.budget / (lebesgue + 2)

    @functools.cached_property
    def is_remote(self) -> np.ndarray:
        """The points that are independent of the grid and of all other points, but for each other."""
        cells = self.cells
        low, high = np.zeros(cells.shape[1]), np.subtract(self.problem.grid.shape, 1.0)
        margin = max(ORDERS)  # more than any stencil adds to the lattice
        is_remote = np.ones(len(cells), bool)
        while True:
            gaps = np.maximum(np.maximum(low - cells, cells - high) - margin, 0)
            joining = is_remote & (~gaps.any(axis=1) | (self.kernel.tail(gaps) > ROUND_OFF * self.scale))
            if not joining.any():
                return is_remote
            is_remote &= ~joining
            low = np.minimum(low, cells[joining].min(axis=0))
            high = np.maximum(high, cells[joining].max(axis=0))

    @property
    def near_cells(self) -> np.ndarray:
        """A remote point stands in as the grid's first, with weights of 0."""
        return np.where(self.is_remote[:, None], 0.0, self.cells)

    def of_part(self, members: Sequence[Term], share: float) -> Self:
        """The request for some of the terms, with that share of the budget."""
        terms = Terms(tuple(members))
        kernel = replace(self.kernel, terms=terms, from_variogram=not terms.stationary)
        return replace(
            self, problem=replace(self.problem, terms=terms), kernel=kernel, scale=share * self.scale
        )


class BuiltJoint(NamedTuple):
    """The joint distribution of the grid and the points. Its arrays are float64, on the host."""

    #: The values at the points, from a field on a lattice; and the map from that lattice to the grid.
    at_points: Measured
    window: Operator
    #: A bound on the error of its covariances.
    error: float
    #: These go into the report.
    method: str
    torus: Shape | None
    details: tuple[str, ...]


def listing(operator: Operator, grid_size: int, index: np.ndarray) -> tuple[Measured, Operator]:
    """`at_points` and `window`, for an operator whose last axis lists the grid's points and then others.

    `index` is the flat position of each point in the operator's values.
    """
    window = Window.of(operator.shape, list(map(range, (*operator.shape[:-1], grid_size))))
    return Measured(index.shape, operator, stencils=Selection.of(index, operator.points)), window
