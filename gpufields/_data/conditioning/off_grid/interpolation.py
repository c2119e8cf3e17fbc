"""The joint distribution of a grid and data off it, by interpolation plus a simulated interpolation error.

The grid is extended to a *lattice* that holds a *stencil* of interpolation weights around each data point, or
*site*. For a smooth model the stencils alone are exact to `tol`. Otherwise each stencil's error is simulated
too. Its covariance with the lattice decays quickly, and is stored near the site as a *patch* (see
`error_patches`). The error is regressed on the field of the *torus*, the periodic grid of the circulant
embedding, and an independent residual is added (see `residual`).

A *plan* is the algorithm that draws the lattice's field. A *kink* is the edge of a compact model's support,
where the covariance is not smooth. docs/kriging-method.md describes the method.
"""

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from ...._domains.grid import Grid
from ...._embedding import sizes
from ...._embedding.matrices import shifted_root
from ...._embedding.plan import Plan, Rejected
from ...._models.hole import HoleProfile
from ...._models.terms import Terms
from ...._multiscale.points.cloud import Cloud
from ...._operators.matrix import Matrix, Selection, SparseMatrix
from ...._operators.operator import Operator
from ...._operators.patches import Patches
from ...._operators.windows import Window
from ...._support.arguments.types import Method
from ...._support.arrays import Shape, to_numpy
from ...._support.arrays.host import HOST
from ..data_operator import InterpolationError
from . import kinks
from .blocks import patches_of
from .error_patches import StencilErrors, find_margin, is_negligible
from .joint import JointDistribution, sides
from .precision import LocalPrecision, dual_and_precision, torus_of
from .refined_lattice import cost, refined
from .request import PATCH_SHARE, SHIFT_SHARE, Request
from .residual import BATCH_SITES, SitePairs, pair_seconds
from .stencils import ORDERS

#: A higher order is tried only if the stencils of all sites together have at most this many weights.
_MAX_STENCIL_VALUES = 2**25
#: Per attempt of `with_patches`, the factor on the torus's padding and the divisor of the patches' threshold.
#: Retries are needed when a smooth model's small eigenvalues magnify the truncation error of the patches.
_ATTEMPTS = ((1, 1), (2, 30), (4, 300))
#: The time per point of a patch, which is the unit of `refined_lattice.cost`.
_SECONDS_PER_PATCH_POINT = 1e-7
#: A matrix is stored as sparse if at most this fraction of the entries of any column are nonzero.
_MAX_SPARSE_SHARE = 0.1


def seconds(request: Request) -> float:
    """The estimated time if kinks can be ignored. It is 0 without patches, or for a black-box model."""
    if request.kernel.is_opaque:
        return 0.0
    request = refined(request)
    if any(is_negligible(request.kernel, each.stencils, each.threshold) for each in _lattices(request)):
        return 0.0
    return _SECONDS_PER_PATCH_POINT * cost(request)


def build(request: Request) -> JointDistribution:
    """Use the lowest order that needs no patches if there is one, and otherwise add patches."""
    lattices = _lattices(refined(request))
    for lattice in lattices:
        with contextlib.suppress(Rejected):
            return lattice.without_patches()
    for lattice in lattices:
        if lattice.resolves_waves():
            return lattice.with_patches()
    raise Rejected("a HoleEffect oscillates faster than the grid can resolve; use a finer grid or snap=True")


def _lattices(request: Request) -> list["Lattice"]:
    """One lattice for each order of stencil that is affordable, from the lowest order up."""
    lattices, limit = [Lattice(request, order) for order in ORDERS], _MAX_STENCIL_VALUES / len(request.cells)
    return lattices[:1] + [each for each in lattices[1:] if math.prod(each.stencils.orders) <= limit]


class Lattice:
    """The grid, extended to hold the stencils with `order` points per axis."""

    def __init__(self, request: Request, order: int) -> None:
        self.request, self.stencils = request, request.stencils(order)
        self.threshold = request.threshold(self.stencils.lebesgue)

    @functools.cached_property
    def bounds(self) -> list[range]:
        """The lattice's range of indices per axis, in cells from the grid's first point."""
        problem = self.request.problem
        corners = np.vstack([self.stencils.cells, np.zeros(problem.grid.ndim), problem.grid.shape])
        points = math.prod(np.ptp(corners, axis=0).tolist())
        problem.reserve(HOST, 8 * int(min(points, 1e30)), "a lattice that holds the grid and all the data")
        return self.stencils.bounds(problem.grid.shape)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.bounds))

    @property
    def origin(self) -> Shape:
        return tuple(side.start for side in self.bounds)

    def resolves_waves(self) -> bool:
        """Whether the stencils alone are exact for every `HoleEffect`, whose errors would not decay."""
        kernel = self.request.kernel
        holes = Terms(tuple(term for term in kernel.radial_terms if isinstance(term.profile, HoleProfile)))
        return not holes or is_negligible(replace(kernel, terms=holes), self.stencils, self.threshold / 4)

    def without_patches(self) -> JointDistribution:
        """The joint distribution by interpolation alone. Raises `Rejected` unless that meets `tol`."""
        if (
            not is_negligible(self.request.kernel, self.stencils, self.threshold)
            or self._margin() is not None
        ):
            raise Rejected("the stencils alone are not exact")
        plan, is_remote = self.plan(), self.request.is_remote
        if not is_remote.any():
            return self._joint(plan)
        with_errors, residual = np.zeros((2, len(is_remote), len(is_remote)))
        return self._joint(plan, *self._error(plan, with_errors, residual, np.flatnonzero(is_remote)))

    def with_patches(self) -> JointDistribution:
        """The joint distribution with simulated errors. A failure enlarges the torus and patches."""
        is_opaque, margin = self.request.kernel.is_opaque, self._margin()
        plan = self._plan_with_torus()
        # The plan's own torus is kept if this, its padding, is at least the patches' margin.
        natural = np.subtract(plan.report.torus or self.shape, self.shape)
        for widening, tightening in _ATTEMPTS:
            margin = margin if tightening == 1 else self._margin(tightening)
            margin = np.zeros(len(self.shape), int) if margin is None else margin
            needed = np.array(self.shape) if is_opaque else margin
            try:
                is_too_small = (natural < needed * np.not_equal(self.shape, 1)).any()
                if widening > 1 or is_too_small or not torus_of(plan):
                    padding = widening * np.maximum(natural, needed)
                    torus = tuple(
                        sizes.at_least(n + cells) if n > 1 else 1 for n, cells in zip(self.shape, padding)
                    )
                    usual: Method = "standard" if is_opaque else "auto"
                    plan = self.plan("tilted" if plan.report.method == "tilted" else usual, torus)
                return self.patched(plan, margin, self.threshold / tightening)
            except Rejected as reason:
                failure = reason.with_traceback(None)
        raise failure

    def plan(self, method: Method = "auto", torus: Shape | None = None, one_torus: bool = False) -> Plan:
        """A plan for the lattice. Its tolerance allows for the stencils of two sites magnifying its error."""
        grid = Grid(self.shape, self.request.problem.grid.spacing)
        return self.request.plan(grid, method, torus, self.stencils.lebesgue**2, one_torus)

    def patched(self, plan: Plan, margin: np.ndarray, threshold: float) -> JointDistribution:
        """The joint distribution with patches that extend `margin` cells beyond the stencils."""
        request, stencils, torus = self.request, self.stencils, plan.report.torus or ()
        dual, eigenvalues = dual_and_precision(request, plan, min_eigenvalue=self.threshold / 4)
        errors = StencilErrors.on(
            request.kernel, stencils, margin, torus if request.kernel.is_opaque else None
        )
        overlap = margin + stencils.orders - 1
        precision = LocalPrecision.of(eigenvalues, map(errors.at, self._trials()), overlap, self.threshold)
        del eigenvalues
        count, points = len(stencils.cells), map(math.prod, (precision.shape, torus))
        kinks.warn_if_long(request, pair_seconds(count, count * (errors.largest > threshold).sum(), *points))

        order, _ = Cloud(stencils.cells, np.diag(1 / np.array(errors.shape))).order(BATCH_SITES // 4)
        patches = patches_of(request, errors, threshold, order, torus, self.origin)
        cells = stencils.cells - self.origin
        pairs = SitePairs(request, cells, order, self.shape, self._matrix, patches, overlap, precision)
        is_random = stencils.positions.any(axis=1) | request.is_remote
        error, shift = self._error(plan, *pairs.covariances(), order[is_random[order]], patches, dual)
        return self._joint(plan, error, shift, f"patches of {sides(errors.shape)} points")

    def _trials(self) -> np.ndarray:
        """The trial positions, and that of a typical site among those that correlate with the lattice.

        A support that is thinner than a cell may miss the lattice from all the trial positions.
        """
        positions = self.stencils.positions
        with_nearest = abs(self.request.kernel(list((positions - np.rint(positions)).T)))
        correlated = np.argsort(with_nearest)[-max(int(np.count_nonzero(with_nearest)), 1) :]
        return np.vstack([self.stencils.probes, positions[correlated[len(correlated) // 2]]])

    def _margin(self, tightening: float = 1) -> np.ndarray | None:
        """The result of `find_margin`, for the threshold divided by `tightening`."""
        kernel, has_kinks = self.request.kernel, kinks.matter(self.request)
        return find_margin(kernel, self.stencils, self.shape, self.threshold / tightening, has_kinks)

    def _plan_with_torus(self) -> Plan:
        """A plan with a circulant embedding, whose covariance matrix FFTs can invert."""
        if not self.request.kernel.is_opaque:
            with contextlib.suppress(Rejected):
                return self.plan(one_torus=True)
        return self.plan(method="standard")

    @functools.cached_property
    def _matrix(self) -> SparseMatrix | None:
        """The interpolation from the lattice to the sites, or `None` if all its weights are 0."""
        values = len(self.stencils.cells) * math.prod(self.stencils.orders)
        self.request.problem.reserve(HOST, 3 * 8 * values, "the data's stencils")
        matrix = self.stencils.matrix(self.bounds, is_used=~self.request.is_remote)
        return matrix if to_numpy(matrix.weights).any() or max(self.stencils.orders) > 1 else None

    def _error(
        self,
        plan: Plan,
        with_errors: np.ndarray,
        residual: np.ndarray,
        random: np.ndarray,
        patches: Patches | None = None,
        dual: Operator | None = None,
    ) -> tuple[InterpolationError, float]:
        """The operator for the errors, and the variance that was added for their residuals to have a factor.

        The matrices are those of `SitePairs.covariances`, and are completed here for the remote sites.
        `random` lists the sites that have a residual, in the order of the triangle that is filled.
        """
        request, is_remote = self.request, self.request.is_remote
        for matrix in with_errors, residual:
            matrix[is_remote] = matrix[:, is_remote] = 0
            matrix[np.ix_(is_remote, is_remote)] = request.kernel.between(*[request.cells[is_remote]] * 2)
        with_points = _stored(with_errors)
        triangle, shift = shifted_root(lambda: residual[np.ix_(random, random)], SHIFT_SHARE * request.budget)
        factor = residual[: len(random)]  # its memory is reused
        factor[:] = 0
        factor[:, random] = triangle
        matrices = Matrix.of(factor), with_points, patches, dual
        return InterpolationError(is_remote.shape, self.shape, plan.components.noise_size, *matrices), shift

    def _window(self, plan: Plan) -> Operator:
        """The map from the plan's field on the lattice to the user's grid."""
        placement = self.request.placement
        if placement.is_sheared:
            index = placement.flat_index(self.shape, self.origin)
            return Selection.of(index.reshape(placement.shape), math.prod(self.shape))
        axes = zip(self.origin, placement.box, placement.steps.diagonal().tolist())
        window = [range(-first, n - first, step) for first, n, step in axes]
        return Window.of(plan.components.shape, [side for side, n in zip(window, self.shape) if n > 1])

    def _joint(
        self, plan: Plan, errors: InterpolationError | None = None, shift: float = 0.0, *details: str
    ) -> JointDistribution:
        """Assemble the result, and check its error bound."""
        request, stencils = self.request, self.stencils
        error = stencils.lebesgue**2 * plan.report.covariance_error + PATCH_SHARE * request.budget + shift
        if error > request.budget:
            raise Rejected(f"the relative error of interpolation would be {error / request.scale:.2g}")
        rows = f"stencils of {sides(stencils.orders)}" if max(stencils.orders) > 1 else "whitened rows"
        lines = (
            *plan.report.details,
            ", ".join([f"a lattice of {sides(self.shape)} points", rows, *details]),
        )
        operators = plan.components, self._window(plan), self._matrix, errors
        return JointDistribution(error, plan.report.method, plan.report.torus, lines, *operators)


def _stored(factor: np.ndarray) -> Operator:
    """The same operator as `Matrix.of(factor)`, but sparse if `factor` is mostly 0."""
    is_zero = factor.T == 0
    if (width := (~is_zero).sum(axis=1).max(initial=1)) > _MAX_SPARSE_SHARE * len(factor):
        return Matrix.of(factor)
    columns = np.argsort(is_zero, axis=1, kind="stable")[:, :width].copy()
    return SparseMatrix.of(columns, np.take_along_axis(factor.T, columns, axis=1), len(factor))
