"""The Gaussians in the powered exponential and Cauchy models, whose rates follow a stable law.

`exp(-u^a)` is the mean of `exp(-S u)` for a one-sided stable `S`, which has `E S^z = Γ(1 - z / a) / Γ(1 -
z)`. `(1 + u^a)^-b` has `S` times `G^(1 / a)`, for a gamma variable `G` of shape `b`. So the density of the
logarithm of the rate is the inverse Fourier transform of a ratio of gamma functions.
"""

import functools
import math

import numpy as np
import scipy.fft
from scipy.special import erfc, loggamma

from .mixture import Rule

#: A tail or a transform below exp(-this) is round-off.
_DEPTH = 36
#: The Fourier transform of `exp(-u e^x)` in `x` has fallen that far by this frequency.
_GAUSSIAN_BANDWIDTH = 23
_MOST_NODES = 2**22
#: Rates stay within exp(±this), which is short of overflow. Those beyond it act as 0 and infinity.
_LARGEST_LOG = 600
#: Gauss's rule of this order, on panels this wide in the logarithm of the rate, errs by about 1e-15.
PANEL_WIDTH, _PANEL_ORDER = 1.5, 12


@functools.lru_cache(maxsize=16)
def stable_rule(a: float, b: float | None, periodic_axes: int) -> Rule | None:
    """The rule of `exp(-u^a)`, or given `b`, of `(1 + u^a)^-b`; or `None` if it takes too many rates."""
    plain = _density(a, b, tilt=0)
    tilted = _density(a, b, tilt=periodic_axes / 2) if periodic_axes else plain
    if plain is None or tilted is None:
        return None
    x, weights = plain
    if periodic_axes:
        # Both have their round-off, and the tilted one's is the smaller at the slow rates. The weights pass
        # smoothly from one to the other, since a jump would spoil the trapezoid rule.
        crossing = -_log_moments(a, b, -periodic_axes / 2).real / (periodic_axes / 2)
        slow_x, slow_weights = tilted
        shares = np.concatenate([erfc(crossing - x), erfc(slow_x - crossing)]) / 2
        x, weights = np.concatenate([x, slow_x]), np.concatenate([weights, slow_weights]) * shares
        order = np.argsort(x)
        x, weights = x[order][weights[order] > 0], weights[order][weights[order] > 0]
    panels = np.split(np.arange(len(x)), np.flatnonzero(np.diff(np.floor(x / PANEL_WIDTH))) + 1)
    nodes, shares = map(np.concatenate, zip(*(gauss_rule(x[panel], weights[panel]) for panel in panels)))
    return Rule(np.exp(np.clip(nodes, -_LARGEST_LOG, _LARGEST_LOG)), shares)


def _log_moments(a: float, b: float | None, z: complex | np.ndarray) -> np.ndarray:
    """The logarithm of the mean of the rate to the power `z`."""
    logs = loggamma(1 - z / a) - loggamma(1 - z)
    return logs if b is None else logs + loggamma(b + z / a) - loggamma(b)


def _density(a: float, b: float | None, tilt: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Logarithms of rates, equally spaced, with their weights. Their round-off goes as `rate^tilt`."""
    if b and a * b <= tilt:
        return None
    frequencies = np.geomspace(1, 1e9, 400)
    fall = (_log_moments(a, b, 1j * frequencies - tilt) - _log_moments(a, b, -tilt)).real
    bandwidth = frequencies[fall < -_DEPTH].min(initial=math.inf)
    # The tails fall as rate^-a and, for Cauchy, as rate^(a b); the stable law's other tail falls much faster.
    low = -(math.log(_DEPTH + tilt / a) + 2 + (_DEPTH / (b - tilt / a) if b else 0)) / a
    high = (_DEPTH + math.log(1 + (b or 0))) / a
    count = (high - low) * (bandwidth + _GAUSSIAN_BANDWIDTH) / math.pi
    if count > _MOST_NODES or -low * tilt > _LARGEST_LOG:
        return None
    size = scipy.fft.next_fast_len(int(count), real=True)
    t = 2 * np.pi * np.arange(size // 2 + 1) / (high - low)
    weights = scipy.fft.irfft(np.exp(_log_moments(a, b, 1j * t - tilt) - 1j * t * low).conj(), size)
    x = low + (high - low) * np.arange(size) / size
    is_real = weights > 0  # the others are round-off
    return x[is_real], (weights * np.exp(np.minimum(tilt * x, _LARGEST_LOG)))[is_real]


def gauss_rule(
    x: np.ndarray, weights: np.ndarray, order: int = _PANEL_ORDER
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for a discrete measure, by the Lanczos process (Golub and Welsch)."""
    if len(x) <= order:
        return x, weights
    centre, total = x.mean(), weights.sum()
    basis = np.sqrt(weights / total)[None]
    while len(basis) < order:
        vector = (x - centre) * basis[-1]
        for _ in range(2):  # twice is enough to make it orthogonal
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * (x - centre)) @ basis.T)
    return nodes + centre, total * vectors[0] ** 2
