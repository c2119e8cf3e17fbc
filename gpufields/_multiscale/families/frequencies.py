"""One quadrature rule in frequency for all the wide Gaussians along an axis.

The rule is the trapezoid rule in `t(w) = w n / 2 pi + asinh(w / core) / step`. Far from 0 its nodes are as
close as the grid's own frequencies. Toward 0 they crowd geometrically, which resolves a Gaussian of any width
with the same few nodes, down to a `core` that suits the widest. Its weights are positive, so its terms are
powers of waves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._embedding.nodes import Nodes, magnification, wave_error
from ..._embedding.plan import Rejected
from ..._support.arrays import LibraryArray
from ..gaussians.budget import QUADRATURE_SHARES
from .powers import with_negatives

#: The step to start from, which gives about 1e-11, and what it shrinks by until the error is met.
_FIRST_STEP, _SHRINK, _MAX_TRIES = 0.2, 0.93, 16
#: The core, in reciprocals of the widest width.
_CORE = 2.0
#: The error is measured at these numbers of widths an e-fold, of centres and of lags. Between them it may be
#: `_BETWEEN` times as large.
_WIDTHS, _CENTRES, _LAGS, _BETWEEN = 12, 14, 5, 3
#: The narrowest panel of nodes, and the most nodes of one that the tuned kernels take.
_MIN_PANEL, _MAX_ORDER = 32, 32


@dataclass(frozen=True)
class AxisWidths:
    """The Gaussians along one axis, in cells."""

    points: int
    #: The spectrum's standard deviation along the axis is at most 1 over the first.
    narrowest: float
    widest: float
    #: For a rotated Gaussian, a line of frequencies along the axis peaks off 0. This is the standard
    #: deviation of that peak's place, in units of its width.
    skew: float
    #: The standard deviations beyond which a Gaussian is negligible.
    reach: float

    def position(self, frequency: np.ndarray | float, step: float) -> np.ndarray:
        """`t`."""
        return (
            frequency * (self.points - 1) / (2 * np.pi) + np.arcsinh(frequency * self.widest / _CORE) / step
        )

    def density(self, frequency: np.ndarray, step: float) -> np.ndarray:
        return (self.points - 1) / (2 * np.pi) + 1 / (step * np.hypot(frequency, _CORE / self.widest))

    @property
    def first_step(self) -> float:
        return _FIRST_STEP / math.hypot(1, self.skew)

    def count(self, step: float) -> int:
        """The number of frequencies above 0."""
        return math.ceil(self.position(self.reach / self.narrowest, step))


class BandAxis(NamedTuple):
    """One axis of the band: a quadrature rule, and the nodes at which its waves are summed."""

    #: From 0 up, in radians per cell. Their negatives have the same weights.
    frequencies: np.ndarray
    weights: np.ndarray
    nodes: Nodes
    #: A bound on the error of any Gaussian's covariance, from both the rule and the interpolation.
    error: float


def band_axis(need: AxisWidths, ndim: int, share: float) -> BandAxis:
    """The coarsest rule that errs by at most `QUADRATURE_SHARES` shares, with nodes that err by one."""
    step, allowed = need.first_step, QUADRATURE_SHARES * share
    for _ in range(_MAX_TRIES):
        frequencies = _frequencies(need, step)
        weights = 1 / need.density(frequencies, step)
        both_signs = with_negatives(frequencies, 0, sign=-1), with_negatives(weights, 0)
        if (error := _BETWEEN * _measured_error(need, *both_signs)) <= allowed:
            nodes, node_error = _cheapest_nodes(need, *both_signs, ndim, share)
            return BandAxis(frequencies, weights, nodes, error + node_error)
        step *= _SHRINK
    raise Rejected(f"its quadrature cannot reach {allowed:.1g}")


def _frequencies(need: AxisWidths, step: float) -> np.ndarray:
    """The frequencies at which `t` is a whole number."""
    t = np.arange(need.count(step) + 1.0)
    # Newton's method, from the lesser of the frequencies that each term alone would give.
    linear = 2 * np.pi * t / max(need.points - 1, 1e-9)
    frequencies = np.minimum(linear, _CORE / need.widest * np.sinh(np.minimum(step * t, 600)))
    for _ in range(60):
        correction = (need.position(frequencies, step) - t) / need.density(frequencies, step)
        frequencies = np.maximum(frequencies - correction, frequencies / 2)
    return frequencies


def _measured_error(need: AxisWidths, frequencies: LibraryArray, weights: LibraryArray) -> float:
    """Against the exact transform, for Gaussians of all widths, and centres weighted by their likelihood."""
    lags = np.linspace(0, need.points - 1, _LAGS)
    waves = weights[:, None] * np.exp(1j * np.outer(frequencies, lags))
    deviations = np.linspace(0, need.reach, _CENTRES if need.skew else 1)
    count = 2 + int(_WIDTHS * abs(math.log(need.widest / need.narrowest)))
    worst = 0.0
    for width in np.geomspace(need.narrowest, max(need.widest, need.narrowest), count):
        centres = deviations[:, None] * min(need.skew / width, math.sqrt(abs(need.narrowest**-2 - width**-2)))
        spectra = width / math.sqrt(2 * np.pi) * np.exp(-((width * (frequencies - centres)) ** 2) / 2)
        exact = np.exp(1j * centres * lags - (lags / width) ** 2 / 2)
        worst = max(worst, (abs(spectra @ waves - exact).max(axis=1) * np.exp(-(deviations**2) / 2)).max())
    return float(worst)


def _cheapest_nodes(
    need: AxisWidths, frequencies: LibraryArray, weights: LibraryArray, ndim: int, allowed: float
) -> tuple[Nodes, float]:
    """Where to sum the waves along the axis, and the error of interpolating from there to the grid."""
    n, count, width = need.points, len(frequencies), need.narrowest  # the narrowest Gaussian is the worst
    power = weights * width / math.sqrt(2 * np.pi) * np.exp(-((width * frequencies) ** 2) / 2)
    errors = {Nodes(n): 0.0}
    for halvings in range((n // _MIN_PANEL).bit_length()):
        for nodes in (Nodes(n, 2**halvings, order) for order in range(2, _MAX_ORDER + 1)):
            # The error counts for both points of a pair.
            error = float(2 * magnification(_MAX_ORDER, ndim) * power @ wave_error(frequencies, nodes))
            if error <= allowed:
                errors[nodes] = error
                break
    best = min(errors, key=lambda x: x.count * count * min(n, count) ** (ndim - 1) + x.order * n**ndim)
    return best, errors[best]
