"""One quadrature rule in frequency, along one axis, for all the wide Gaussians of a `Family`.

A covariance is `∫ S(w) exp(i w h) dw`. A rule with positive weights turns that into the covariance of a
finite sum of independent waves, called the *band*. This is the trapezoid rule with unit spacing in

    t(w) = w (n - 1) / (2 pi) + asinh(w / core) / step,

for an axis of `n` points. Far from 0 its nodes are as close as the grid's own frequencies. Toward 0 they
crowd geometrically, which resolves a Gaussian of any width with the same few nodes, down to a frequency
`core` that suits the widest. Frequencies are in radians per cell.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._embedding.nodes import Nodes, magnification, wave_error
from ..._embedding.plan import Rejected
from ..gaussians.budget import QUADRATURE_SHARES

#: The first `step` that is tried. It gives an error of about 1e-11.
_FIRST_STEP = 0.2
#: The factor by which `step` shrinks while the error is too large.
_STEP_FACTOR = 0.93
#: The most values of `step` that are tried.
_MAX_TRIES = 16
#: The frequency `core`, times the width of the widest Gaussian.
_CORE_TIMES_WIDTH = 2.0
#: The number of widths at which the error is measured, per factor of e.
_TEST_WIDTHS_PER_E_FOLD = 12
#: The number of positions of a rotated Gaussian's spectral peak at which the error is measured.
_TEST_CENTRES = 14
#: The number of lags at which the error is measured.
_TEST_LAGS = 5
#: The factor by which the error between the test cases may exceed the measured one.
_SAFETY_FACTOR = 3
#: The fewest grid points in a panel, which is a stretch of the axis with its own Chebyshev nodes.
_MIN_PANEL_POINTS = 32
#: The most nodes per panel that the tuned kernels accept.
_MAX_NODES_PER_PANEL = 32


@dataclass(frozen=True)
class AxisWidths:
    """The range of Gaussians that the band must represent along one axis."""

    #: The number of grid points along the axis.
    points: int
    #: The smallest width in cells. No spectrum has a standard deviation above `1 / narrowest`.
    narrowest: float
    #: The largest width in cells.
    widest: float
    #: A rotated Gaussian's spectrum peaks away from 0 on each line of frequencies along the axis. `skew` is
    #: the standard deviation of the peak's position over all lines, in units of the peak's width; 0 without
    #: rotation.
    skew: float
    #: The truncation radius of a Gaussian, in standard deviations.
    reach: float

    def position(self, frequency: np.ndarray | float, step: float) -> np.ndarray:
        """The variable `t(w)` in which the nodes are equally spaced."""
        return (
            frequency * (self.points - 1) / (2 * np.pi)
            + np.arcsinh(frequency * self.widest / _CORE_TIMES_WIDTH) / step
        )

    def density(self, frequency: np.ndarray, step: float) -> np.ndarray:
        """The derivative `dt / dw`: the number of nodes per unit of frequency."""
        return (self.points - 1) / (2 * np.pi) + 1 / (
            step * np.hypot(frequency, _CORE_TIMES_WIDTH / self.widest)
        )

    @property
    def first_step(self) -> float:
        return _FIRST_STEP / math.hypot(1, self.skew)

    def count(self, step: float) -> int:
        """The number of positive frequencies needed to cover the spectrum of the narrowest Gaussian."""
        return math.ceil(self.position(self.reach / self.narrowest, step))


class BandAxis(NamedTuple):
    """One axis of the band: a quadrature rule, and the spatial nodes at which its waves are summed."""

    #: The frequencies, in rising order. They are symmetric about 0, as are the weights.
    frequencies: np.ndarray
    weights: np.ndarray
    #: The positions from which the sum of the waves is interpolated to the grid.
    nodes: Nodes
    #: A bound on the error of any Gaussian's covariance, from both the rule and the interpolation.
    error: float


def band_axis(axis: AxisWidths, ndim: int, share: float) -> BandAxis:
    """The coarsest rule with an error of at most `QUADRATURE_SHARES * share`.

    Interpolation from its nodes adds an error of at most `share`.
    """
    step, allowed = axis.first_step, QUADRATURE_SHARES * share
    for _ in range(_MAX_TRIES):
        frequencies = _frequencies(axis, step)
        weights = 1 / axis.density(frequencies, step)
        if (error := _SAFETY_FACTOR * _measured_error(axis, frequencies, weights)) <= allowed:
            nodes, node_error = _cheapest_nodes(axis, frequencies, weights, ndim, share)
            return BandAxis(frequencies, weights, nodes, error + node_error)
        step *= _STEP_FACTOR
    raise Rejected(f"the quadrature over frequencies cannot reach an error of {allowed:.1g}")


def _frequencies(axis: AxisWidths, step: float) -> np.ndarray:
    """The frequencies at which `t` is a whole number."""
    t = np.arange(axis.count(step) + 1.0)
    # Newton's method, started from the smaller of the solutions for each term of `t` alone.
    linear = 2 * np.pi * t / max(axis.points - 1, 1e-9)
    frequencies = np.minimum(linear, _CORE_TIMES_WIDTH / axis.widest * np.sinh(np.minimum(step * t, 600)))
    for _ in range(60):
        correction = (axis.position(frequencies, step) - t) / axis.density(frequencies, step)
        frequencies = np.maximum(frequencies - correction, frequencies / 2)
    return np.concatenate([-frequencies[:0:-1], frequencies])


def _measured_error(axis: AxisWidths, frequencies: np.ndarray, weights: np.ndarray) -> float:
    """The rule's largest error in the Fourier transform of a 1-D Gaussian spectrum.

    The test covers all widths, and spectra with shifted peaks. The error of a peak that is shifted by `z`
    standard deviations is weighted by `exp(-z² / 2)`, as its power is.
    """
    lags = np.linspace(0, axis.points - 1, _TEST_LAGS)
    waves = weights[:, None] * np.exp(1j * np.outer(frequencies, lags))
    deviations = np.linspace(0, axis.reach, _TEST_CENTRES if axis.skew else 1)
    count = 2 + int(_TEST_WIDTHS_PER_E_FOLD * abs(math.log(axis.widest / axis.narrowest)))
    worst = 0.0
    for width in np.geomspace(axis.narrowest, max(axis.widest, axis.narrowest), count):
        centres = deviations[:, None] * min(axis.skew / width, math.sqrt(abs(axis.narrowest**-2 - width**-2)))
        spectra = width / math.sqrt(2 * np.pi) * np.exp(-((width * (frequencies - centres)) ** 2) / 2)
        exact = np.exp(1j * centres * lags - (lags / width) ** 2 / 2)
        worst = max(worst, (abs(spectra @ waves - exact).max(axis=1) * np.exp(-(deviations**2) / 2)).max())
    return float(worst)


def _cheapest_nodes(
    axis: AxisWidths, frequencies: np.ndarray, weights: np.ndarray, ndim: int, allowed: float
) -> tuple[Nodes, float]:
    """The cheapest nodes at which to sum the waves, and the error of interpolating from them to the grid."""
    n, count, width = axis.points, len(frequencies), axis.narrowest  # the narrowest Gaussian is the worst
    power = weights * width / math.sqrt(2 * np.pi) * np.exp(-((width * frequencies) ** 2) / 2)
    errors = {Nodes(n): 0.0}
    for halvings in range((n // _MIN_PANEL_POINTS).bit_length()):
        for nodes in (Nodes(n, 2**halvings, order) for order in range(2, _MAX_NODES_PER_PANEL + 1)):
            # The error counts for both points of a pair.
            error = float(
                2 * magnification(_MAX_NODES_PER_PANEL, ndim) * power @ wave_error(frequencies, nodes)
            )
            if error <= allowed:
                errors[nodes] = error
                break
    # The cost is the multiply-adds of summing the waves at the nodes, plus those of the interpolation.
    best = min(errors, key=lambda x: x.count * count * min(n, count) ** (ndim - 1) + x.order * n**ndim)
    return best, errors[best]
