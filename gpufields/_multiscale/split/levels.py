"""Building the levels that a design describes, each with a bound on its error."""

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
_OWN_ROUND_OFF = 1e-17
#: Where a built band is compared with its formula, as shares of the grid: both ends, and some in no pattern.
_CHECKED_LAGS = np.array([-1, -0.09, 0, 0.013, 0.31, 1])
#: On more values than this, tabulating a covariance is faster than evaluating it.
_TABLE_PAYS = 4000
_BYTES_PER_FREQUENCY = 64
#: The white noise that makes a band's matrices across layers definite, as a share of the allowed error.
_WHITE_SHARE = 1 / 10
#: That noise must exceed the round-off of the band's spectra, so it is at least this share of their variance.
_MIN_WHITE = 1e-13


def fine(ladder: CoarseLevels, gap: float) -> tuple[list[Compact], float]:
    """The fine level ψ - L_a unless it is dropped; and its error, with the variance of the dropped levels.

    The level is followed down to its own round-off, since a cruder end would roughen a smooth field.
    """
    scales, cut = ladder.scales, ladder.start
    of_top = 0.0 if ladder.top or ladder.end is None else scales.weight * scales.coarser[ladder.end]
    if cut <= scales.last_without_fine:
        return [], scales.weight * scales.finer[cut] + of_top
    level = min(NEGLIGIBLE_RATIO * scales.allowed, _OWN_ROUND_OFF * scales.finer[cut]) or scales.allowed
    compact, error = _truncated(scales, scales.matrix, 0, cut, level, steps=[1.0] * len(scales.shape))
    return [compact], error + scales.weight * scales.wrap_error(cut, gap) + of_top


def smooth(problem: Problem, scales: Scales, group: Group) -> Piece:
    """The sum of a group's levels, interpolated to the grid."""
    built = [_band(problem, scales, band, group.nodes) for band in group.bands]
    if group.top:
        built.append(_top(scales, group.top, group.nodes))
    return summed_at_nodes(group.nodes, built)


def summed_at_nodes(nodes: Sequence[Nodes], built: Sequence[tuple[Level, float]]) -> Piece:
    """The piece made of some levels with their errors, which all give values at the same nodes."""
    levels, errors = zip(*built)
    details = []
    for level in levels:
        sides, is_band = " x ".join(map(str, level.coefficients.shape)), isinstance(level.coefficients, Waves)
        details.append(f"coarse level: {sides} frequencies" if is_band else f"top level: {sides} nodes")
    shape = tuple(axis.size for axis in nodes)
    return Piece(Smooth(shape, levels, tuple(axis.to_grid() for axis in nodes)), sum(errors), (*details,))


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
) -> tuple[Compact, float]:
    """What lies between `a = low` and a cut, until it falls to `level`, at samples that many cells apart."""
    radius = scales.support(cut, level)
    profile = _tabulated(_between(scales, low, scales.cuts[cut]), shortest_squared(matrix * steps), radius**2)
    return Compact(matrix, radius, profile), scales.weight * scales.wrap_error(cut, radius)


class Series(NamedTuple):
    """A band as a Fourier series, whose power is the spectrum of its samples."""

    power: np.ndarray
    #: The frequencies along each axis, in radians per cell.
    frequencies: list[np.ndarray]
    even: bool


def series(
    problem: Problem, scales: Scales, band: Band, matrix: np.ndarray, gap: float, spans: Sequence[float]
) -> tuple[Series, float]:
    """A band in the coordinates that `matrix` scales, and its error at lags up to `spans`.

    `gap` is the scaled distance from those lags to their periodic images.
    """
    what = f"a coarse level of {band.frequencies} frequencies"
    problem.reserve(HOST, _BYTES_PER_FREQUENCY * band.frequencies, what)
    samples = tuple(axis.points for axis in band.axes)
    steps = [axis.period / axis.points for axis in band.axes]
    level = NEGLIGIBLE_RATIO * scales.allowed
    compact, error = _truncated(scales, matrix, scales.cuts[band.low], band.high, level, steps)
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
    if scales.periodicity:  # the formula has no images
        return built, error
    return built, max(error, _measured_error(scales, band, built, matrix, spans))


def _band(problem: Problem, scales: Scales, band: Band, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    gap = scales.gap([axis.period for axis in band.axes])
    spans = np.subtract(scales.shape, 1).tolist()
    # In a thin grid this is the series of one layer, whose errors also bound those between layers.
    short = scales.layered_ndim
    in_layer = replace(band, axes=band.axes[short:])
    built, error = series(problem, scales, in_layer, scales.matrix[:, short:], gap, spans[short:])
    power, frequencies, even = built
    if short:
        waves, white = _layered_waves(problem, scales, band)
        power, error = power + white / power.size, error + white
    for k, (w, axis) in enumerate(zip(frequencies, nodes[short:])):
        if axis.order:
            power_along_axis = np.moveaxis(power, k, 0).reshape(len(w), -1).sum(axis=1)
            error += amplification(nodes) * float(power_along_axis @ wave_error(w, axis))
    maps = tuple(
        Hartley(own.points // 2, int(own.period), axis.size) if own.by_fft else waves_at(axis.positions, w)
        for own, w, axis in zip(in_layer.axes, frequencies, nodes[short:])
    )
    return Level(waves if short else Waves(power.shape, np.sqrt(power), even), (None,) * short + maps), error


def _layered_waves(problem: Problem, scales: Scales, band: Band) -> tuple[LayeredWaves, float]:
    """A band's coefficients in all layers of a thin grid, and the error of their dense factors."""
    samples, short = tuple(axis.points for axis in band.axes), scales.layered_ndim
    steps = [axis.period / axis.points for axis in band.axes]
    low, level = scales.cuts[band.low], NEGLIGIBLE_RATIO * scales.allowed
    compact, _ = _truncated(scales, scales.matrix, low, band.high, level, steps)
    spectra, variance = layers.cross_spectra(problem, periodic_sum([compact]), samples, steps)
    sides, samples = samples[:short], samples[short:]
    white = max(_WHITE_SHARE * scales.allowed * scales.weight, _MIN_WHITE * variance)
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


def _top(scales: Scales, top: Top, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    own = [Nodes(axis.span, 1, order) for axis, order in zip(nodes, top.orders)]
    log_moments = dict(zip(NODE_COUNTS, scales.log_moments(top.cut)))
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
    return level, error + scales.weight * amplification(own) * remainder


def _on_many(covariance: Covariance, u: np.ndarray) -> np.ndarray:
    if u.size <= _TABLE_PAYS:
        return covariance(u.ravel()).reshape(u.shape)
    # Since nodes are symmetric, many lags are equal but for round-off: those count as 0.
    least = max(u[u > 0].min(initial=1.0), 1e-20 * u.max())
    return _tabulated(covariance, least, u.max())(u)


def dense_level(
    covariance: Covariance, matrix: np.ndarray, own: Sequence[Nodes], nodes: Sequence[Nodes], stationary: bool
) -> tuple[Level, float]:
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
    return Level(Matrix(tuple(map(len, axes)), root), maps), error
