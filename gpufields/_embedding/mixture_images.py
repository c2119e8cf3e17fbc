"""The periodic images of a mixture that lies along the axes, summed one Gaussian at a time.

A Gaussian is a product over the axes, and so is its sum over the images. Along one axis that sum is Jacobi's
theta function, which takes a few images if the Gaussian is narrow and a few waves if it is wide.
"""

import math
from collections.abc import Callable

import numpy as np

from .._models.mixture import Rule
from .._models.terms import Lags, RadialTerm
from .._support.arrays import Array, along, like, namespace, total
from .._support.arrays.host import HOST

#: Images on each side, or waves. Where the two ways meet, the first that is left out is below exp(-38).
_TERMS = 3


def summed_by_gaussians(term: RadialTerm, rule: Rule, periods: np.ndarray) -> Callable[[Lags], Array]:
    """The covariance with all its images, at lags within half a period. A period of 0 does not wrap."""
    slopes = np.linalg.norm(np.array(term.matrix, float), axis=0).tolist()

    def of_some(lags: Lags, chosen: slice) -> Array:
        rates, weights = (along(like(x[chosen], lags[0]), 0, lags[0].ndim + 1) for x in rule)
        axes = zip(lags, slopes, periods.tolist())
        factors = (_theta(rates, slope * lag[None, ...], slope * period) for lag, slope, period in axes)
        return namespace(rates).sum(math.prod(factors, start=weights), axis=0)

    def covariance(lags: Lags) -> Array:
        size = math.prod(np.broadcast_shapes(*(lag.shape for lag in lags)))
        step = max(1, HOST.slab // max(size, 1))
        runs = (slice(first, first + step) for first in range(0, len(rule.rates), step))
        with np.errstate(over="ignore", under="ignore"):
            return term.weight * total(of_some(lags, run) for run in runs)

    return covariance


def _theta(rates: Array, x: Array, period: float) -> Array:
    """The sum of `exp(-rate (x + n period)²)` over all whole `n`."""
    xp = namespace(x)
    if not period:
        return xp.exp(-rates * x**2)
    images = total(xp.exp(-rates * (x + n * period) ** 2) for n in range(-_TERMS, _TERMS + 1))
    spread = math.pi / period**2 / rates  # the squared mean of the sum, by Poisson's formula
    waves = total(
        xp.exp(-math.pi * m**2 * spread) * xp.cos(2 * math.pi * m / period * x) for m in range(1, _TERMS + 1)
    )
    return xp.where(spread < 1, images, xp.sqrt(spread) * (1 + 2 * waves))
