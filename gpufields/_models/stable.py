"""Quadrature rules that write the powered exponential and Cauchy correlations as sums of Gaussians.

With `u` the squared scaled distance, both have the form `E exp(-R u)` for a random *rate* `R`:

- `exp(-u^a)` has `R = S`, a one-sided stable variable with the moments `E S^z = Γ(1 - z/a) / Γ(1 - z)`.
- `(1 + u^a)^-b` has `R = S G^(1/a)`, for an independent gamma variable `G` of shape `b`.

`E R^(it)` is the characteristic function of `log R`, so an inverse FFT gives that density on a fine grid.
Gaussian quadrature on panels of `log R` then compresses the grid to far fewer rates.
"""

import functools
import math

import numpy as np
import scipy.fft
from scipy.special import erfc, loggamma

from .mixture import Rule

#: Tails of the density and of its transform are dropped below exp(-_NEGLIGIBLE_EXPONENT), which is round-off.
_NEGLIGIBLE_EXPONENT = 36
#: The frequency beyond which the Fourier transform of `exp(-u e^x)` in `x` is below round-off.
_GAUSSIAN_BANDWIDTH = 23
#: The largest grid on which the density is computed.
_MAX_FFT_POINTS = 2**22
#: Logarithms of rates are clipped to ±_MAX_LOG_RATE, to avoid overflow. Such rates act as 0 and infinity.
_MAX_LOG_RATE = 600
#: The width of a quadrature panel, in the logarithm of the rate.
PANEL_WIDTH = 1.5
#: The number of quadrature nodes per panel, which gives an error of about 1e-15.
_PANEL_ORDER = 12


@functools.lru_cache(maxsize=16)
def stable_rule(a: float, b: float | None, periodic_axes: int) -> Rule | None:
    """Rates and weights for `exp(-u^a)`, or for `(1 + u^a)^-b` if `b` is given; `None` if impractical.

    Summing a wide Gaussian's periodic images along `periodic_axes` axes multiplies its weight, and the
    weight's error, by about `rate^(-periodic_axes / 2)`. So the small rates then take their weights from an
    exponentially tilted density, whose round-off shrinks by the same factor.
    """
    plain = _density(a, b, tilt=0)
    tilted = _density(a, b, tilt=periodic_axes / 2) if periodic_axes else plain
    if plain is None or tilted is None:
        return None
    x, weights = plain
    if periodic_axes:
        # The tilted density has the smaller round-off where log(rate) is below `crossing`. The two are
        # blended smoothly there, since a jump would spoil the trapezoid rule.
        crossing = -_log_moments(a, b, -periodic_axes / 2).real / (periodic_axes / 2)
        slow_x, slow_weights = tilted
        shares = np.concatenate([erfc(crossing - x), erfc(slow_x - crossing)]) / 2
        x, weights = np.concatenate([x, slow_x]), np.concatenate([weights, slow_weights]) * shares
        order = np.argsort(x)
        x, weights = x[order][weights[order] > 0], weights[order][weights[order] > 0]
    panels = np.split(np.arange(len(x)), np.flatnonzero(np.diff(np.floor(x / PANEL_WIDTH))) + 1)
    nodes, shares = map(np.concatenate, zip(*(gauss_rule(x[panel], weights[panel]) for panel in panels)))
    return Rule(np.exp(np.clip(nodes, -_MAX_LOG_RATE, _MAX_LOG_RATE)), shares)


def _log_moments(a: float, b: float | None, z: complex | np.ndarray) -> np.ndarray:
    """`log E R^z`, for the random rate `R` of the module's docstring."""
    logs = loggamma(1 - z / a) - loggamma(1 - z)
    return logs if b is None else logs + loggamma(b + z / a) - loggamma(b)


def _density(a: float, b: float | None, tilt: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Equally spaced values of `log R` and their trapezoid weights; `None` if they cannot be computed.

    The FFT yields the density times `R^-tilt`, and that factor is then divided out. So the weights' round-off
    is proportional to `R^tilt`.
    """
    if b and a * b <= tilt:  # E R^-tilt is infinite
        return None
    frequencies = np.geomspace(1, 1e9, 400)
    log_decay = (_log_moments(a, b, 1j * frequencies - tilt) - _log_moments(a, b, -tilt)).real
    bandwidth = frequencies[log_decay < -_NEGLIGIBLE_EXPONENT].min(initial=math.inf)
    # The range of log R. The density decays as R^-a at large rates. At small rates it decays as R^(a b) for
    # Cauchy, and much faster for the stable distribution alone.
    low = (
        -(math.log(_NEGLIGIBLE_EXPONENT + tilt / a) + 2 + (_NEGLIGIBLE_EXPONENT / (b - tilt / a) if b else 0))
        / a
    )
    high = (_NEGLIGIBLE_EXPONENT + math.log(1 + (b or 0))) / a
    count = (high - low) * (bandwidth + _GAUSSIAN_BANDWIDTH) / math.pi
    if count > _MAX_FFT_POINTS or -low * tilt > _MAX_LOG_RATE:
        return None
    size = scipy.fft.next_fast_len(int(count), real=True)
    t = 2 * np.pi * np.arange(size // 2 + 1) / (high - low)
    weights = scipy.fft.irfft(np.exp(_log_moments(a, b, 1j * t - tilt) - 1j * t * low).conj(), size)
    x = low + (high - low) * np.arange(size) / size
    is_positive = weights > 0  # the others are round-off
    return x[is_positive], (weights * np.exp(np.minimum(tilt * x, _MAX_LOG_RATE)))[is_positive]


def gauss_rule(
    x: np.ndarray, weights: np.ndarray, order: int = _PANEL_ORDER
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of `order`-point Gaussian quadrature for the discrete measure `(x, weights)`.

    The Lanczos process builds the Jacobi matrix, whose eigenvalues are the nodes (Golub and Welsch).
    """
    if len(x) <= order:
        return x, weights
    centre, total = x.mean(), weights.sum()
    basis = np.sqrt(weights / total)[None]
    while len(basis) < order:
        vector = (x - centre) * basis[-1]
        for _ in range(2):  # a second Gram–Schmidt pass removes the round-off of the first
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * (x - centre)) @ basis.T)
    return nodes + centre, total * vectors[0] ** 2
