"""From a surveyed function to the torus, band and operator that serve all its models, with an error bound."""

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

#: Paddings are tried from 2 cells up, each this many times the last.
_PADDING_GROWTH = 1.15
#: The error bounds are for small errors, so a looser `tol` gets the plan of this one.
_LOOSEST_TOL = 1e-3
#: Along one axis, no correlation that a periodic family can hold integrates to more than this many lengths.
_LONGEST_INTEGRAL = 3


@dataclass(frozen=True)
class _Design:
    terms: tuple[TermPlan, ...]
    #: `None` if no model needs a torus.
    torus: Shape | None
    #: What the band must hold along each axis. It is empty if no model needs a band.
    needs: tuple[AxisWidths, ...]

    @property
    def frequencies(self) -> Shape:
        """About how many each axis of the band has."""
        return tuple(2 * need.count(need.first_step) + 1 for need in self.needs)

    @property
    def cost(self) -> float:
        """The cost of a field, in the units of `costs.py`."""
        cost = math.prod(self.torus) * (costs.NORMAL + costs.FFT_POINT) if self.torus else 0.0
        if self.needs:
            size = float(math.prod(self.frequencies))
            cost += size * (costs.NORMAL + 4 * costs.PASS)
            for need, count in zip(self.needs, self.frequencies):
                outputs = min(need.points, 2 * count)  # beyond that, nodes take the place of points
                cost += size * outputs * costs.MULTIPLY_ADD
                size *= outputs / count
        return cost


def _cheapest(envelopes: list[Envelope], grid: Grid, budget: Budget) -> _Design:
    """A wider padding takes wider Gaussians, and so leaves the band fewer frequencies."""
    if any(grid.periodic) and not all(grid.periodic):
        raise ValueError(
            "a Family takes a grid that is periodic on all axes or on none: make a Sampler for each model"
        )
    makers = [mixture_maker(envelope, grid, budget) for envelope in envelopes]
    if all(grid.periodic):
        whole = (TermPlan(envelope, maker and maker(math.inf)) for envelope, maker in zip(envelopes, makers))
        return _Design(tuple(whole), grid.shape, ())
    extents = [envelope.extents(grid.spacing) for envelope in envelopes]
    supports = [
        each * e.length.high for e, each in zip(envelopes, extents) if isinstance(e.kind, CompactProfile)
    ]
    proportions = [each / each.max() for each, maker in zip(extents, makers) if maker]

    def design(padding: float) -> _Design:
        torus = padded_torus(grid.shape, supports + [padding * each for each in proportions])
        cuts = [float((gaps(torus, grid.shape) / each).min()) / budget.reach for each in extents]
        terms = tuple(TermPlan(e, maker and maker(cut)) for e, maker, cut in zip(envelopes, makers, cuts))
        needs_torus = any(term.mixture is None or term.mixture.needs_torus for term in terms)
        return _Design(terms, torus if needs_torus else None, _needs(terms, grid, budget))

    padding, best = 2.0, design(2.0)
    while best.needs and math.prod(n + padding * min(map(min, proportions)) for n in grid.shape) < best.cost:
        padding *= _PADDING_GROWTH
        best = min(best, design(padding), key=lambda option: option.cost)
    return best


def _needs(terms: tuple[TermPlan, ...], grid: Grid, budget: Budget) -> tuple[AxisWidths, ...]:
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
    """`sqrt((extent * slope)² - 1)`, which for a ratio of lengths `R` peaks at `(R - 1 / R) / 2`."""
    ratios = envelope.ratios
    ratio = max(a.high / b.low for i, a in enumerate(ratios) for j, b in enumerate(ratios) if i != j)
    return min(abs(ratio - 1 / ratio) / 2, math.sqrt(max(products.max() ** 2 - 1, 0)))


def plan_family(
    survey: Trials, grid: Grid, tol: float, ops: ArrayOps, dtype: Precision
) -> tuple[Parametric, Report, float]:
    """The operator, on the device and with one trial's `rows`; the report; and the largest variance."""
    envelopes = list(survey.envelopes)
    try:
        budget = budget_for(envelopes, grid, min(tol, _LOOSEST_TOL) - ROUND_OFF)
        design = _cheapest(envelopes, grid, budget)
        _check_fits(design, ops, dtype)
        axes = [band_axis(need, grid.ndim, budget.share) for need in design.needs]
    except Rejected as reason:
        raise EmbeddingError(
            f"no exact plan was found for this family: {reason}. Raise tol={tol:g}"
        ) from None

    on_host = _operator(survey, grid, design, axes)
    torus, smooth, planes = map_arrays(
        lambda x: ops.asarray(x, dtype), (on_host.torus, on_host.band, on_host.planes)
    )
    on_device = map_arrays(lambda x: ops.asarray(x, working_dtype(ops, dtype)), on_host)
    on_device = replace(on_device, torus=torus, band=smooth, planes=planes)
    # Beside the sums of Gaussians, the torus's images and the white noise take a share each.
    error = (MIXTURE_SHARES + 2) * budget.share + sum(axis.error for axis in axes)
    relative_error, largest = budget.gain * error + ROUND_OFF, _largest_scale(survey, grid)
    details = [f"band of {' x '.join(str(2 * len(x.weights) - 1) for x in axes)} waves"] if axes else []
    report = Report(
        method="mixture",
        stationary=on_host.planes is None,
        torus=design.torus,
        covariance_error=relative_error * largest,
        details=(*details, f"relative error <= {relative_error:.2g}, for every model within the bounds"),
        memory=held_bytes(ops, on_device),
    )
    return on_device, report, largest


def held_bytes(ops: ArrayOps, operator: Operator) -> int:
    return sum(math.prod(x.shape) * ops.xp.finfo(x.dtype).bits // 8 for x in arrays(operator))


def error_scale(operator: Parametric) -> float:
    """The variance plus fractional variogram of its rows' models, to which the error bound is relative."""
    envelopes = tuple(term.envelope for term in operator.terms)
    return _largest_scale(Trials(envelopes, to_numpy(operator.rows).astype(float)), operator.grid)


def _check_fits(design: _Design, ops: ArrayOps, dtype: Precision) -> None:
    points = math.prod(design.torus or ()) + math.prod(design.frequencies)
    ops.memory.require(points * itemsize(dtype), "this family", "narrow its bounds, or use a smaller grid")
    if torus := design.torus:
        ops.transforms.check_size(torus)
        has_float64 = ops.traces or ops.widest_dtype() == "float64"
        if not has_float64 and any(term.needs_transform(torus) for term in design.terms):
            raise ValueError(
                "this family needs float64 for its amplitudes, which the device lacks: use another device"
            )


def _operator(survey: Trials, grid: Grid, design: _Design, axes: list[BandAxis]) -> Parametric:
    """The operator on the host, with the first trial's parameters and with placeholders for amplitudes."""
    torus, rows, band, planes = design.torus, survey.rows[:1], None, None
    even = all(envelope.is_aligned for envelope in survey.envelopes)
    if axes:
        maps = tuple(waves_at(x.nodes.positions, with_negatives(x.frequencies, 0, sign=-1)) for x in axes)
        counts = tuple(each.inputs for each in maps)
        waves = Level(Waves(counts, np.zeros(counts), even), maps)
        band = Smooth(grid.shape, (waves,), tuple(axis.nodes.to_grid() for axis in axes))
    if count := sum(envelope.kind == "fractional" for envelope in survey.envelopes):
        planes = with_scale(plane(grid.shape, np.eye(grid.ndim)), np.zeros((count * grid.ndim, 2**grid.ndim)))
    quadrature = tuple((axis.frequencies, axis.weights) for axis in axes)
    terms = [FamilyTerm.of(HOST, grid, plan, rows[:, k]) for k, plan in enumerate(design.terms)]
    levels = [level for term in terms for level in (term.parts.narrow, term.parts.wide) if level]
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
        terms=design.terms,
        max_gaussians=max((level.weights.shape[1] for level in levels), default=0),
    )


def _largest_scale(survey: Trials, grid: Grid) -> float:
    """Among the trials, the largest variance plus fractional variogram across the grid."""
    diagonals = (2 * np.indices((2,) * grid.ndim).reshape(grid.ndim, -1) - 1).T * np.subtract(grid.shape, 1)
    scales = np.zeros((len(survey.rows), 1))
    for k, envelope in enumerate(survey.envelopes):
        parameters = TermParameters.of(survey.rows[:, k], grid.ndim)
        if envelope.kind == "fractional":
            scaled = np.einsum("iaf,ca->fci", np.array(parameters.to_scaled(grid.spacing)), diagonals)
            longest = np.linalg.norm(scaled, axis=2).max(axis=1, keepdims=True)
            scales += parameters.weight * (longest / parameters.length) ** (2 * parameters.smoothness)
        elif all(grid.periodic) and envelope.kind != "nugget":  # a bound, with the periodic images
            sides = _LONGEST_INTEGRAL * parameters.length * envelope.extents(grid.spacing) / grid.shape
            scales += parameters.weight * (1 + sides).prod(axis=1, keepdims=True)
        else:
            scales += parameters.weight
    return float(scales.max())
