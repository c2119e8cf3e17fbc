"""Computing the levels of the split, each with a bound on its covariance error.

A correlation ψ(u) of the squared scaled distance `u` has a *low-pass* L_a at each *cut* `a`, which keeps its
Gaussians wider than about `sqrt(a) / 8` (see `scales`). The levels add up to ψ:

    fine level   ψ - L_a     short range, drawn by circulant embedding
    band         L_a - L_b   band-limited, drawn as a Fourier series
    top level    L_b         nearly a polynomial, drawn from a dense factor at Chebyshev nodes

Integer cuts are indices into `Scales.cuts`. The *layers* of a thin grid are its slices across the short axes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._embedding import layers
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.ellipsoids import shortest_squared
from ..._embedding.matrices import anchored, pairwise, square_root
from ..._embedding.nodes import Nodes, amplification, wave_error, waves_at
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import spectrum
from ..._models.table import LogTable
from ..._models.terms import squared_distance
from ..._operators.axes import Hartley, Panels
from ..._operators.matrix import Matrix
from ..._operators.smooth import LayeredWaves, Level, Smooth, Waves
from ..._support.arrays import mesh, namespace
from ..._support.arrays.host import HOST
from ..pieces import Piece
from .bands import Band, CoarseLevels, Group, Top, top_frequency
from .scales import NEGLIGIBLE_RATIO, NODE_COUNTS, Scales

#: A covariance as a function of the squared scaled distance.
Covariance = Callable[[np.ndarray], np.ndarray]
#: The round-off of a fine level, relative to its own variance.
_FINE_ROUND_OFF = 1e-17
#: The lags at which a band is compared with its formula, as fractions of the grid: both ends, and irregular
#: ones.
_CHECKED_LAGS = np.array([-1, -0.09, 0, 0.013, 0.31, 1])
#: The most values at which a covariance is evaluated directly. Interpolating a table is faster for more.
_MAX_UNTABULATED_VALUES = 4000
#: The peak memory of setting up a band, per frequency.
_BYTES_PER_FREQUENCY = 64
#: The white noise that keeps a band's matrices across layers definite, as a fraction of the allowed error.
_JITTER_SHARE = 1 / 10
#: The least such noise, as a fraction of the band's variance. It must exceed the round-off of the spectra.
_MIN_JITTER = 1e-13


def fine(ladder: CoarseLevels, gap: float) -> tuple[list[Compact], float]:
    """One term's fine level, in a list that is empty if the level is negligible, and a bound on its error.

    `gap` is the scaled distance from the grid to its periodic images. The error includes the variance of any
    dropped fine or top level. The level is truncated only at its own round-off, since an earlier truncation
    would roughen a smooth field.
    """
    scales, cut = ladder.scales, ladder.start
    dropped_top = 0.0 if ladder.top or ladder.end is None else scales.weight * scales.coarser[ladder.end]
    if cut <= scales.last_without_fine:
        return [], scales.weight * scales.finer[cut] + dropped_top
    threshold = min(NEGLIGIBLE_RATIO * scales.allowed, _FINE_ROUND_OFF * scales.finer[cut]) or scales.allowed
    compact, error = _truncated(scales, scales.matrix, 0, cut, threshold, steps=[1.0] * len(scales.shape))
    return [compact], error + scales.weight * scales.wrap_error(cut, gap) + dropped_top


def smooth(problem: Problem, scales: Scales, group: Group) -> Piece:
    """Build a group's bands and top level, add them at its nodes, and interpolate the sum to the grid."""
    built = [_band(problem, scales, band, group.nodes) for band in group.bands]
    if group.top:
        built.append(_top(scales, group.top, group.nodes))
    return summed_at_nodes(group.nodes, built)


def summed_at_nodes(nodes: Sequence[Nodes], built: Sequence[tuple[Level, float]]) -> Piece:
    """The sum of levels that give values at the same `nodes`, interpolated to the grid.

    `built` pairs each level with its error.
    """
    levels, errors = zip(*built)
    details = []
    for level in levels:
        sides, is_band = " x ".join(map(str, level.coefficients.shape)), isinstance(level.coefficients, Waves)
        details.append(f"coarse level: {sides} frequencies" if is_band else f"top level: {sides} nodes")
    shape = tuple(axis.size for axis in nodes)
    return Piece(Smooth(shape, levels, tuple(axis.to_grid() for axis in nodes)), sum(errors), (*details,))


def _band_covariance(scales: Scales, low: float, high: float) -> Covariance:
    """The covariance L_low - L_high, times the term's weight.

    `low` and `high` are values of `a`, not indices.
    """
    return lambda u: scales.weight * scales.profile.band(u, low, high)


def _tabulated(covariance: Covariance, u_min: float, u_max: float) -> Covariance:
    """A table of `covariance` that is valid at 0 and on `[u_min, u_max]`.

    It is fast, and works on any device.
    """
    u_min = float(u_min)
    table = LogTable(covariance, u_min, max(u_min, u_max))
    at_zero = covariance(np.zeros(1)).item()
    return lambda u: namespace(u).where(u < u_min / 2, at_zero, table(u))


def _truncated(
    scales: Scales, matrix: np.ndarray, low: float, cut: int, threshold: float, steps: Sequence[float]
) -> tuple[Compact, float]:
    """The level from `a = low` to the index `cut`, truncated where it falls to `threshold`, and its error.

    The result will be sampled at lags that are multiples of `steps` cells.
    """
    radius = scales.support(cut, threshold)
    profile = _tabulated(
        _band_covariance(scales, low, scales.cuts[cut]), shortest_squared(matrix * steps), radius**2
    )
    return Compact(matrix, radius, profile), scales.weight * scales.wrap_error(cut, radius)


class Series(NamedTuple):
    """A band as a Fourier series with independent random coefficients."""

    #: The variance of each coefficient, with one axis per entry of `frequencies`.
    power: np.ndarray
    #: The frequencies along each axis, in radians per cell, from the most negative to the most positive.
    frequencies: list[np.ndarray]
    #: Whether the power is even in each coordinate.
    even: bool


def series(
    problem: Problem, scales: Scales, band: Band, matrix: np.ndarray, gap: float, spans: Sequence[float]
) -> tuple[Series, float]:
    """A band's Fourier series, from the FFT of its sampled covariance, and its error at lags up to `spans`.

    `matrix` maps a lag to scaled coordinates, and `gap` is the scaled distance from those lags to their
    periodic images.
    """
    what = f"a coarse level of {band.frequencies} frequencies"
    problem.reserve(HOST, _BYTES_PER_FREQUENCY * band.frequencies, what)
    samples = tuple(axis.points for axis in band.axes)
    steps = [axis.period / axis.points for axis in band.axes]
    threshold = NEGLIGIBLE_RATIO * scales.allowed
    compact, error = _truncated(scales, matrix, scales.cuts[band.low], band.high, threshold, steps)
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

    beyond_series = sum(
        scales.spectral_error(band.low, band.high, gap, w[-1] / slope)
        for axis, w, slope in zip(band.axes, frequencies, np.linalg.norm(matrix, axis=0))
        if not axis.on_grid and axis.points > 1
    )
    error += scales.weight * (scales.wrap_error(band.high, gap) + beyond_series)
    if scales.periodicity:  # the formula omits the model's periodic images, so it cannot be compared
        return built, error
    return built, max(error, _measured_error(scales, band, built, matrix, spans))


def _band(problem: Problem, scales: Scales, band: Band, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    """One band as a level with values at `nodes`, and its error, including interpolation to the grid."""
    gap = scales.gap([axis.period for axis in band.axes])
    spans = np.subtract(scales.shape, 1).tolist()
    # In a thin grid this is the series of one layer, whose errors also bound those between layers.
    n_short = scales.layered_ndim
    in_layer = replace(band, axes=band.axes[n_short:])
    built, error = series(problem, scales, in_layer, scales.matrix[:, n_short:], gap, spans[n_short:])
    power, frequencies, even = built
    if n_short:
        waves, white = _layered_waves(problem, scales, band)
        power, error = power + white / power.size, error + white
    for k, (w, axis) in enumerate(zip(frequencies, nodes[n_short:])):
        if axis.order:
            power_along_axis = np.moveaxis(power, k, 0).reshape(len(w), -1).sum(axis=1)
            error += amplification(nodes) * float(power_along_axis @ wave_error(w, axis))
    maps = tuple(
        Hartley(own.points // 2, int(own.period), axis.size) if own.by_fft else waves_at(axis.positions, w)
        for own, w, axis in zip(in_layer.axes, frequencies, nodes[n_short:])
    )
    return Level(
        waves if n_short else Waves(power.shape, np.sqrt(power), even), (None,) * n_short + maps
    ), error


def _layered_waves(problem: Problem, scales: Scales, band: Band) -> tuple[LayeredWaves, float]:
    """A band's Fourier coefficients in all layers of a thin grid, and the error of their Cholesky factors."""
    samples, n_short = tuple(axis.points for axis in band.axes), scales.layered_ndim
    steps = [axis.period / axis.points for axis in band.axes]
    low, threshold = scales.cuts[band.low], NEGLIGIBLE_RATIO * scales.allowed
    compact, _ = _truncated(scales, scales.matrix, low, band.high, threshold, steps)
    spectra, variance = layers.cross_spectra(problem, periodic_sum([compact]), samples, steps)
    sides, samples = samples[:n_short], samples[n_short:]
    white = max(_JITTER_SHARE * scales.allowed * scales.weight, _MIN_JITTER * variance)
    error = layers.add_white_noise(spectra, sides, variance, white)
    factors = layers.factors(problem, spectra, sides, np.array(math.prod(samples)))
    cycles = [np.arange(-(points // 2), points // 2 + 1) for points in samples]
    every_layer = [np.arange(problem.layers)] * 2
    if compact.even:
        factors = factors[np.ix_(*every_layer, *map(abs, cycles))]
    else:  # the factor at k is needed with its layers reversed, which is also the factor at -k
        factors = factors[np.ix_(*every_layer, *cycles[:-1], np.arange(samples[-1] // 2 + 1))]
        negative = np.flip(factors[..., 1:], tuple(range(2, factors.ndim)))
        factors = np.concatenate([negative, factors[:, ::-1]], axis=-1)
    for axis, points in enumerate(samples, 2):
        if points % 2 == 0:
            np.moveaxis(factors, axis, 0)[[0, -1]] *= math.sqrt(1 / 2)  # the Nyquist term appears twice
    return LayeredWaves((*sides, *factors.shape[2:]), factors, compact.even), error


def _measured_error(
    scales: Scales, band: Band, built: Series, matrix: np.ndarray, spans: Sequence[float]
) -> float:
    """The largest difference between the series' covariance and the band's formula, at `_CHECKED_LAGS`."""
    lags = [np.unique(np.round(span * _CHECKED_LAGS)) for span in spans]
    values = built.power
    for h, w in zip(lags, built.frequencies):
        phase = np.outer(w, h)
        cosines, sines = (np.tensordot(values, wave(phase), (0, 0)) for wave in (np.cos, np.sin))
        values = cosines + 1j * sines
    formula = _band_covariance(scales, scales.cuts[band.low], scales.cuts[band.high])
    u = squared_distance(matrix.tolist(), mesh(lags)).ravel()
    return float(abs(values.ravel() - formula(u)).max())


def _top(scales: Scales, top: Top, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    """The top level with values at `nodes`, and its error, including that of polynomial interpolation."""
    own = [Nodes(axis.span, 1, order) for axis, order in zip(nodes, top.orders)]
    log_moments = dict(zip(NODE_COUNTS, scales.log_moments(top.cut)))
    remainder = sum(
        math.exp(log_moments[axis.order] + axis.order * math.log(slope * (axis.size - 1) / 2))
        for axis, slope, wraps in zip(own, scales.slopes, scales.periodic)
        if axis.order and not wraps
    )
    covariance: Covariance = partial(_evaluate_many, _band_covariance(scales, scales.cuts[top.cut], math.inf))
    matrix = scales.matrix
    if periodicity := scales.periodicity:
        _, summed = periodicity.low_pass(scales.term, scales.cuts[top.cut])
        covariance, matrix = lambda u: scales.weight * summed(u), periodicity.across
        remainder += periodicity.ndim * scales.spectral_error(
            top.cut, -1, math.inf, top_frequency(periodicity)
        )
    level, error = dense_level(covariance, matrix, own, nodes, scales.profile.stationary)
    return level, error + scales.weight * amplification(own) * remainder


def _evaluate_many(covariance: Covariance, u: np.ndarray) -> np.ndarray:
    """`covariance(u)` for an array of any shape, through a table if the array is large."""
    if u.size <= _MAX_UNTABULATED_VALUES:
        return covariance(u.ravel()).reshape(u.shape)
    # Symmetric nodes give lags that differ from 0 only by round-off. The table treats those as 0.
    u_min = max(u[u > 0].min(initial=1.0), 1e-20 * u.max())
    return _tabulated(covariance, u_min, u.max())(u)


def dense_level(
    covariance: Covariance,
    matrix: np.ndarray,
    factor_nodes: Sequence[Nodes],
    nodes: Sequence[Nodes],
    stationary: bool,
) -> tuple[Level, float]:
    """A level drawn from a dense square root at `factor_nodes`, and interpolated to `nodes`.

    The error returned is that of the factorisation alone. If not `stationary`, `covariance` is minus a
    variogram, and the level is 0 at its first node.
    """
    axes = [axis.positions for axis in factor_nodes]
    at_nodes = pairwise(lambda cells: covariance(squared_distance(matrix.tolist(), cells)), axes)
    if not stationary:
        at_nodes = anchored(at_nodes)
    root, _ = square_root(at_nodes)
    residual = abs(np.linalg.eigvalsh(root @ root - at_nodes)).max()
    # Each axis's interpolation weights have a sum of squares below 2.
    error = float(residual * 2 ** sum(axis.order > 0 for axis in factor_nodes))
    maps = tuple(
        Panels.single(a.weights(b.positions)) if a.order else None for a, b in zip(factor_nodes, nodes)
    )
    return Level(Matrix(tuple(map(len, axes)), root), maps), error
