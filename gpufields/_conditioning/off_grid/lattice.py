"""Sites anywhere, from a plan on a lattice that extends the grid to hold their stencils."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ..._arguments.types import Method
from ..._arrays import Shape
from ..._arrays.host import HOST
from ..._embedding import sizes
from ..._embedding.options import ROUND_OFF, Options
from ..._embedding.plan import Plan, Rejected
from ..._embedding.problem import Problem
from ..._embedding.spectrum import Spectrum
from ..._errors import EmbeddingError
from ..._geometry.grid import Grid
from ..._machine import threads
from ..._machine.progress import shown
from ..._models.hole import HoleProfile
from ..._models.terms import Terms
from ..._operators.components import Components
from ..._operators.torus import Torus, multiplicity
from ..._planner.search import make_plan
from ..kernel import KrigingCovariance
from .errors import Errors, compressed, find_spill, is_negligible, support_reach
from .interpolated import Interpolated
from .request import BuiltJoint, Request
from .residual import LocalTorus, Pairs, Residual, residual_root, workers_for
from .tiles import PatchLayout, Tiles

#: Points of a stencil an axis. The first gives the smallest patches; the others may need none.
_ORDERS = (12, 24, 40)
#: Values of all stencils that justify a wider one, and of all patches that justify compressing them.
_MOST_STENCIL_VALUES, _UNCOMPRESSED_VALUES = 2**25, 2**24
#: The error budget's shares: for the plan, for what patches leave out, and for the residual's diagonal.
_PLAN_SHARE, _PATCH_SHARE, _SHIFT_SHARE = 1 / 2, 1 / 4, 1 / 4
#: Each attempt's padding as a multiple of the first, and how much deeper it follows the errors. A smooth
#: model's small eigenvalues magnify the rim of a patch.
_ATTEMPTS = ((1, 1), (2, 30), (4, 300))
#: Float64 arrays of the torus's size that are alive at once, beside the plan.
_TORUS_ARRAYS = 6


def build(request: Request) -> BuiltJoint:
    is_remote = _is_remote(request)
    # A remote site stands in as the grid's first point, with a stencil of zeros.
    cells = np.where(is_remote[:, None], 0.0, request.cells)

    def lattice_for(order: int) -> _Lattice:
        return _Lattice(request, Tiles.of(cells, request.problem.grid.shape, order), is_remote)

    lattices = [lattice_for(order) for order in _ORDERS]
    lattices[1:] = [wide for wide in lattices[1:] if wide.stencil_values <= _MOST_STENCIL_VALUES]
    for lattice in lattices:
        with contextlib.suppress(Rejected):
            return lattice.without_patches()
    if _is_compact(request.kernel):  # where kinks fill a patch, a wide stencil only makes it wider
        return min(lattice_for(2), lattices[0], key=_Lattice.patch_values).with_patches()
    for lattice in lattices:
        if lattice.resolves_waves():
            return lattice.with_patches()
    raise Rejected("its waves are too short for the grid's spacing")


def _is_compact(kernel: KrigingCovariance) -> bool:
    return not kernel.is_opaque and all(term.profile.support < math.inf for term in kernel.radial_terms)


def _is_remote(request: Request) -> np.ndarray:
    """The sites that are independent of the grid and of all other sites, but for each other."""
    cells = request.cells
    low, high = np.zeros(cells.shape[1]), np.subtract(request.problem.grid.shape, 1.0)
    margin = max(_ORDERS)  # more than any stencil adds to the lattice
    is_remote = np.ones(len(cells), bool)
    while True:
        gaps = np.maximum(np.maximum(low - cells, cells - high) - margin, 0)
        joining = is_remote & (~gaps.any(axis=1) | (request.kernel.tail(gaps) > ROUND_OFF * request.scale))
        if not joining.any():
            return is_remote
        is_remote &= ~joining
        low, high = np.minimum(low, cells[joining].min(axis=0)), np.maximum(high, cells[joining].max(axis=0))


class _Lattice:
    """The grid, extended to hold the stencils of one order."""

    def __init__(self, request: Request, tiles: Tiles, is_remote: np.ndarray) -> None:
        self.request, self.tiles, self.is_remote = request, tiles, is_remote
        grid = request.problem.grid
        corners = np.vstack([tiles.cells, np.zeros(grid.ndim), grid.shape])
        points = math.prod(np.ptp(corners, axis=0).tolist())
        request.problem.reserve(
            HOST, 8 * int(min(points, 1e30)), "a lattice that holds the grid and all the data"
        )
        bounds = tiles.bounds(grid.shape)
        self.shape, self.origin = tuple(map(len, bounds)), tuple(side.start for side in bounds)
        # Dropping `e` moves a covariance with the grid once, and one between sites through a stencil too.
        self.threshold = _PATCH_SHARE * request.budget / (tiles.lebesgue + 2)
        self._spills: dict[float, np.ndarray | None] = {}

    @property
    def stencil_values(self) -> int:
        return len(self.tiles.cells) * math.prod(map(len, self.tiles.hull))

    def resolves_waves(self) -> bool:
        """Whether the stencils are exact for each hole effect, whose errors would never die out."""
        kernel = self.request.kernel
        holes = tuple(term for term in kernel.radial_terms if isinstance(term.profile, HoleProfile))
        return not holes or is_negligible(replace(kernel, terms=Terms(holes)), self.tiles, self.threshold / 4)

    def without_patches(self) -> BuiltJoint:
        if not is_negligible(self.request.kernel, self.tiles, self.threshold) or self._spill() is not None:
            raise Rejected("the stencils alone are not exact")
        zeros = np.zeros((len(self.is_remote),) * 2) if self.is_remote.any() else None
        return self._built(
            self._plan(), None if zeros is None else Pairs(zeros, zeros.copy()), self.is_remote
        )

    def patch_values(self) -> float:
        """About how many values a site's patch would store, for a compactly supported model."""
        if self.tiles.orders != tuple(min(order, 2) for order in self.tiles.orders):
            spill = self._spill()
            if spill is None:
                return 0
            return float(
                Errors.on(self.request.kernel, self.tiles, spill.tolist()).matters(self.threshold).sum()
            )
        # Linear interpolation errs all over the support, which fills about half of its box.
        return float(np.prod((2 * support_reach(self.request.kernel) + 2)[self.tiles.is_active])) * 0.6

    def with_patches(self) -> BuiltJoint:
        self._spill()  # first, because it refuses sooner
        plan = self._plan_with_torus()
        natural = np.subtract(plan.report.torus or self.shape, self.shape)
        for widening, depth in _ATTEMPTS:
            spill = self._spill(depth)
            spill = np.zeros(len(self.shape), int) if spill is None else spill
            needed = np.array(self.shape) if self.request.kernel.is_opaque else spill
            try:
                if (
                    widening > 1
                    or not _fine_torus(plan)
                    or (natural < needed * np.not_equal(self.shape, 1)).any()
                ):
                    padding = widening * np.maximum(natural, needed)
                    torus = tuple(
                        sizes.at_least(n + cells) if n > 1 else 1 for n, cells in zip(self.shape, padding)
                    )
                    plan = self._plan_on(torus, like=plan)
                return self._patched(plan, spill, self.threshold / depth)
            except Rejected as reason:
                failure = reason.with_traceback(None)
        raise failure

    def _spill(self, depth: float = 1) -> np.ndarray | None:
        if depth not in self._spills:
            threshold = self.threshold / depth
            self._spills[depth] = find_spill(self.request.kernel, self.tiles, self.shape, threshold)
        return self._spills[depth]

    def _plan(self, method: Method = "auto", torus: Shape | None = None, one_torus: bool = False) -> Plan:
        """The lattice's plan, in float64 on the host. Stencils magnify its error at both sites of a pair."""
        request = self.request
        grid = Grid(self.shape, request.problem.grid.spacing)
        problem = Problem(request.problem.terms, grid, Options(), HOST, max_memory=request.problem.max_memory)
        tol = _PLAN_SHARE * request.budget / self.tiles.lebesgue**2 / (problem.scale or 1)
        options = Options(method, max(tol, 2 * ROUND_OFF), torus)
        try:
            return make_plan(replace(problem, options=options, needs_one_torus=one_torus))
        except EmbeddingError:
            raise Rejected(f"a lattice of shape {self.shape} has no plan within tol={tol:.1g}") from None

    def _plan_with_torus(self) -> Plan:
        if not self.request.kernel.is_opaque:
            with contextlib.suppress(Rejected):
                return self._plan(one_torus=True)
        return self._plan(method="standard")

    def _plan_on(self, torus: Shape, like: Plan) -> Plan:
        if like.report.method == "tilted":
            return self._plan("tilted", torus)
        return self._plan("standard" if self.request.kernel.is_opaque else "auto", torus)

    def _patched(self, plan: Plan, spill: np.ndarray, threshold: float) -> BuiltJoint:
        request, tiles, torus = self.request, self.tiles, plan.report.torus
        if not (torus and (fine := _fine_torus(plan))):
            raise Rejected("the lattice's plan has no torus")
        request.problem.reserve(
            HOST, _TORUS_ARRAYS * 8 * math.prod(torus), f"the inverse of a torus of shape {torus}"
        )
        dual, precision = _dual(fine, least_eigenvalue=self.threshold / 4)
        errors = Errors.on(request.kernel, tiles, spill.tolist(), torus if request.kernel.is_opaque else None)
        local = LocalTorus.find(errors, precision.reshape(torus), self.threshold)
        del precision
        if len(tiles.cells) * errors.points > _UNCOMPRESSED_VALUES:
            errors = compressed(errors, threshold)
        layout = PatchLayout(tiles, errors.box, errors.interpolation, errors.stored)
        weights = self._patch_weights(errors, layout)
        stencils, stencil_weights = self._stencils()
        residual = Residual(errors, stencils.by_tile(stencil_weights), layout.by_tile(weights), torus, local)
        is_random = (tiles.cells != np.rint(tiles.cells)).any(axis=1) | self.is_remote
        built = self._built(plan, residual.pairs(request.progress), is_random)
        assert isinstance(built.joint, Interpolated)
        joint = replace(built.joint, errors=layout.patches(weights, self.origin, torus), dual=dual)
        detail = f"patches of {' x '.join(str(len(side)) for side in errors.box)} points"
        return built._replace(joint=joint, details=(*built.details, detail))

    def _patch_weights(self, errors: Errors, layout: PatchLayout) -> np.ndarray:
        tiles = self.tiles
        self.request.problem.reserve(
            HOST, 8 * layout.values, f"patches of {errors.points} points for the data"
        )
        weights = layout.new_weights()
        rows = layout.by_tile(weights)

        def fill(tile: int) -> None:
            rows[tile][:] = errors.cores(tiles.positions[tiles.members[tile]])

        tasks = threads.mapped(fill, range(len(rows)), workers_for(errors, 0))
        for _ in shown(tasks, len(rows), "patches", self.request.progress):
            pass
        return weights

    def _stencils(self) -> tuple[PatchLayout, np.ndarray]:
        tiles = self.tiles
        layout = PatchLayout(tiles, tiles.hull, [None] * len(self.shape), stored=None)
        self.request.problem.reserve(HOST, 2 * 8 * layout.values, "the data's stencils")
        weights, boxes = layout.new_weights(), tiles.stencil_boxes(tiles.positions)
        boxes[self.is_remote] = 0
        for rows, sites in zip(layout.by_tile(weights), tiles.members):
            rows[:] = boxes[sites]
        return layout, weights

    def _grid_within(self) -> tuple[tuple[range, ...], np.ndarray | None]:
        """`Interpolated.window` and `.grid_index`."""
        placement = self.request.placement
        if placement.is_sheared:
            return tuple(map(range, placement.shape)), placement.flat_index(self.shape, self.origin)
        sides = zip(self.origin, placement.box, placement.steps.diagonal().tolist())
        window = [range(-first, n - first, step) for first, n, step in sides]
        return tuple(side for side, n in zip(window, self.shape) if n > 1), None

    def _built(self, plan: Plan, pairs: Pairs | None, is_random: np.ndarray) -> BuiltJoint:
        """The joint, without patches. `is_random` marks the sites that have a residual."""
        request, root, shift = self.request, None, 0.0
        if pairs is not None:
            remote = request.cells[self.is_remote]
            for matrix in pairs:
                matrix[self.is_remote] = matrix[:, self.is_remote] = 0
                matrix[np.ix_(self.is_remote, self.is_remote)] = request.kernel.between(remote, remote)
            root, shift = residual_root(pairs.residual, is_random, _SHIFT_SHARE * request.budget)
        error = self.tiles.lebesgue**2 * plan.report.covariance_error + _PATCH_SHARE * request.budget + shift
        if error > request.budget:
            raise Rejected(f"its relative error would be {error / request.scale:.2g}")
        layout, weights = self._stencils()
        window, grid_index = self._grid_within()
        joint = Interpolated(
            shape=tuple(map(len, window)),
            operator=plan.components,
            window=window,
            grid_index=grid_index,
            stencils=layout.patches(weights, self.origin, self.shape),
            errors=None,
            dual=None,
            residual_root=root,
            with_errors=None if pairs is None else pairs.with_errors,
            lattice_shape=self.shape,
        )
        lattice, stencil = (" x ".join(map(str, shape)) for shape in (self.shape, self.tiles.orders))
        details = (*plan.report.details, f"a lattice of {lattice} points, and stencils of {stencil}")
        return BuiltJoint(joint, error, plan.report.method, plan.report.torus, details)


def _fine_torus(plan: Plan) -> Torus | None:
    return next((member for member in plan.components.members if isinstance(member, Torus)), None)


def _dual(torus: Torus, least_eigenvalue: float) -> tuple[Components, np.ndarray]:
    """The torus's field times the inverse of its covariance, and all eigenvalues of that inverse.

    Frequencies with less power are left out: the errors have no more there than twice that power.
    """
    shape: Shape = torus.torus
    eigenvalues = torus.amplitude**2 * (multiplicity(HOST, shape[-1], "float64") * math.prod(shape))
    inverse = np.divide(1, eigenvalues, out=np.zeros_like(eigenvalues), where=eigenvalues > least_eigenvalue)
    dual = Components(shape, (Torus(shape, torus.amplitude * inverse, shape, torus.folded),))
    return dual, Spectrum(HOST, inverse, shape, torus.folded).full()
