"""The input of every algorithm for data off the grid, and the steps that those algorithms share.

The algorithms draw the field on a *lattice*, which is the grid, possibly extended or refined. The value at a
data point is the sum of up to three parts:

- an interpolant of the field, whose weights are the point's *stencil*;
- a regression of the interpolation error on the field, through their covariance, which is stored as a
*patch*;
- an independent *residual*.

The error that `tol` allows in any covariance, the *budget*, is divided among the approximations below.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from ...._domains.grid import Grid
from ...._embedding.lattices import Placement
from ...._embedding.options import ROUND_OFF, Options
from ...._embedding.plan import Plan, Rejected
from ...._embedding.problem import Problem
from ...._errors import EmbeddingError
from ...._models.terms import Term, Terms
from ...._planner.search import make_plan
from ...._support.arguments.types import Method
from ...._support.arrays import Shape
from ...._support.arrays.host import HOST
from ...._support.machine import threads
from ...._support.machine.progress import shown
from ...observations.kernel import KrigingCovariance
from .stencils import ORDERS, Stencils

T = TypeVar("T")
U = TypeVar("U")

#: The share of the budget for the lattice's *plan*, which is the algorithm that draws its field.
_PLAN_SHARE = 1 / 2
#: The share of the budget for truncating the patches.
PATCH_SHARE = 1 / 4
#: The share of the budget for the diagonal shift that gives the residuals' covariance a Cholesky factor.
SHIFT_SHARE = 1 / 4
#: The largest number of values in the tasks of all threads together.
_MAX_VALUES_OF_THREADS = 2**27
#: The number of arrays of its size that a task holds, such as a batch of patches, a copy and a transform.
_TASK_ARRAYS = 3


@dataclass(frozen=True, eq=False)
class Request:
    """A request for the joint distribution of a grid and some points, under a univariate model."""

    #: The prior's model, grid and options. A refined lattice replaces the grid here.
    problem: Problem
    #: The covariance, or minus the variogram if the model is intrinsic.
    kernel: KrigingCovariance
    #: The points' coordinates in cells from the first grid point, with shape `(points, ndim)`.
    cells: np.ndarray
    #: The variance to which `tol` is relative.
    scale: float
    progress: bool
    #: The position of the user's grid within `problem.grid`.
    placement: Placement

    @property
    def budget(self) -> float:
        """The largest error that any covariance of the joint distribution may have."""
        return self.problem.options.tol * self.scale

    def threshold(self, lebesgue: float) -> float:
        """The largest covariance that a patch may omit, for stencils whose absolute weights sum to
        `lebesgue`.

        An omitted value enters a covariance with the grid once. Between two points it also passes through a
        stencil.
        """
        return PATCH_SHARE * self.budget / (lebesgue + 2)

    @functools.cached_property
    def is_remote(self) -> np.ndarray:
        """Whether each point is independent, to round-off, of the grid and of all points that are not remote.

        The lattice need not extend to remote points. The loop grows a box from the grid, to take in every
        point that correlates with the box.
        """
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

    def stencils(self, order: int) -> Stencils:
        """The points' stencils. Remote points need none, and are moved to the first grid point."""
        return Stencils.of(np.where(self.is_remote[:, None], 0.0, self.cells), self.problem.grid.shape, order)

    def plan(
        self, grid: Grid, method: Method, torus: Shape | None, gain: float = 1, one_torus: bool = False
    ) -> Plan:
        """A float64 plan for `grid` on the host, whose error times `gain` is within its share of the budget.

        `torus` fixes the size of the circulant embedding, and `one_torus` asks for a single embedding.
        """
        problem = Problem(
            self.problem.terms, grid, Options(), HOST, max_memory=self.problem.max_memory, is_open=True
        )
        tol = max(_PLAN_SHARE * self.budget / gain / (problem.scale or 1), 2 * ROUND_OFF)
        try:
            return make_plan(replace(problem, options=Options(method, tol, torus), needs_one_torus=one_torus))
        except EmbeddingError:
            raise Rejected(f"a lattice of shape {grid.shape} has no plan within tol={tol:.1g}") from None

    def run(self, task: Callable[[T], U], items: Sequence[T], values: int, label: str) -> list[U]:
        """Apply `task`, which holds that many `values`, to the items on threads, and show any progress bar.

        A black-box model gets one thread, since a user's function may not be thread-safe.
        """
        workers = 1 if self.kernel.is_opaque else min(threads.allowed(), _MAX_VALUES_OF_THREADS // values)
        self.problem.reserve(HOST, 8 * _TASK_ARRAYS * values * max(workers, 1), f"the {label} off the grid")
        return list(shown(threads.mapped(task, items, workers), len(items), label, self.progress))

    def for_terms(self, members: Sequence[Term], share: float) -> Self:
        """The request for only the terms `members` of the model, with the fraction `share` of the budget."""
        terms = Terms(tuple(members))
        kernel = replace(self.kernel, terms=terms, from_variogram=not terms.stationary)
        return replace(
            self, problem=replace(self.problem, terms=terms), kernel=kernel, scale=share * self.scale
        )
