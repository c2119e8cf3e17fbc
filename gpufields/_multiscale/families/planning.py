"""The plan of a `Family`: one torus and one set of frequencies that serve all its models within `tol`.

Each term is a sum of Gaussians. Those that decay within the padding of the torus are drawn on it. The wider
ones are drawn on the *band*, a sum of low-frequency waves. The padding is chosen to minimise the cost of both
together. The input is an `Envelope` per term, which bounds its parameters over the family.
The `Budget` divides `tol` into equal *shares*, one for each source of error.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..._domains.grid import Grid
from ..._embedding import costs
from ..._embedding.compact import gaps, padded_torus
from ..._embedding.nodes import waves_at
from ..._embedding.options import ROUND_OFF
from ..._embedding.papers.intrinsic import plane
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.compact import CompactProfile
from ..._operators.operator import Operator
from ..._operators.smooth import Level, Smooth, Waves
from ..._operators.torus import Torus
from ..._support.arrays import Precision, Shape, itemsize
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import arrays, map_arrays
from ..gaussians.budget import MIXTURE_SHARES, Budget, budget_for, mixture_maker
from ..gaussians.parameters import Envelope, TermParameters
from .frequencies import AxisWidths, BandAxis, band_axis
from .function import BoundedFunction
from .parametric import Parametric, with_scale, working_dtype
from .rows import survey
from .terms import FamilyTerm, Frequencies, TermPlan

#: The ratio between successive paddings that are tried, starting from 2 cells.
_PADDING_GROWTH = 1.15
#: The error bounds assume small errors, so any larger `tol` is reduced to this one.
_MAX_TOL = 1e-3
#: A bound on the integral of a correlation along a line, in lengths, for the models of a periodic family.
_MAX_INTEGRAL_IN_LENGTHS = 3


@dataclass(frozen=True)
class _Layout:
    """The sizes of the torus and the band for one choice of padding."""

    terms: tuple[TermPlan, ...]
    #: `None` if no model needs a torus.
    torus: Shape | None
    #: The widths that the band must represent along each axis; empty if no model needs a band.
    band_widths: tuple[AxisWidths, ...]

    @property
    def frequencies(self) -> Shape:
        """An estimate of the band's number of frequencies, per axis."""
        return tuple(2 * axis.count(axis.first_step) + 1 for axis in self.band_widths)

    @property
    def cost(self) -> float:
        """The cost of a field, in the units of `costs.py`."""
        cost = math.prod(self.torus) * (costs.NORMAL_NS + costs.FFT_POINT_NS) if self.torus else 0.0
        if self.band_widths:
            size = float(math.prod(self.frequencies))
            cost += size * (costs.NORMAL_NS + 4 * costs.PASS_NS)
            for axis, count in zip(self.band_widths, self.frequencies):
                outputs = min(axis.points, 2 * count)  # a longer axis is interpolated from nodes
                cost += size * outputs * costs.MULTIPLY_ADD_NS
                size *= outputs / count
        return cost


def _cheapest_layout(envelopes: list[Envelope], grid: Grid, budget: Budget) -> _Layout:
    """The layout with the lowest cost per field.

    More padding lets the torus take wider Gaussians, which leaves fewer frequencies to the band. The search
    stops when the torus alone would cost more than the best layout so far.
    """
    if any(grid.periodic) and not all(grid.periodic):
        raise ValueError(
            f"a Family takes a grid that is periodic on all axes or on none, got periodic={grid.periodic}: "
            "make a Sampler for each model"
        )
    makers = [mixture_maker(envelope, grid, budget) for envelope in envelopes]
    if all(grid.periodic):
        whole = (TermPlan(envelope, maker and maker(math.inf)) for envelope, maker in zip(envelopes, makers))
        return _Layout(tuple(whole), grid.shape, ())
    compact = [each for each in envelopes if isinstance(each.kind, CompactProfile)]
    supports = [each.extents * each.length.high for each in compact]
    proportions = [each.extents / each.extents.max() for each, maker in zip(envelopes, makers) if maker]

    def layout(padding: float) -> _Layout:
        torus = padded_torus(grid.shape, supports + [padding * each for each in proportions])
        cuts = [float((gaps(torus, grid.shape) / each.extents).min()) / budget.reach for each in envelopes]
        terms = tuple(TermPlan(e, maker and maker(cut)) for e, maker, cut in zip(envelopes, makers, cuts))
        needs_torus = any(term.mixture is None or term.mixture.needs_torus for term in terms)
        return _Layout(terms, torus if needs_torus else None, _band_widths(terms, grid, budget))

    padding, best, least_share = 2.0, layout(2.0), min(map(min, proportions), default=1)
    while best.band_widths and math.prod(n + padding * least_share for n in grid.shape) < best.cost:
        padding *= _PADDING_GROWTH
        best = min(best, layout(padding), key=lambda option: option.cost)
    return best


def _band_widths(terms: tuple[TermPlan, ...], grid: Grid, budget: Budget) -> tuple[AxisWidths, ...]:
    """Per axis, the range of widths in cells of all the terms' wide Gaussians; empty if there are none."""
    narrowest, widest, skews = [], [], []
    for term in terms:
        if term.mixture and (widths := term.mixture.wide_widths):
            narrowest.append(widths.low / term.envelope.slopes)
            widest.append(widths.high * term.envelope.extents)
            skews.append(0.0 if term.envelope.is_aligned else _skew(term.envelope))
    if not widest:
        return ()
    per_axis = zip(grid.shape, np.min(narrowest, axis=0).tolist(), np.max(widest, axis=0).tolist())
    return tuple(AxisWidths(n, low, high, max(skews), budget.reach) for n, low, high in per_axis)


def _skew(envelope: Envelope) -> float:
    """Bound the skew, which measures how far a rotated ellipsoid is sheared against the grid's axes.

    The skew is `sqrt(product² - 1)`, where an axis's product is the ellipsoid's extent along it over its
    intercept on it. Over all rotations it is at most `(R - 1 / R) / 2`, for a largest ratio `R` of lengths.
    """
    ratios, products = envelope.ratios, envelope.extents * envelope.slopes
    ratio = max(a.high / b.low for i, a in enumerate(ratios) for j, b in enumerate(ratios) if i != j)
    return min(abs(ratio - 1 / ratio) / 2, math.sqrt(max(products.max() ** 2 - 1, 0)))


def plan_family(function: BoundedFunction, problem: Problem) -> tuple[Parametric, Report, float]:
    """The operator on the device, the report, and the scale of its error: see `_largest_scale`.

    The operator holds the first trial's parameters, which each draw replaces.
    """
    (envelopes, rows), grid, tol = survey(function), problem.grid, problem.options.tol
    try:
        budget = budget_for(envelopes, grid, min(tol, _MAX_TOL) - ROUND_OFF)
        layout = _cheapest_layout(envelopes, grid, budget)
        _check_fits(layout, problem.ops, problem.dtype)
        axes = [band_axis(axis, grid.ndim, budget.share) for axis in layout.band_widths]
    except Rejected as reason:
        raise EmbeddingError(
            f"no exact plan was found for this family: {reason}. Raise tol={tol:g}"
        ) from None

    operator = _operator(problem, rows[:1], layout, axes)
    # One share is for the torus's periodic images, and one for treating the narrowest Gaussians as white
    # noise.
    error = (MIXTURE_SHARES + 2) * budget.share + sum(axis.error for axis in axes)
    relative_error, largest = budget.gain * error + ROUND_OFF, _largest_scale(envelopes, rows, grid)
    details = [f"band of {' x '.join(str(len(x.weights)) for x in axes)} waves"] if axes else []
    report = Report(
        method="mixture",
        stationary=operator.planes is None,
        torus=layout.torus,
        covariance_error=relative_error * largest,
        details=(*details, f"relative error <= {relative_error:.2g}, for every model within the bounds"),
        memory=held_bytes(problem.ops, operator),
    )
    return operator, report, largest


def held_bytes(ops: ArrayOps, operator: Operator) -> int:
    return sum(math.prod(x.shape) * ops.xp.finfo(x.dtype).bits // 8 for x in arrays(operator))


def _check_fits(layout: _Layout, ops: ArrayOps, dtype: Precision) -> None:
    """Raise if the device lacks the memory, the FFT size or the precision that the layout needs."""
    points = math.prod(layout.torus or ()) + math.prod(layout.frequencies)
    ops.memory.require(points * itemsize(dtype), "this family", "narrow its bounds, or use a smaller grid")
    if torus := layout.torus:
        ops.transforms.check_size(torus)
        has_float64 = ops.traces or ops.widest_dtype() == "float64"
        if not has_float64 and any(term.needs_transform(torus) for term in layout.terms):
            raise ValueError(
                "this family needs float64 for its amplitudes, which the device lacks: use another device"
            )


def _operator(problem: Problem, rows: np.ndarray, layout: _Layout, axes: list[BandAxis]) -> Parametric:
    """The operator on the device, with the parameters `rows` and with placeholders for amplitudes."""
    ops, shape, working = problem.ops, problem.grid.shape, working_dtype(problem.ops, problem.dtype)
    even, band, planes = all(term.envelope.is_aligned for term in layout.terms), None, None
    torus = Torus(shape, np.empty(0), layout.torus, folded=even) if layout.torus else None
    if axes:
        maps = tuple(waves_at(axis.nodes.positions, axis.frequencies) for axis in axes)
        counts = tuple(each.inputs for each in maps)
        waves = Level(Waves(counts, np.zeros(counts), even), maps)
        band = Smooth(shape, (waves,), tuple(axis.nodes.to_grid() for axis in axes))
    if count := sum(term.envelope.kind == "fractional" for term in layout.terms):
        unit = plane(shape, np.eye(len(shape)))
        planes = with_scale(unit, np.tile(unit.levels[0].scale.values, (count, 1)))
    used = [axis.frequencies >= (0 if even else -math.inf) for axis in axes]
    quadrature = tuple((axis.frequencies[kept], axis.weights[kept]) for axis, kept in zip(axes, used))
    frequencies = Frequencies(layout.torus, even, quadrature)
    terms = [FamilyTerm(HOST, plan, frequencies, rows[:, k]) for k, plan in enumerate(layout.terms)]
    plans = tuple(term.with_shared_tables() for term in terms)
    groups = [group for term in terms for group in (term.parts.narrow, term.parts.wide) if group]
    n_gaussians = max((group.weights.shape[1] for group in groups), default=0)
    placeholders = map_arrays(lambda x: ops.asarray(x, problem.dtype), (torus, band, planes))
    tables = map_arrays(lambda x: ops.asarray(x, working), (plans, frequencies, rows))
    return Parametric(shape, *placeholders, *tables, n_gaussians)


def _largest_scale(envelopes: list[Envelope], rows: np.ndarray, grid: Grid) -> float:
    """The maximum, over the `rows`, of the variance plus the fractional terms' largest variograms."""
    diagonals = np.array(list(itertools.product(*((n - 1, 1 - n) for n in grid.shape))))
    scales = np.zeros((len(rows), 1))
    for k, envelope in enumerate(envelopes):
        parameters = TermParameters.of(rows[:, k], grid.ndim)
        if envelope.kind == "fractional":
            scaled = diagonals @ parameters.scaling(np.array(grid.spacing))
            longest = np.linalg.norm(scaled, axis=2).max(axis=1, keepdims=True)
            scales += parameters.weight * (longest / parameters.length) ** (2 * parameters.smoothness)
        elif all(grid.periodic) and envelope.kind != "nugget":  # a bound that includes the images
            sides = _MAX_INTEGRAL_IN_LENGTHS * parameters.length * envelope.extents / grid.shape
            scales += parameters.weight * (1 + sides).prod(axis=1, keepdims=True)
        else:
            scales += parameters.weight
    return float(scales.max())
