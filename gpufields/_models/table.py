"""Piecewise polynomial tables: any smooth function of log u, on any array library."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import Array, LibraryArray, clip, like, namespace

# Mixtures of Gaussians are analytic for |Im log u| < pi/2, so these pieces converge to round-off.
_WIDTH = 0.25
_TERMS = 11
_NODES = chebyshev.chebpts1(_TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)]
)


class LogTable:
    """`function` tabulated on `[low, high]`, and continued as a constant outside."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> None:
        self.first = math.floor(math.log(low) / _WIDTH)
        self.pieces = math.floor(math.log(high) / _WIDTH) + 1 - self.first
        self.low = math.exp(self.first * _WIDTH)
        self.high = math.exp((self.first + self.pieces) * _WIDTH)
        starts = np.exp((self.first + np.arange(self.pieces)[:, None]) * _WIDTH)
        u = starts * np.exp((_NODES + 1) * _WIDTH / 2)
        values = function(u.ravel()).reshape(u.shape)
        # Fitting the departure from the middle node keeps the round-off of the fit below an ulp.
        middle = values[:, _TERMS // 2]
        coefficients = (values - middle[:, None]) @ _TO_CHEBYSHEV.T @ _TO_POWERS
        #: Row `k` has each piece's coefficient of x^k, for x from -1 to 1 across the piece.
        self.powers = np.ascontiguousarray(coefficients.T)
        self.powers[0] += middle

    def __call__(self, u: Array) -> LibraryArray:
        xp = namespace(u)
        flat = xp.reshape(u, (-1,))
        t = xp.log(clip(flat, self.low, self.high)) / _WIDTH
        piece = xp.floor(xp.where(xp.isnan(t), 0.0, t))
        piece = clip(piece, self.first, self.first + self.pieces - 1)
        x = 2 * (t - piece) - 1
        index = xp.astype(piece - self.first, xp.int32)
        powers = like(self.powers, flat)
        value = xp.take(powers[-1, :], index)
        for k in range(_TERMS - 2, -1, -1):
            value = value * x + xp.take(powers[k, :], index)
        return xp.reshape(value, u.shape)
