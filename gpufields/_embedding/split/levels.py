"""Building the levels that a layout describes, each with a bound on its error."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._arrays import Array, mesh, namespace
from ..._backends.host import Host
from ..._components.axes import Hartley, Panels
from ..._components.smooth import Dense, Smooth, Waves
from ..._models.radial import squared_distance
from ..._models.table import LogTable
from ..dense import anchored, pairwise, square_root
from ..nodes import Nodes, lebesgue
from ..pieces import Piece, kernel_of
from ..problem import Problem, extents
from ..spectrum import spectrum
from .layout import Band, Group, Top
from .scales import ORDERS, Scales

Profile = Callable[[np.ndarray], np.ndarray]


def _profile(scales: Scales, low: float, high: float) -> Profile:
    return lambda u: scales.term._weight * scales.term._band(u, low, high)


def _tabulated(profile: Profile, least: float, most: float) -> Callable[[Array], Array]:
    """`profile` at 0 and on `[least, most]`, fast and on any device."""
    least = float(least)
    table, at_zero = LogTable(profile, least, max(least, most)), profile(np.zeros(1)).item()
    return lambda u: namespace(u).where(u < least / 2, at_zero, table(u))


def _piece(scales: Scales, low: float, cut: int, level: float, steps: Sequence[float]) -> tuple[Piece, float]:
    """The band from `low` up to a cut, for a lattice of those steps, and the error of truncating it."""
    radius, error = scales.support(cut, level)
    shortest = 1 / (extents(scales.matrix * steps) ** 2).sum()
    profile = _tabulated(_profile(scales, low, scales.cuts[cut]), shortest, radius**2)
    return Piece(scales.matrix, radius, profile), scales.term._weight * error


def fine(scales: Scales, cut: int, gap: float) -> tuple[Piece, float]:
    """ψ - L_a. It is followed down to its own round-off: a cruder end would roughen a smooth field."""
    level = min(1e-4 * scales.allowed, 1e-17 * scales.finer[cut]) or scales.allowed
    piece, error = _piece(scales, 0, cut, level, [1.0] * len(scales.shape))
    return piece, error + scales.term._weight * scales.wrap_error(cut, gap)


def smooth(problem: Problem, scales: Scales, group: Group) -> tuple[Smooth, float]:
    parts: list[tuple[Waves | Dense, float]] = [
        _band(problem, scales, band, group.nodes) for band in group.bands
    ]
    if group.top:
        parts.append(_top(scales, group.top, group.nodes))
    levels, errors = zip(*parts)
    return Smooth(levels, tuple(axis.to_grid() for axis in group.nodes)), sum(errors)


def _band(problem: Problem, scales: Scales, band: Band, nodes: tuple[Nodes, ...]) -> tuple[Waves, float]:
    problem.reserve(Host(), 64 * band.modes, f"a coarse level of {band.modes} frequencies")
    lattice = tuple(axis.points for axis in band.axes)
    steps = [axis.period / axis.points for axis in band.axes]
    piece, error = _piece(scales, scales.cuts[band.low], band.high, 1e-4 * scales.allowed, steps)
    eigen = spectrum(Host(), kernel_of([piece]), lattice, steps)
    error += float(eigen.negative_sum()) / math.prod(lattice)

    waves = [np.arange(-(axis.points // 2), axis.points // 2 + 1) for axis in band.axes]
    power = np.maximum(eigen.full(), 0)[np.ix_(*waves)] / math.prod(lattice)
    for k, size in zip(mesh(waves), lattice):
        power *= np.where(2 * abs(k) == size, 0.5, 1)  # the Nyquist term appears twice
    frequencies = [2 * np.pi * k / axis.period for k, axis in zip(waves, band.axes)]

    gap = min((axis.period - n + 1) / e for axis, n, e in zip(band.axes, scales.shape, scales.extents))
    bound = scales.wrap_error(band.high, gap) + sum(
        scales.spectral_error(band.low, band.high, gap, w[-1] / slope)
        for axis, w, slope in zip(band.axes, frequencies, scales.slopes)
        if not axis.on_grid
    )
    error = max(error + scales.term._weight * bound, _measured_error(scales, band, power, frequencies))
    error += _interpolation_error(power, frequencies, nodes)

    def to_nodes(axis: int) -> Panels | Hartley:
        if band.axes[axis].by_fft:
            return Hartley(lattice[axis] // 2, int(band.axes[axis].period), scales.shape[axis])
        phase = np.outer(nodes[axis].positions, frequencies[axis])
        return Panels.single(np.cos(phase) + np.sin(phase))

    return Waves(np.sqrt(power), tuple(map(to_nodes, range(len(nodes)))), piece.even), error


def _measured_error(scales: Scales, band: Band, power: np.ndarray, frequencies: list[np.ndarray]) -> float:
    """The built covariance against the band's formula, at lags from the shortest to the longest."""
    lags = [np.unique(np.round((n - 1) * np.array([-1, -0.09, 0, 0.013, 0.31, 1]))) for n in scales.shape]
    built = power
    for h, w in zip(lags, frequencies):
        phase = np.outer(w, h)
        built = np.tensordot(built, np.cos(phase), (0, 0)) + 1j * np.tensordot(built, np.sin(phase), (0, 0))
    u = squared_distance(scales.matrix.tolist(), mesh(lags)).ravel()
    return float(
        abs(built.ravel() - _profile(scales, scales.cuts[band.low], scales.cuts[band.high])(u)).max()
    )


def amplification(nodes: Sequence[Nodes]) -> float:
    """One axis's interpolation error counts for both points of a pair, magnified by every other map."""
    orders = [axis.order for axis in nodes if axis.order]
    return float(2 * lebesgue(max(orders)) ** (2 * len(orders) - 1)) if orders else 0.0


def wave_error(frequency: np.ndarray, axis: Nodes) -> np.ndarray:
    """A bound on the error of interpolating exp(i w x): Lagrange's remainder, or else Lebesgue's constant."""
    reduced = abs(frequency) * (axis.width - 1) / 4 / math.exp(math.lgamma(axis.order + 1) / axis.order)
    return np.minimum(2 * np.minimum(reduced, 2) ** axis.order, 1 + lebesgue(axis.order))


def _interpolation_error(power: np.ndarray, frequencies: list[np.ndarray], nodes: Sequence[Nodes]) -> float:
    return amplification(nodes) * sum(
        float(np.moveaxis(power, k, 0).reshape(len(w), -1).sum(axis=1) @ wave_error(w, axis))
        for k, (w, axis) in enumerate(zip(frequencies, nodes))
        if axis.order
    )


def _top(scales: Scales, top: Top, nodes: tuple[Nodes, ...]) -> tuple[Dense, float]:
    own = [Nodes(axis.span, 1, order) for axis, order in zip(nodes, top.orders)]
    logs = dict(zip(ORDERS, scales.log_moments(top.cut)))
    remainder = sum(
        math.exp(logs[axis.order] + axis.order * math.log(slope * (axis.size - 1) / 2))
        for axis, slope in zip(own, scales.slopes)
        if axis.order
    )
    profile = partial(_on_many, _profile(scales, scales.cuts[top.cut], math.inf))
    level, error = dense_level(profile, scales.matrix, own, nodes, scales.term._stationary)
    return level, error + scales.term._weight * amplification(own) * remainder


def _on_many(profile: Profile, u: np.ndarray) -> np.ndarray:
    # Nodes are symmetric, so many lags are equal but for round-off: those count as 0.
    least = max(u[u > 0].min(initial=1.0), 1e-20 * u.max())
    return _tabulated(profile, least, u.max())(u) if u.size > 4000 else profile(u.ravel()).reshape(u.shape)


def dense_level(
    profile: Profile, matrix: np.ndarray, own: Sequence[Nodes], nodes: Sequence[Nodes], stationary: bool
) -> tuple[Dense, float]:
    """A dense factor on `own` nodes, interpolated to `nodes`, and the error of the factorisation."""
    axes = [axis.positions for axis in own]
    covariance = pairwise(lambda cells: profile(squared_distance(matrix.tolist(), cells)), axes)
    covariance = covariance if stationary else anchored(covariance)
    root = square_root(covariance)[0]
    # Each axis's interpolation weights have a sum of squares below 2.
    residual = abs(np.linalg.eigvalsh(root @ root - covariance)).max() * 2 ** sum(a.order > 0 for a in own)
    maps = tuple(Panels.single(a.weights(b.positions)) if a.order else None for a, b in zip(own, nodes))
    return Dense(root, maps, tuple(map(len, axes))), float(residual)
