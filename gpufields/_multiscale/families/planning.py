"""The plan of a `Family`: one torus and one set of frequencies that serve all its models within `tol`.

Each term is a sum of Gaussians. Those that decay within the padding of the torus are drawn on it. The wider
ones are drawn on the *band*, a sum of low-frequency waves. The padding is chosen to minimise the cost of both
together. The input is an `Envelope` per term, which bounds its parameters over the family.
The `Budget` divides `tol` into equal *shares*, one for each source of error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._domains.grid import Grid
from ..._embedding import costs
from ..._embedding.compact import gaps, padded_torus
from ..._embedding.nodes import waves_at
from ..._embedding.options import ROUND_OFF
from ..._embedding.papers.intrinsic import plane
from ..._embedding.plan import Rejected
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.compact import CompactProfile
from ..._operators.operator import Operator
from ..._operators.smooth import Level, Smooth, Waves
from ..._operators.torus import Torus
from ..._support.arrays import Precision, Shape, itemsize, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import arrays, map_arrays
from ..gaussians.budget import MIXTURE_SHARES, Budget, budget_for, mixture_maker
from ..gaussians.parameters import Envelope, TermParameters
from .frequencies import AxisWidths, BandAxis, band_axis
from .function import Trials
from .parametric import Parametric, with_scale, working_dtype
from .powers import with_negatives
from .terms import FamilyTerm, TermPlan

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
    extents = [envelope.extents(grid.spacing) for envelope in envelopes]
    supports = [
        each * e.length.high for e, each in zip(envelopes, extents) if isinstance(e.kind, CompactProfile)
    ]
    proportions = [each / each.max() for each, maker in zip(extents, makers) if maker]

    def layout(padding: float) -> _Layout:
        torus = padded_torus(grid.shape, supports + [padding * each for each in proportions])
        cuts = [float((gaps(torus, grid.shape) / each).min()) / budget.reach for each in extents]
        terms = tuple(TermPlan(e, maker and maker(cut)) for e, maker, cut in zip(envelopes, makers, cuts))
        needs_torus = any(term.mixture is None or term.mixture.needs_torus for term in terms)
        return _Layout(terms, torus if needs_torus else None, _band_widths(terms, grid, budget))

    padding, best = 2.0, layout(2.0)
    while (
        best.band_widths
        and math.prod(n + padding * min(map(min, proportions)) for n in grid.shape) < best.cost
    ):
        padding *= _PADDING_GROWTH
        best = min(best, layout(padding), key=lambda option: option.cost)
    return best


def _band_widths(terms: tuple[TermPlan, ...], grid: Grid, budget: Budget) -> tuple[AxisWidths, ...]:
    """Per axis, the range of widths in cells of all the terms' wide Gaussians; empty if there are none."""
    narrowest, widest, skews = [], [], []
    for envelope, mixture in terms:
        if mixture and (widths := mixture.wide_widths):
            extents, slopes = envelope.extents(grid.spacing), envelope.slopes(grid.spacing)
            narrowest.append(widths.low / slopes)
            widest.append(widths.high * extents)
            skews.append(0.0 if envelope.is_aligned else _skew(envelope, extents * slopes))
    if not widest:
        return ()
    per_axis = zip(grid.shape, np.min(narrowest, axis=0).tolist(), np.max(widest, axis=0).tolist())
    return tuple(AxisWidths(n, low, high, max(skews), budget.reach) for n, low, high in per_axis)


def _skew(envelope: Envelope, products: np.ndarray) -> float:
    """Bound the skew, which measures how far a rotated ellipsoid is sheared against the grid's axes.

    The skew is `sqrt(product² - 1)`, where an axis's product is the ellipsoid's extent along it over its
    intercept on it. Over all rotations it is at most `(R - 1 / R) / 2`, for a largest ratio `R` of lengths.
    """
    ratios = envelope.ratios
    ratio = max(a.high / b.low for i, a in enumerate(ratios) for j, b in enumerate(ratios) if i != j)
    return min(abs(ratio - 1 / ratio) / 2, math.sqrt(max(products.max() ** 2 - 1, 0)))


def plan_family(
    survey: Trials, grid: Grid, tol: float, ops: ArrayOps, dtype: Precision
) -> tuple[Parametric, Report, float]:
    """The operator on the device, the report, and the scale of its error: see `_largest_scale`.

    The operator holds the first trial's parameters, which each draw replaces.
    """
    envelopes = list(survey.envelopes)
    try:
        budget = budget_for(envelopes, grid, min(tol, _MAX_TOL) - ROUND_OFF)
        layout = _cheapest_layout(envelopes, grid, budget)
        _check_fits(layout, ops, dtype)
        axes = [band_axis(axis, grid.ndim, budget.share) for axis in layout.band_widths]
    except Rejected as reason:
        raise EmbeddingError(
            f"no exact plan was found for this family: {reason}. Raise tol={tol:g}"
        ) from None

    on_host = _operator(survey, grid, layout, axes)
    torus, smooth, planes = map_arrays(
        lambda x: ops.asarray(x, dtype), (on_host.torus, on_host.band, on_host.planes)
    )
    on_device = map_arrays(lambda x: ops.asarray(x, working_dtype(ops, dtype)), on_host)
    on_device = replace(on_device, torus=torus, band=smooth, planes=planes)
    # One share is for the torus's periodic images, and one for treating the narrowest Gaussians as white
    # noise.
    error = (MIXTURE_SHARES + 2) * budget.share + sum(axis.error for axis in axes)
    relative_error, largest = budget.gain * error + ROUND_OFF, _largest_scale(survey, grid)
    details = [f"band of {' x '.join(str(2 * len(x.weights) - 1) for x in axes)} waves"] if axes else []
    report = Report(
        method="mixture",
        stationary=on_host.planes is None,
        torus=layout.torus,
        covariance_error=relative_error * largest,
        details=(*details, f"relative error <= {relative_error:.2g}, for every model within the bounds"),
        memory=held_bytes(ops, on_device),
    )
    return on_device, report, largest


def held_bytes(ops: ArrayOps, operator: Operator) -> int:
    return sum(math.prod(x.shape) * ops.xp.finfo(x.dtype).bits // 8 for x in arrays(operator))


def error_scale(operator: Parametric) -> float:
    """The quantity to which the error bound is relative, for the operator's models: see `_largest_scale`."""
    envelopes = tuple(term.envelope for term in operator.terms)
    return _largest_scale(Trials(envelopes, to_numpy(operator.rows).astype(float)), operator.grid)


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


def _operator(survey: Trials, grid: Grid, layout: _Layout, axes: list[BandAxis]) -> Parametric:
    """The operator on the host, with the first trial's parameters and with placeholders for amplitudes."""
    torus, rows, band, planes = layout.torus, survey.rows[:1], None, None
    even = all(envelope.is_aligned for envelope in survey.envelopes)
    if axes:
        maps = tuple(waves_at(x.nodes.positions, with_negatives(x.frequencies, 0, sign=-1)) for x in axes)
        counts = tuple(each.inputs for each in maps)
        waves = Level(Waves(counts, np.zeros(counts), even), maps)
        band = Smooth(grid.shape, (waves,), tuple(axis.nodes.to_grid() for axis in axes))
    if count := sum(envelope.kind == "fractional" for envelope in survey.envelopes):
        planes = with_scale(plane(grid.shape, np.eye(grid.ndim)), np.zeros((count * grid.ndim, 2**grid.ndim)))
    quadrature = tuple((axis.frequencies, axis.weights) for axis in axes)
    terms = [FamilyTerm.of(HOST, grid, plan, rows[:, k]) for k, plan in enumerate(layout.terms)]
    groups = [group for term in terms for group in (term.parts.narrow, term.parts.wide) if group]
    torus_tables, band_tables = zip(*(term.fixed_tables(torus, quadrature) for term in terms))
    return Parametric(
        shape=grid.shape,
        torus=Torus(grid.shape, np.empty(0), torus, folded=even) if torus else None,
        band=band,
        planes=planes,
        rows=rows,
        quadrature=quadrature,
        torus_tables=torus_tables,
        band_tables=band_tables,
        grid=grid,
        terms=layout.terms,
        max_gaussians=max((group.weights.shape[1] for group in groups), default=0),
    )


def _largest_scale(survey: Trials, grid: Grid) -> float:
    """The maximum, over the trials, of the variance plus the fractional terms' largest variograms."""
    diagonals = (2 * np.indices((2,) * grid.ndim).reshape(grid.ndim, -1) - 1).T * np.subtract(grid.shape, 1)
    scales = np.zeros((len(survey.rows), 1))
    for k, envelope in enumerate(survey.envelopes):
        parameters = TermParameters.of(survey.rows[:, k], grid.ndim)
        if envelope.kind == "fractional":
            scaled = np.einsum("iaf,ca->fci", np.array(parameters.to_scaled(grid.spacing)), diagonals)
            longest = np.linalg.norm(scaled, axis=2).max(axis=1, keepdims=True)
            scales += parameters.weight * (longest / parameters.length) ** (2 * parameters.smoothness)
        elif all(grid.periodic) and envelope.kind != "nugget":  # a bound that includes the images
            sides = _MAX_INTEGRAL_IN_LENGTHS * parameters.length * envelope.extents(grid.spacing) / grid.shape
            scales += parameters.weight * (1 + sides).prod(axis=1, keepdims=True)
        else:
            scales += parameters.weight
    return float(scales.max())
