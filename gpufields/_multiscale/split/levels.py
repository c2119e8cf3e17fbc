"""Computing the levels of the split, each with a bound on its covariance error.

A correlation ψ(u) of the squared scaled distance `u` has a *low-pass* L_a at each *cut* `a`, which keeps its
Gaussians wider than about `sqrt(a) / 8` (see `scales`). The levels add up to ψ:

    fine level   ψ - L_a     short range, drawn by circulant embedding
    band         L_a - L_b   band-limited, drawn as a Fourier series
    top level    L_b         nearly a polynomial, drawn from a dense factor at Chebyshev nodes

Integer cuts are indices into `Scales.cuts`. The *layers* of a thin grid are its slices across the short axes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._embedding import layers
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.ellipsoids import is_axis_aligned, shortest_squared
from ..._embedding.images import Periodicity
from ..._embedding.matrices import anchored, pairwise, square_root
from ..._embedding.nodes import Nodes, amplification, wave_error, waves_at
from ..._embedding.torus_spectrum import LagFunction, spectrum
from ..._models.table import LogTable
from ..._models.terms import squared_distance
from ..._operators.axes import Hartley, Panels
from ..._operators.components import Components
from ..._operators.matrix import Matrix
from ..._operators.smooth import LayeredWaves, Level, Smooth, Waves
from ..._support.arrays import Shape, mesh, namespace
from ..._support.arrays.host import HOST
from ..pieces import CostedPiece, Piece
from .scales import NEGLIGIBLE_RATIO, NODE_COUNTS, Scales

#: A covariance as a function of the squared scaled distance.
Covariance = Callable[[np.ndarray], np.ndarray]
#: The round-off of a fine level, relative to its own variance.
_FINE_ROUND_OFF = 1e-17
#: The lags at which a band is compared with its formula, as fractions of the grid: both ends, and irregular
#: ones.
_CHECKED_LAGS = np.array([-1, -0.09, 0, 0.013, 0.31, 1])
#: The peak memory of setting up a band, per frequency.
_BYTES_PER_FREQUENCY = 64
#: The white noise that keeps a band's matrices across layers definite, as a fraction of the allowed error.
_JITTER_SHARE = 1 / 10
#: The least such noise, as a fraction of the band's variance. It must exceed the round-off of the spectra.
_MIN_JITTER = 1e-13


class FineLevel(NamedTuple):
    """The part of one term that is finer than `cut`."""

    scales: Scales
    cut: int
    #: The scaled distance from the grid to its nearest periodic image on the torus.
    gap: float

    @property
    def is_negligible(self) -> bool:
        return self.cut <= self.scales.last_without_fine

    def build(self) -> tuple[Compact | None, float]:
        """The level's covariance, or `None` if it is negligible, and a bound on its error.

        The level is truncated only at its own round-off, since an earlier truncation would roughen a smooth
        field.
        """
        scales, cut, gap = self
        if self.is_negligible:
            return None, scales.weight * scales.finer[cut]
        threshold = min(NEGLIGIBLE_RATIO * scales.allowed, _FINE_ROUND_OFF * scales.finer[cut])
        compact, error = _truncated(scales, scales.matrix, 0, cut, threshold or scales.allowed, steps=1.0)
        return compact, error + scales.weight * scales.wrap_error(cut, gap)


class BandAxis(NamedTuple):
    """One axis of a band's Fourier series, which has `points` samples in a `period` of cells.

    Its frequencies are `2 π k / period` for `|k| <= points // 2`. It is summed by FFT or else by a matrix.
    """

    period: float
    points: int
    by_fft: bool = False

    @property
    def frequencies(self) -> int:
        """The number of frequencies."""
        return self.points // 2 * 2 + 1

    @property
    def on_grid(self) -> bool:
        """Whether the samples are one cell apart, so that the series has all the grid's frequencies."""
        return self.points == self.period


class Band(NamedTuple):
    """The part of a covariance between the cuts `low` and `high`, and the sizes of its Fourier series."""

    low: int
    high: int
    axes: tuple[BandAxis, ...]

    @property
    def frequencies(self) -> int:
        return math.prod(axis.frequencies for axis in self.axes)


class Top(NamedTuple):
    """The top level: the part of a covariance that is coarser than `cut`."""

    cut: int
    #: The number of Chebyshev nodes per axis, or 0 to use the grid points. A periodic axis has one node,
    #: since the level is constant along it.
    orders: tuple[int, ...]


def top_frequency(periodicity: Periodicity) -> float:
    """The highest scaled frequency allowed in a top level on a periodic grid: just below the fundamental."""
    return 0.9 * 2 * math.pi / periodicity.diameter


def dropped_top(scales: Scales) -> CostedPiece:
    """An empty piece in place of a negligible top level, with that level's variance as its error."""
    return CostedPiece(
        0, functools.partial(Piece, Components(scales.shape), scales.weight * scales.coarser[scales.last])
    )


def smooth(scales: Scales, bands: Sequence[Band], top: Top | None, nodes: tuple[Nodes, ...]) -> Piece:
    """Build the bands and any top level, add them at `nodes`, and interpolate the sum to the grid."""
    built = [_band(scales, band, nodes) for band in bands]
    return summed_at_nodes(nodes, [*built, _top(scales, top, nodes)] if top else built)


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
    scales: Scales, matrix: np.ndarray, low: float, cut: int, threshold: float, steps: float | list[float]
) -> tuple[Compact, float]:
    """The level from `a = low` to the index `cut`, truncated where it falls to `threshold`, and its error.

    The result will be sampled at lags that are multiples of `steps` cells.
    """
    radius = scales.support(cut, threshold)
    profile = _tabulated(
        _band_covariance(scales, low, scales.cuts[cut]), shortest_squared(matrix * steps), radius**2
    )
    return Compact(matrix, radius, profile), scales.weight * scales.wrap_error(cut, radius)


def series(
    scales: Scales, band: Band, matrix: np.ndarray, gap: float, spans: Sequence[float]
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """A band as a Fourier series with independent coefficients, from the FFT of its sampled covariance.

    Returns the coefficients' variances, the frequencies per axis in radians per cell, and the error at lags
    up to `spans`. `matrix` maps a lag to scaled coordinates, and `gap` is the scaled distance from those lags
    to their periodic images.
    """
    what = f"a coarse level of {band.frequencies} frequencies"
    scales.problem.reserve(HOST, _BYTES_PER_FREQUENCY * band.frequencies, what)
    row, samples, steps, error = _sampled(scales, band, matrix)
    eigenvalues, (cycles, shares) = spectrum(HOST, row, samples, steps), _both_signs(samples)
    error += float(eigenvalues.negative_sum()) / math.prod(samples)
    power = eigenvalues.values[np.ix_(*map(abs, cycles))] if row.even else eigenvalues.full()[np.ix_(*cycles)]
    power = np.maximum(power, 0, out=power) * shares
    frequencies = [2 * np.pi * k / axis.period for k, axis in zip(cycles, band.axes)]

    beyond_series = sum(
        scales.spectral_error(band.low, band.high, gap, w[-1] / slope)
        for axis, w, slope in zip(band.axes, frequencies, np.linalg.norm(matrix, axis=0))
        if not axis.on_grid and axis.points > 1
    )
    error += scales.weight * (scales.wrap_error(band.high, gap) + beyond_series)
    if not scales.periodicity:  # the formula omits the model's periodic images, so it could not be compared
        lags = [np.unique(np.round(span * _CHECKED_LAGS)) for span in spans]
        formula = _band_covariance(scales, scales.cuts[band.low], scales.cuts[band.high])
        expected = formula(squared_distance(matrix.tolist(), mesh(lags)).ravel())
        error = max(error, float(abs(_series_covariance(power, frequencies, lags).ravel() - expected).max()))
    return power, frequencies, error


def _sampled(scales: Scales, band: Band, matrix: np.ndarray) -> tuple[LagFunction, Shape, list[float], float]:
    """A band's covariance, its samples per period, their spacing in cells, and its truncation error."""
    samples, steps = tuple(x.points for x in band.axes), [x.period / x.points for x in band.axes]
    threshold = NEGLIGIBLE_RATIO * scales.allowed
    compact, error = _truncated(scales, matrix, scales.cuts[band.low], band.high, threshold, steps)
    return periodic_sum([compact]), samples, steps, error


def _both_signs(samples: Shape) -> tuple[list[np.ndarray], np.ndarray]:
    """The wavenumbers `|k| <= samples // 2` per axis, and the factor from an eigenvalue to a term's variance.

    The factor is 1 over the number of samples, and half that for a Nyquist term, which appears twice.
    """
    cycles = [np.arange(-(points // 2), points // 2 + 1) for points in samples]
    shares = [np.where(2 * abs(k) == points, 0.5, 1) / points for k, points in zip(cycles, samples)]
    return cycles, functools.reduce(np.multiply.outer, shares)


def _series_covariance(
    power: np.ndarray, frequencies: list[np.ndarray], lags: list[np.ndarray]
) -> np.ndarray:
    """The covariance `Σ_w power(w) exp(i w · h)` on the grid of `lags`, summed one axis at a time."""
    for h, w in zip(lags, frequencies):
        cosines, sines = (np.tensordot(power, wave(np.outer(w, h)), (0, 0)) for wave in (np.cos, np.sin))
        power = cosines + 1j * sines
    return power


def _band(scales: Scales, band: Band, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    """One band as a level with values at `nodes`, and its error, including interpolation to the grid."""
    gap, n_short = scales.gap([axis.period for axis in band.axes]), len(scales.problem.layered_axes)
    # In a thin grid this is the series of one layer, whose errors also bound those between layers.
    in_layer, spans = band._replace(axes=band.axes[n_short:]), [n - 1 for n in scales.shape[n_short:]]
    power, frequencies, error = series(scales, in_layer, scales.matrix[:, n_short:], gap, spans)
    waves = Waves(power.shape, np.sqrt(power), is_axis_aligned(scales.matrix))
    if n_short:
        waves, white = _layered_waves(scales, band, n_short)
        power, error = power + white / power.size, error + white
    for k, (w, axis) in enumerate(zip(frequencies, nodes[n_short:])):
        if axis.order:
            power_along_axis = np.moveaxis(power, k, 0).reshape(len(w), -1).sum(axis=1)
            error += amplification(nodes) * float(power_along_axis @ wave_error(w, axis))
    maps = tuple(
        Hartley(own.points // 2, int(own.period), axis.size) if own.by_fft else waves_at(axis.positions, w)
        for own, w, axis in zip(in_layer.axes, frequencies, nodes[n_short:])
    )
    return Level(waves, (None,) * n_short + maps), error


def _layered_waves(scales: Scales, band: Band, n_short: int) -> tuple[LayeredWaves, float]:
    """A band's Fourier coefficients in all layers of a thin grid, and the error of their Cholesky factors."""
    row, samples, steps, _ = _sampled(scales, band, scales.matrix)
    spectra, variance = layers.cross_spectra(scales.problem, row, samples, steps)
    sides, (cycles, shares) = samples[:n_short], _both_signs(samples[n_short:])
    white = max(_JITTER_SHARE * scales.allowed * scales.weight, _MIN_JITTER * variance)
    factors, error = layers.factors(scales.problem, spectra, sides, np.ones(1), variance, white)
    every_layer = [np.arange(len(factors))] * 2
    if row.even:
        factors = factors[np.ix_(*every_layer, *map(abs, cycles))]
    else:  # the factor at k is needed with its layers reversed, which is also the factor at -k
        factors = factors[np.ix_(*every_layer, *cycles[:-1], np.arange(samples[-1] // 2 + 1))]
        negative = np.flip(factors[..., 1:], tuple(range(2, factors.ndim)))
        factors = np.concatenate([negative, factors[:, ::-1]], axis=-1)
    factors *= np.sqrt(shares)
    return LayeredWaves((*sides, *shares.shape), factors, row.even), error


def _top(scales: Scales, top: Top, nodes: tuple[Nodes, ...]) -> tuple[Level, float]:
    """The top level with values at `nodes`, and its error, including that of polynomial interpolation."""
    own = [Nodes(axis.span, 1, order) for axis, order in zip(nodes, top.orders)]
    log_moments = dict(zip(NODE_COUNTS, scales.log_moments(top.cut)))
    remainder = sum(
        math.exp(log_moments[axis.order] + axis.order * math.log(slope * (axis.size - 1) / 2))
        for axis, slope, wraps in zip(own, scales.slopes, scales.periodic)
        if axis.order and not wraps
    )
    low_pass = _band_covariance(scales, scales.cuts[top.cut], math.inf)
    covariance: Covariance = functools.partial(_through_table, low_pass)
    matrix = scales.matrix
    if periodicity := scales.periodicity:
        _, summed = periodicity.low_pass(scales.term, scales.cuts[top.cut])
        covariance, matrix = lambda u: scales.weight * summed(u), periodicity.across
        remainder += periodicity.ndim * scales.spectral_error(
            top.cut, -1, math.inf, top_frequency(periodicity)
        )
    level, error = dense_level(covariance, matrix, own, nodes, scales.profile.stationary)
    return level, error + scales.weight * amplification(own) * remainder


def _through_table(covariance: Covariance, u: np.ndarray) -> np.ndarray:
    """`covariance(u)` for a large array of any shape."""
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
