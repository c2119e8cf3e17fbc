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

#: The step to start from, which gives about 1e-11, and what it shrinks by until the error is met.
_FIRST_STEP, _SHRINK, _MOST_TRIES = 0.2, 0.93, 16
#: The core, in reciprocals of the widest width.
_CORE = 2.0
#: The error is measured at these numbers of widths an e-fold, of centres and of lags. Between them it may be
#: `_BETWEEN` times as large.
_WIDTHS, _CENTRES, _LAGS, _BETWEEN = 12, 14, 5, 3
#: The narrowest panel of nodes, and the most nodes of one that the tuned kernels take.
_LEAST_PANEL, _MOST_ORDER = 32, 32


@dataclass(frozen=True)
class Need:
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


class Quadrature(NamedTuple):
    #: They run from 0 up, in radians a cell. Their negatives have the same weights.
    frequencies: np.ndarray
    weights: np.ndarray
    #: A bound on the error of any Gaussian's covariance.
    error: float

    @property
    def both_signs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate([-self.frequencies[:0:-1], self.frequencies]), np.concatenate(
            [self.weights[:0:-1], self.weights]
        )


def quadrature(need: Need, allowed: float) -> Quadrature:
    step = need.first_step
    for _ in range(_MOST_TRIES):
        rule = _rule(need, step)
        error = _BETWEEN * _measured_error(need, rule)
        if error <= allowed:
            return rule._replace(error=error)
        step *= _SHRINK
    raise Rejected(f"its quadrature cannot reach {allowed:.1g}")


def _rule(need: Need, step: float) -> Quadrature:
    t = np.arange(need.count(step) + 1.0)
    # Newton's method, from the lesser of the frequencies that each term alone would give.
    from_each = (
        2 * np.pi * t / max(need.points - 1, 1e-9),
        _CORE / need.widest * np.sinh(np.minimum(step * t, 600)),
    )
    frequencies = np.minimum(*from_each)
    for _ in range(60):
        correction = (need.position(frequencies, step) - t) / need.density(frequencies, step)
        frequencies = np.maximum(frequencies - correction, frequencies / 2)
    return Quadrature(frequencies, 1 / need.density(frequencies, step), math.nan)


def _measured_error(need: Need, rule: Quadrature) -> float:
    """Against the exact transform, for Gaussians of all widths, and centres weighted by their likelihood."""
    frequencies, weights = rule.both_signs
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


def cheapest_nodes(need: Need, rule: Quadrature, ndim: int, allowed: float) -> tuple[Nodes, float]:
    """Where to sum the waves along the axis, and the error of interpolating from there to the grid."""
    n, (frequencies, weights) = need.points, rule.both_signs
    power = (
        weights * need.narrowest / math.sqrt(2 * np.pi) * np.exp(-((need.narrowest * frequencies) ** 2) / 2)
    )

    def error(nodes: Nodes) -> float:
        # It counts for both points of a pair. The narrowest Gaussian is the worst.
        return float(2 * magnification(_MOST_ORDER, ndim) * power @ wave_error(frequencies, nodes))

    def cost(nodes: Nodes) -> float:
        return float(
            nodes.count * len(frequencies) * min(n, len(frequencies)) ** (ndim - 1) + nodes.order * n**ndim
        )

    options = [(Nodes(n), 0.0)]
    for halvings in range((n // _LEAST_PANEL).bit_length()):
        trials = (Nodes(n, 2**halvings, order) for order in range(2, _MOST_ORDER + 1))
        if enough := next((nodes for nodes in trials if error(nodes) <= allowed), None):
            options.append((enough, error(enough)))
    return min(options, key=lambda option: cost(option[0]))
