"""From a surveyed function to the operator that serves all its models, with a bound on the error."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.nodes import waves_at
from ..._embedding.options import ROUND_OFF
from ..._embedding.papers.intrinsic import plane
from ..._embedding.plan import Rejected
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._operators.operator import Operator
from ..._operators.smooth import Level, Smooth, Waves
from ..._operators.torus import Torus
from ..._support.arrays import Precision, Shape, itemsize, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import arrays, map_arrays
from ..gaussians.budget import QUADRATURE_SHARES, Budget, budget_for
from ..gaussians.sums import Gaussians
from ..gaussians.term_parameters import Numbers
from .design import FamilyDesign, cheapest
from .frequencies import Need, Quadrature, cheapest_nodes, quadrature
from .function import Trials
from .parametric import Parametric, with_scale, working_dtype
from .terms import FamilyTerm, Tables, needs_transform

#: The error bounds are for small errors, so a looser `tol` gets the plan of this one.
_LOOSEST_TOL = 1e-3
#: Along one axis, no correlation that a periodic family can hold integrates to more than this many lengths.
_LONGEST_INTEGRAL = 3


class _BandLevel(NamedTuple):
    smooth: Smooth
    rules: list[Quadrature]
    error: float


def plan_family(
    survey: Trials, grid: Grid, tol: float, ops: ArrayOps, dtype: Precision
) -> tuple[Parametric, Report, float]:
    """The operator, on the device and with one trial's `rows`; the report; and the largest variance."""
    envelopes = list(survey.envelopes)
    even = all(envelope.is_aligned for envelope in envelopes)
    try:
        budget = budget_for(envelopes, grid, min(tol, _LOOSEST_TOL) - ROUND_OFF)
        design = cheapest(envelopes, grid, budget)
        _check_fits(design, ops, dtype)
        band = _band(design.needs, budget, even) if design.needs else None
    except Rejected as reason:
        raise EmbeddingError(
            f"no exact plan was found for this family: {reason}. Raise tol={tol:g}"
        ) from None

    on_host = _operator(survey, grid, design, band, even)
    torus, smooth, planes = map_arrays(
        lambda x: ops.asarray(x, dtype), (on_host.torus, on_host.band, on_host.planes)
    )
    on_device = map_arrays(lambda x: ops.asarray(x, working_dtype(ops, dtype)), on_host)
    on_device = replace(on_device, torus=torus, band=smooth, planes=planes)
    relative_error = budget.gain * (budget.before_band + (band.error if band else 0.0)) + ROUND_OFF
    details = [f"relative error <= {relative_error:.2g}, for every model within the bounds"]
    if band:
        details.insert(
            0, f"band of {' x '.join(str(2 * len(rule.weights) - 1) for rule in band.rules)} waves"
        )
    largest = _largest_scale(survey, grid)
    report = Report(
        method="mixture",
        stationary=on_host.planes is None,
        torus=design.torus,
        covariance_error=relative_error * largest,
        details=tuple(details),
        points=grid.size,
        memory=held_bytes(ops, on_device),
        backend=ops.name,
        dtype=dtype,
    )
    return on_device, report, largest


def held_bytes(ops: ArrayOps, operator: Operator) -> int:
    return sum(math.prod(x.shape) * ops.xp.finfo(x.dtype).bits // 8 for x in arrays(operator))


def error_scale(operator: Parametric) -> float:
    """The variance plus fractional variogram of its rows' models, to which the error bound is relative."""
    envelopes = tuple(term.envelope for term in operator.terms)
    return _largest_scale(Trials(envelopes, to_numpy(operator.rows).astype(float)), operator.grid)


def _check_fits(design: FamilyDesign, ops: ArrayOps, dtype: Precision) -> None:
    points = math.prod(design.torus or ()) + math.prod(design.frequencies)
    ops.memory.require(points * itemsize(dtype), "this family", "narrow its bounds, or use a smaller grid")
    if torus := design.torus:
        ops.transforms.check_size(torus)
        has_float64 = ops.traces or ops.widest_dtype() == "float64"
        if not has_float64 and any(needs_transform(term, torus) for term in design.terms):
            raise ValueError(
                "this family needs float64 for its amplitudes, which the device lacks: use another device"
            )


def _band(needs: tuple[Need, ...], budget: Budget, even: bool) -> _BandLevel:
    rules, waves, to_grid, error = [], [], [], 0.0
    for need in needs:
        rule = quadrature(need, QUADRATURE_SHARES * budget.share)
        nodes, node_error = cheapest_nodes(need, rule, len(needs), budget.share)
        rules.append(rule)
        waves.append(waves_at(nodes.positions, rule.both_signs[0]))
        to_grid.append(nodes.to_grid())
        error += rule.error + node_error
    placeholder = np.zeros([axis.inputs for axis in waves])
    level = Level(Waves(placeholder.shape, placeholder, even), tuple(waves))
    return _BandLevel(Smooth(tuple(need.points for need in needs), (level,), tuple(to_grid)), rules, error)


def _planes(shape: Shape, count: int) -> Smooth:
    """The sum of `count` random planes, with a placeholder for their factor."""
    one = plane(shape, np.eye(len(shape)))
    placeholder = np.zeros((count * len(shape), 2 ** len(shape)))
    return with_scale(one, placeholder)


def _operator(
    survey: Trials, grid: Grid, design: FamilyDesign, band: _BandLevel | None, even: bool
) -> Parametric:
    torus, rows = design.torus, survey.rows[:1]
    fractional_terms = sum(envelope.kind == "fractional" for envelope in survey.envelopes)
    frequencies = tuple(rule.frequencies for rule in band.rules) if band else ()
    weights = tuple(rule.weights for rule in band.rules) if band else ()

    terms = [FamilyTerm.of(HOST, grid, plan, rows[:, k]) for k, plan in enumerate(design.terms)]
    torus_tables: list[Tables] = []
    band_tables: list[Tables] = []
    for term in terms:
        by_tables = torus and not needs_transform(term.plan, torus) and _stay_put(term, term.parts.narrow)
        torus_tables.append(term.torus_tables(torus) if torus and by_tables else ())
        band_tables.append(term.band_tables(frequencies, weights) if _stay_put(term, term.parts.wide) else ())
    levels = [level for term in terms for level in (term.parts.narrow, term.parts.wide) if level]
    return Parametric(
        shape=grid.shape,
        torus=Torus(grid.shape, np.empty(0), torus, folded=even) if torus else None,
        band=band.smooth if band else None,
        planes=_planes(grid.shape, fractional_terms) if fractional_terms else None,
        rows=rows,
        frequencies=frequencies,
        weights=weights,
        torus_tables=tuple(torus_tables),
        band_tables=tuple(band_tables),
        grid=grid,
        terms=design.terms,
        most_gaussians=max((level.weights.shape[1] for level in levels), default=0),
    )


def _stay_put(term: FamilyTerm, gaussians: Gaussians | None) -> bool:
    """Whether they have the same tables for all models."""
    envelope = term.plan.envelope
    return bool(gaussians and gaussians.widths.ndim == 1 and envelope.is_aligned and envelope.fixed_ratios)


def _largest_scale(survey: Trials, grid: Grid) -> float:
    """Among the trials, the largest variance plus fractional variogram across the grid."""
    diagonals = (2 * np.indices((2,) * grid.ndim).reshape(grid.ndim, -1) - 1).T * np.subtract(grid.shape, 1)
    scales = np.zeros((len(survey.rows), 1))
    for k, envelope in enumerate(survey.envelopes):
        numbers = Numbers.of(survey.rows[:, k], grid.ndim)
        if envelope.kind == "fractional":
            scaled = np.einsum("iaf,ca->fci", np.array(numbers.to_scaled(grid.spacing)), diagonals)
            longest = np.linalg.norm(scaled, axis=2).max(axis=1, keepdims=True)
            scales += numbers.weight * (longest / numbers.length) ** (2 * numbers.smoothness)
        elif all(grid.periodic) and envelope.kind != "nugget":  # a bound, with the periodic images
            sides = _LONGEST_INTEGRAL * numbers.length * envelope.extents(grid.spacing) / grid.shape
            scales += numbers.weight * (1 + sides).prod(axis=1, keepdims=True)
        else:
            scales += numbers.weight
    return float(scales.max())
