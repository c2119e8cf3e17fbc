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
    """`function` tabulated on `[low, high]`, and continued as a constant outside.

    It is evaluated when first needed, on `block` pieces at a time; by default on all of them at once.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], low: float, high: float, block: int = 0
    ) -> None:
        self.first = math.floor(math.log(low) / _WIDTH)
        self.pieces = math.floor(math.log(high) / _WIDTH) + 1 - self.first
        self.low = math.exp(self.first * _WIDTH)
        self.high = math.exp((self.first + self.pieces) * _WIDTH)
        self._function, self._block = function, block or self.pieces
        #: Row `k` has each piece's coefficient of x^k, for x from -1 to 1 across the piece.
        self._powers = np.zeros((_TERMS, self.pieces))
        self._is_missing = np.ones(math.ceil(self.pieces / self._block), bool)

    def _fit(self, block: int) -> None:
        pieces = np.arange(self.pieces)[block * self._block :][: self._block]
        u = np.exp((self.first + pieces[:, None]) * _WIDTH) * np.exp((_NODES + 1) * _WIDTH / 2)
        values = self._function(u.ravel()).reshape(u.shape)
        # Fitting the departure from the middle node keeps the round-off of the fit below an ulp.
        middle = values[:, _TERMS // 2]
        coefficients = (values - middle[:, None]) @ _TO_CHEBYSHEV.T @ _TO_POWERS
        coefficients[:, 0] += middle
        self._powers[:, pieces] = coefficients.T
        self._is_missing[block] = False

    def __call__(self, u: Array) -> LibraryArray:
        xp = namespace(u)
        flat = xp.reshape(u, (-1,))
        t = xp.log(clip(flat, self.low, self.high)) / _WIDTH
        piece = xp.floor(xp.where(xp.isnan(t), 0.0, t))
        piece = clip(piece, self.first, self.first + self.pieces - 1)
        x = 2 * (t - piece) - 1
        is_on_host = isinstance(piece, np.ndarray)  # the values of other libraries may be unreadable
        index = xp.astype(piece - self.first, np.intp if is_on_host else xp.int32)
        is_needed = self._is_missing.copy()
        if is_on_host and is_needed.any():
            is_needed &= np.bincount(index // self._block, minlength=len(is_needed)) > 0
        for block in np.flatnonzero(is_needed).tolist():
            self._fit(block)
        powers = like(self._powers, flat)
        value = xp.take(powers[-1, :], index)
        for k in range(_TERMS - 2, -1, -1):
            value = value * x + xp.take(powers[k, :], index)
        return xp.reshape(value, u.shape)
