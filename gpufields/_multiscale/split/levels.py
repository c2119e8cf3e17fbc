"""Building the levels that a design describes, each with a bound on its error."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.ellipsoids import shortest_squared
from ..._embedding.matrices import anchored, pairwise, square_root
from ..._embedding.nodes import Nodes, lebesgue, magnification
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import spectrum
from ..._models.table import LogTable
from ..._models.terms import squared_distance
from ..._operators.axes import AxisMap, Hartley, Panels
from ..._operators.matrix import Matrix
from ..._operators.smooth import Level, Smooth, Waves
from ..._support.arrays import mesh, namespace
from ..._support.arrays.host import HOST
from .bands import Band, BandAxis, Top, top_frequency
from .groups import Group
from .scales import FAINT, ORDERS, Scales

#: A covariance as a function of the squared scaled distance.
Covariance = Callable[[np.ndarray], np.ndarray]
T = TypeVar("T", covariant=True)
#: The round-off of a fine level, relative to its own variance.
_OWN_ROUND_OFF = 1e-17
#: Where a built band is compared with its formula, as shares of the grid: both ends, and some in no pattern.
_CHECKED_LAGS = np.array([-1, -0.09, 0, 0.013, 0.31, 1])
#: On more values than this, tabulating a covariance is faster than evaluating it.
_TABLE_PAYS = 4000
_BYTES_A_FREQUENCY = 64


class BuiltLevel(NamedTuple, Generic[T]):
    part: T
    #: A bound on the error of its covariance.
    error: float


def fine(scales: Scales, cut: int, gap: float) -> BuiltLevel[Compact]:
    """ψ - L_a. It is followed down to its own round-off: a cruder end would roughen a smooth field."""
    level = min(FAINT * scales.allowed, _OWN_ROUND_OFF * scales.finer[cut]) or scales.allowed
    compact, error = _truncated(scales, scales.matrix, 0, cut, level, steps=[1.0] * len(scales.shape))
    return BuiltLevel(compact, error + scales.weight * scales.wrap_error(cut, gap))


def smooth(problem: Problem, scales: Scales, group: Group) -> BuiltLevel[Smooth]:
    built = [_band(problem, scales, band, group.nodes) for band in group.bands]
    if group.top:
        built.append(_top(scales, group.top, group.nodes))
    levels, errors = zip(*built)
    return BuiltLevel(
        Smooth(problem.shape, levels, tuple(axis.to_grid() for axis in group.nodes)), sum(errors)
    )


def _between(scales: Scales, low: float, high: float) -> Covariance:
    """L_low - L_high, for values of `a`."""
    return lambda u: scales.weight * scales.profile.band(u, low, high)


def _tabulated(covariance: Covariance, least: float, most: float) -> Covariance:
    """`covariance` at 0 and on `[least, most]`, fast and on any device."""
    least = float(least)
    table = LogTable(covariance, least, max(least, most))
    at_zero = covariance(np.zeros(1)).item()
    return lambda u: namespace(u).where(u < least / 2, at_zero, table(u))


def _truncated(
    scales: Scales, matrix: np.ndarray, low: float, cut: int, level: float, steps: Sequence[float]
) -> BuiltLevel[Compact]:
    """What lies between `a = low` and a cut, until it falls to `level`, at samples that many cells apart."""
    radius = scales.support(cut, level)
    profile = _tabulated(_between(scales, low, scales.cuts[cut]), shortest_squared(matrix * steps), radius**2)
    return BuiltLevel(Compact(matrix, radius, profile), scales.weight * scales.wrap_error(cut, radius))


class Series(NamedTuple):
    """A band as a Fourier series, whose power is the spectrum of its samples."""

    power: np.ndarray
    #: They are in radians a cell, along each axis.
    frequencies: list[np.ndarray]
    even: bool


def series(
    problem: Problem, scales: Scales, band: Band, matrix: np.ndarray, gap: float, spans: Sequence[float]
) -> BuiltLevel[Series]:
    """In the coordinates that `matrix` scales, for lags up to `spans`, whose images are `gap` away."""
    what = f"a coarse level of {band.frequencies} frequencies"
    problem.reserve(HOST, _BYTES_A_FREQUENCY * band.frequencies, what)
    samples = tuple(axis.points for axis in band.axes)
    steps = [axis.period / axis.points for axis in band.axes]
    compact, error = _truncated(
        scales, matrix, scales.cuts[band.low], band.high, FAINT * scales.allowed, steps
    )
    eigenvalues = spectrum(HOST, periodic_sum([compact]), samples, steps)
    error += float(eigenvalues.negative_sum()) / math.prod(samples)

    cycles = [np.arange(-(points // 2), points // 2 + 1) for points in samples]
    if eigenvalues.folded:
        power = np.maximum(eigenvalues.values, 0)[np.ix_(*map(abs, cycles))]
    else:
        power = np.maximum(eigenvalues.full(), 0)[np.ix_(*cycles)]
    power /= math.prod(samples)
    for axis, points in enumerate(samples):
        if points % 2 == 0:
            np.moveaxis(power, axis, 0)[[0, -1]] /= 2  # the Nyquist term appears twice
    frequencies = [2 * np.pi * k / axis.period for k, axis in zip(cycles, band.axes)]
    built = Series(power, frequencies, compact.even)

    error += scales.weight * _series_error(scales, band, frequencies, np.linalg.norm(matrix, axis=0), gap)
    if scales.periodicity:  # the formula has no images
        return BuiltLevel(built, error)
    return BuiltLevel(built, max(error, _measured_error(scales, band, built, matrix, spans)))


def _band(problem: Problem, scales: Scales, band: Band, nodes: tuple[Nodes, ...]) -> BuiltLevel[Level]:
    gap = scales.gap([axis.period for axis in band.axes])
    spans = np.subtract(scales.shape, 1).tolist()
    (power, frequencies, even), error = series(problem, scales, band, scales.matrix, gap, spans)
    error += _interpolation_error(power, frequencies, nodes)
    maps = tuple(map(_series_at_nodes, band.axes, frequencies, nodes))
    return BuiltLevel(Level(Waves(power.shape, np.sqrt(power), even), maps), error)


def _series_at_nodes(series: BandAxis, frequencies: np.ndarray, nodes: Nodes) -> AxisMap:
    if series.by_fft:
        return Hartley(series.points // 2, int(series.period), nodes.size)
    phase = np.outer(nodes.positions, frequencies)
    return Panels.single(np.cos(phase) + np.sin(phase))


def _series_error(
    scales: Scales, band: Band, frequencies: list[np.ndarray], slopes: np.ndarray, gap: float
) -> float:
    """The error from the band's periodic images, and from the frequencies that its series lacks."""
    beyond_series = sum(
        scales.spectral_error(band.low, band.high, gap, w[-1] / slope)
        for axis, w, slope in zip(band.axes, frequencies, slopes)
        if not axis.on_grid and axis.points > 1
    )
    return scales.wrap_error(band.high, gap) + beyond_series


def _measured_error(
    scales: Scales, band: Band, built: Series, matrix: np.ndarray, spans: Sequence[float]
) -> float:
    """The built covariance against the band's formula, at lags from the shortest to the longest."""
    lags = [np.unique(np.round(span * _CHECKED_LAGS)) for span in spans]
    values = built.power
    for h, w in zip(lags, built.frequencies):
        phase = np.outer(w, h)
        cosines, sines = (np.tensordot(values, wave(phase), (0, 0)) for wave in (np.cos, np.sin))
        values = cosines + 1j * sines
    formula = _between(scales, scales.cuts[band.low], scales.cuts[band.high])
    u = squared_distance(matrix.tolist(), mesh(lags)).ravel()
    return float(abs(values.ravel() - formula(u)).max())


def amplification(nodes: Sequence[Nodes]) -> float:
    """One axis's interpolation error counts for both points of a pair, magnified by every other map."""
    orders = [axis.order for axis in nodes if axis.order]
    return float(2 * magnification(max(orders), len(orders))) if orders else 0.0


def wave_error(frequency: np.ndarray, axis: Nodes) -> np.ndarray:
    """A bound on the error of interpolating exp(i w x): Lagrange's remainder, or else Lebesgue's constant."""
    root_of_factorial = math.exp(math.lgamma(axis.order + 1) / axis.order)
    base = abs(frequency) * (axis.width - 1) / 4 / root_of_factorial
    remainder = 2 * np.minimum(base, 2) ** axis.order  # capped, so that it cannot overflow
    return np.minimum(remainder, 1 + lebesgue(axis.order))


def _interpolation_error(power: np.ndarray, frequencies: list[np.ndarray], nodes: Sequence[Nodes]) -> float:
    error = 0.0
    for k, (w, axis) in enumerate(zip(frequencies, nodes)):
        if axis.order:
            power_along_axis = np.moveaxis(power, k, 0).reshape(len(w), -1).sum(axis=1)
            error += float(power_along_axis @ wave_error(w, axis))
    return amplification(nodes) * error


def _top(scales: Scales, top: Top, nodes: tuple[Nodes, ...]) -> BuiltLevel[Level]:
    own = [Nodes(axis.span, 1, order) for axis, order in zip(nodes, top.orders)]
    log_moments = dict(zip(ORDERS, scales.log_moments(top.cut)))
    remainder = sum(
        math.exp(log_moments[axis.order] + axis.order * math.log(slope * (axis.size - 1) / 2))
        for axis, slope, wraps in zip(own, scales.slopes, scales.periodic)
        if axis.order and not wraps
    )
    covariance: Covariance = partial(_on_many, _between(scales, scales.cuts[top.cut], math.inf))
    matrix = scales.matrix
    if periodicity := scales.periodicity:
        _, summed = periodicity.low_pass(scales.term, scales.cuts[top.cut])
        covariance, matrix = lambda u: scales.weight * summed(u), periodicity.across
        remainder += periodicity.ndim * scales.spectral_error(
            top.cut, -1, math.inf, top_frequency(periodicity)
        )
    level, error = dense_level(covariance, matrix, own, nodes, scales.profile.stationary)
    return BuiltLevel(level, error + scales.weight * amplification(own) * remainder)


def _on_many(covariance: Covariance, u: np.ndarray) -> np.ndarray:
    if u.size <= _TABLE_PAYS:
        return covariance(u.ravel()).reshape(u.shape)
    # Since nodes are symmetric, many lags are equal but for round-off: those count as 0.
    least = max(u[u > 0].min(initial=1.0), 1e-20 * u.max())
    return _tabulated(covariance, least, u.max())(u)


def dense_level(
    covariance: Covariance, matrix: np.ndarray, own: Sequence[Nodes], nodes: Sequence[Nodes], stationary: bool
) -> BuiltLevel[Level]:
    """A dense factor on `own` nodes, interpolated to `nodes`, with the error of the factorisation."""
    axes = [axis.positions for axis in own]
    at_nodes = pairwise(lambda cells: covariance(squared_distance(matrix.tolist(), cells)), axes)
    if not stationary:
        at_nodes = anchored(at_nodes)
    root, _ = square_root(at_nodes)
    residual = abs(np.linalg.eigvalsh(root @ root - at_nodes)).max()
    # Each axis's interpolation weights have a sum of squares below 2.
    error = float(residual * 2 ** sum(axis.order > 0 for axis in own))
    maps = tuple(Panels.single(a.weights(b.positions)) if a.order else None for a, b in zip(own, nodes))
    return BuiltLevel(Level(Matrix(tuple(map(len, axes)), root), maps), error)
