"""The joint distribution of a grid and data off it, by interpolation plus a simulated interpolation error.

The grid is extended to a *lattice* that holds a Lagrange *stencil* around each data point, or *site*. For a
smooth model the stencils alone are exact to `tol`. Otherwise each stencil's error is simulated too. Its
covariance with the lattice decays quickly, and is stored on a small box, its *patch* (see `error_patches`).
The error is regressed on the field of the *torus*, the periodic grid of the circulant embedding, and an
independent residual is added (see `residual`).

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
from ...._embedding.plan import Plan, Rejected
from ...._models.hole import HoleProfile
from ...._models.terms import Terms
from ...._operators.matrix import Matrix, Selection
from ...._operators.operator import Operator
from ...._operators.patches import Patches, PatchLayout
from ...._operators.windows import Window
from ...._support import forcing
from ...._support.arguments.types import Method
from ...._support.arrays import Shape
from ...._support.arrays.host import HOST
from ..data_operator import InterpolationError
from . import kinks
from .error_patches import StencilErrors, compressed, find_margin, is_negligible, support_cells
from .joint import JointDistribution, sides
from .precision import dual_and_precision, torus_of
from .refined_lattice import cost, refined
from .request import PATCH_SHARE, Request
from .residual import LocalTorus, PairCovariances, ResidualCovariance, pair_seconds, workers_for
from .stencils import ORDERS, Tiles

#: A higher order is tried only if the stencils of all sites together have at most this many weights.
_MAX_STENCIL_VALUES = 2**25
#: The patches are compressed if together they would have more values than this.
_MAX_UNCOMPRESSED_VALUES = 2**24
#: Per attempt of `with_patches`, the factor on the torus's padding and the divisor of the patches' threshold.
#: Retries are needed when a smooth model's small eigenvalues magnify the truncation error of the patches.
_ATTEMPTS = ((1, 1), (2, 30), (4, 300))
#: The time per point of a patch, which is the unit of `refined_lattice.cost`.
_SECONDS_PER_PATCH_POINT = 1e-7
#: The residuals of a compact model are correlated within a box that is about this many ranges wide.
_COUPLED_RANGES = 40


def seconds(request: Request) -> float:
    """The estimated time if kinks can be ignored. It is 0 without patches, or for a black-box model."""
    if request.kernel.is_opaque:
        return 0.0
    request = refined(request)
    if any(is_negligible(request.kernel, each.tiles, each.threshold) for each in _lattices(request)):
        return 0.0
    return _SECONDS_PER_PATCH_POINT * cost(request)


def seconds_across_kinks(request: Request) -> float:
    """The estimated time if each patch must cover the whole support of a compact model."""
    reach, points = support_cells(request.kernel), len(request.cells)
    torus = np.add(request.problem.grid.shape, reach)
    patch, local = np.prod(2 * reach + 2), np.minimum(torus, _COUPLED_RANGES * reach + 1).prod()
    # Each of a hundred draws reads every patch twice, and transforms the torus.
    draws = 2.5e-7 * points * patch + 1e-6 * torus.prod()
    # Measured: these patches take half of the general estimate, and a microsecond more per pair of points.
    set_up = pair_seconds(points, patch, local, torus.prod()) / 2 + 1e-6 * points**2
    return float(set_up + draws)


def build(request: Request) -> JointDistribution:
    """Use the lowest order that needs no patches if there is one, and otherwise add patches."""
    lattices = _lattices(refined(request))
    for lattice in lattices:
        with contextlib.suppress(Rejected):
            return lattice.without_patches()
    narrow, kernel = lattices[0], request.kernel
    if not kernel.is_opaque and all(map(kinks.is_compact, kernel.radial_terms)):
        # If the patches must cover the support anyway, linear interpolation may give the smallest ones.
        return min(_Lattice(narrow.request, order=2), narrow, key=_Lattice.patch_values).with_patches()
    for lattice in lattices:
        if lattice.resolves_waves():
            return lattice.with_patches()
    raise Rejected("a HoleEffect oscillates faster than the grid can resolve; use a finer grid or snap=True")


def _lattices(request: Request) -> list["_Lattice"]:
    """One lattice for each order of stencil that is affordable, from the lowest order up."""
    narrow, *wider = (_Lattice(request, order) for order in ORDERS)
    return [narrow, *(each for each in wider if each.stencil_values <= _MAX_STENCIL_VALUES)]


class _Lattice:
    """The grid, extended to hold the stencils with `order` points per axis."""

    def __init__(self, request: Request, order: int) -> None:
        grid = request.problem.grid
        self.request, self.tiles = request, Tiles.of(request.near_cells, grid.shape, order)
        self.threshold = request.threshold(self.tiles.lebesgue)
        self._margins: dict[float, np.ndarray | None] = {}

    @functools.cached_property
    def bounds(self) -> list[range]:
        """The lattice's range of indices per axis, in cells from the grid's first point."""
        problem = self.request.problem
        corners = np.vstack([self.tiles.cells, np.zeros(problem.grid.ndim), problem.grid.shape])
        points = math.prod(np.ptp(corners, axis=0).tolist())
        problem.reserve(HOST, 8 * int(min(points, 1e30)), "a lattice that holds the grid and all the data")
        return self.tiles.bounds(problem.grid.shape)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.bounds))

    @property
    def origin(self) -> Shape:
        return tuple(side.start for side in self.bounds)

    @property
    def stencil_values(self) -> int:
        return len(self.tiles.cells) * math.prod(map(len, self.tiles.hull))

    def resolves_waves(self) -> bool:
        """Whether the stencils alone are exact for every `HoleEffect`, whose errors would not decay."""
        kernel = self.request.kernel
        holes = tuple(term for term in kernel.radial_terms if isinstance(term.profile, HoleProfile))
        return not holes or is_negligible(replace(kernel, terms=Terms(holes)), self.tiles, self.threshold / 4)

    def without_patches(self) -> JointDistribution:
        """The joint distribution by interpolation alone. Raises `Rejected` unless that meets `tol`."""
        if not is_negligible(self.request.kernel, self.tiles, self.threshold) or self._margin() is not None:
            raise Rejected("the stencils alone are not exact")
        is_remote = self.request.is_remote
        pairs = PairCovariances(*np.zeros((2, len(is_remote), len(is_remote)))) if is_remote.any() else None
        return self._joint(self._plan(), pairs)

    def patch_values(self) -> float:
        """About how many values a site's patch would store, for a compactly supported model."""
        kernel, tiles = self.request.kernel, self.tiles
        if max(tiles.orders) <= 2:  # linear stencils err over the whole support, about 60% of its box
            return float(np.prod((2 * support_cells(kernel) + 2)[tiles.is_active])) * 0.6
        if (margin := self._margin()) is None:
            return 0
        return float(StencilErrors.on(kernel, tiles, margin.tolist()).significant(self.threshold).sum())

    def with_patches(self) -> JointDistribution:
        """The joint distribution with simulated errors. A failure enlarges the torus and patches."""
        self._margin()  # reject oversized patches before the costlier search for a plan
        plan = self._plan_with_torus()
        # The padding of the plan's own torus must be at least the patches' margin.
        natural = np.subtract(plan.report.torus or self.shape, self.shape)
        for widening, tightening in _ATTEMPTS:
            margin = self._margin(tightening)
            margin = np.zeros(len(self.shape), int) if margin is None else margin
            needed = np.array(self.shape) if self.request.kernel.is_opaque else margin
            try:
                is_too_small = (natural < needed * np.not_equal(self.shape, 1)).any()
                if widening > 1 or is_too_small or not torus_of(plan):
                    padding = widening * np.maximum(natural, needed)
                    torus = tuple(
                        sizes.at_least(n + cells) if n > 1 else 1 for n, cells in zip(self.shape, padding)
                    )
                    plan = self._plan_on(torus, like=plan)
                return self._patched(plan, margin, self.threshold / tightening)
            except Rejected as reason:
                failure = reason.with_traceback(None)
        raise failure

    def _margin(self, tightening: float = 1) -> np.ndarray | None:
        """The cached result of `find_margin`, for the threshold divided by `tightening`."""
        if tightening not in self._margins:
            threshold = self.threshold / tightening
            ignores_kinks = kinks.are_surely_ignored(self.request)
            self._margins[tightening] = find_margin(
                self.request.kernel, self.tiles, self.shape, threshold, ignores_kinks
            )
        return self._margins[tightening]

    def _plan(self, method: Method = "auto", torus: Shape | None = None, one_torus: bool = False) -> Plan:
        """A plan for the lattice. Its tolerance allows for the stencils of two sites magnifying its error."""
        grid = Grid(self.shape, self.request.problem.grid.spacing)
        return self.request.plan(grid, method, torus, self.tiles.lebesgue**2, one_torus)

    def _plan_with_torus(self) -> Plan:
        """A plan with a circulant embedding, whose covariance matrix FFTs can invert."""
        if not self.request.kernel.is_opaque:
            with contextlib.suppress(Rejected):
                return self._plan(one_torus=True)
        return self._plan(method="standard")

    def _plan_on(self, torus: Shape, like: Plan) -> Plan:
        """A plan of the same kind as `like`, on a torus of the given shape."""
        if like.report.method == "tilted":
            return self._plan("tilted", torus)
        return self._plan("standard" if self.request.kernel.is_opaque else "auto", torus)

    def _patched(self, plan: Plan, margin: np.ndarray, threshold: float) -> JointDistribution:
        """One attempt of `with_patches`, with patches that extend `margin` cells beyond the stencils."""
        request, tiles, torus = self.request, self.tiles, plan.report.torus or ()
        dual, precision = dual_and_precision(request, plan, min_eigenvalue=self.threshold / 4)
        errors = StencilErrors.on(
            request.kernel, tiles, margin.tolist(), torus if request.kernel.is_opaque else None
        )
        local = LocalTorus.find(errors, precision.reshape(torus), self.threshold)
        del precision
        if len(tiles.cells) * errors.points > forcing.piece_size(_MAX_UNCOMPRESSED_VALUES):
            errors = compressed(errors, threshold)
        layout = PatchLayout(tiles.starts, tiles.members, errors.box, errors.interpolation, errors.stored)
        request.problem.reserve(HOST, 8 * layout.values, f"patches of {errors.points} points for the data")
        # A low-rank patch is evaluated only at the lags that it keeps, but a sparse one on its whole box.
        evaluated = math.prod(errors.core_shape)
        kinks.warn_if_long(
            request, pair_seconds(len(tiles.cells), evaluated, *map(math.prod, (local.shape, torus)))
        )
        weights = self._patch_weights(errors, layout)
        stencils, stencil_weights = self._stencils()
        residual = ResidualCovariance(
            errors, stencils.by_box(stencil_weights), layout.by_box(weights), torus, local
        )
        patches = layout.patches(weights, len(tiles.cells), torus, self.origin)
        return self._joint(plan, residual.pairs(request), patches, dual)

    def _patch_weights(self, errors: StencilErrors, layout: PatchLayout) -> np.ndarray:
        """The stored values of every site's patch, arranged as `layout` prescribes."""
        tiles, weights = self.tiles, layout.new_weights()
        rows = layout.by_box(weights)

        def fill(tile: int) -> None:
            rows[tile][:] = errors.cores(tiles.positions[tiles.members[tile]])

        self.request.run(fill, range(len(rows)), workers_for(errors, 0), "patches")
        return weights

    def _stencils(self) -> tuple[PatchLayout, np.ndarray]:
        """The storage layout of the stencils, and their weights."""
        tiles = self.tiles
        layout = PatchLayout(tiles.starts, tiles.members, tiles.hull)
        self.request.problem.reserve(HOST, 2 * 8 * layout.values, "the data's stencils")
        weights, boxes = layout.new_weights(), tiles.stencil_boxes(tiles.positions)
        boxes[self.request.is_remote] = 0
        weights[layout.rows] = boxes[np.concatenate(tiles.members)]
        return layout, weights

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
        self,
        plan: Plan,
        pairs: PairCovariances | None,
        patches: Patches | None = None,
        dual: Operator | None = None,
    ) -> JointDistribution:
        """Assemble the result, and check its error bound.

        Without patches, only points too remote to correlate with the grid have a residual.
        """
        request, prior, errors, shift = self.request, plan.components, None, 0.0
        if pairs is not None:
            is_remote = request.is_remote
            for matrix in pairs:
                matrix[is_remote] = matrix[:, is_remote] = 0
                matrix[np.ix_(is_remote, is_remote)] = request.kernel.between(*[request.cells[is_remote]] * 2)
            factor, shift = request.residual_factor(pairs.residual, None if patches else is_remote)
            matrices = factor, Matrix.of(pairs.with_errors), patches, dual
            errors = InterpolationError(factor.shape, self.shape, prior.noise_size, *matrices)
        error = self.tiles.lebesgue**2 * plan.report.covariance_error + PATCH_SHARE * request.budget + shift
        if error > request.budget:
            raise Rejected(f"the relative error of interpolation would be {error / request.scale:.2g}")
        detail = f"a lattice of {sides(self.shape)} points, and stencils of {sides(self.tiles.orders)}"
        details = (*plan.report.details, detail)
        details += (f"patches of {sides(patches.box_shape)} points",) if patches else ()
        layout, weights = self._stencils()
        stencils = layout.patches(weights, len(request.cells), self.shape, self.origin)
        operators = prior, self._window(plan), stencils, errors
        return JointDistribution(error, plan.report.method, plan.report.torus, details, *operators)
