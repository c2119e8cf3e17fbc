"""Piecewise polynomial interpolation of a smooth function in `log u`, on any array library.

The array API has no Bessel functions, so correlations such as Matérn's are tabulated once with NumPy. The
table can then be evaluated, and differentiated, on any device.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import Array, LibraryArray, clip, like, namespace

#: The width of each polynomial piece, in log u. Mixtures of Gaussians are analytic for |Im log u| < pi/2, so
#: pieces this narrow converge to round-off.
_PIECE_WIDTH = 0.25
#: The number of coefficients of each piece's polynomial.
_TERMS = 11
#: The Chebyshev interpolation nodes on [-1, 1].
_NODES = chebyshev.chebpts1(_TERMS)
#: The matrix that maps values at `_NODES` to Chebyshev coefficients.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
#: Row `k` holds the coefficients of 1, x, x², ... in the Chebyshev polynomial T_k.
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)]
)


class LogTable:
    """An interpolant of `function(u)` on `[low, high]`, continued as a constant outside.

    Piece `j` covers log u from `(first + j) * _PIECE_WIDTH` to the next multiple. Pieces are fitted when
    first needed, in groups of `block`. By default all are fitted at once.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], low: float, high: float, block: int = 0
    ) -> None:
        self.first = math.floor(math.log(low) / _PIECE_WIDTH)
        self.pieces = math.floor(math.log(high) / _PIECE_WIDTH) + 1 - self.first
        self.low = math.exp(self.first * _PIECE_WIDTH)
        self.high = math.exp((self.first + self.pieces) * _PIECE_WIDTH)
        self._function, self._block = function, block or self.pieces
        #: Row `k` holds each piece's coefficient of x^k, where x runs from -1 to 1 across the piece.
        self._powers = np.zeros((_TERMS, self.pieces))
        self._is_missing = np.ones(math.ceil(self.pieces / self._block), bool)

    def _fit(self, block: int) -> None:
        """Compute the polynomials of the group of pieces with the index `block`."""
        pieces = np.arange(self.pieces)[block * self._block :][: self._block]
        u = np.exp((self.first + pieces[:, None]) * _PIECE_WIDTH) * np.exp((_NODES + 1) * _PIECE_WIDTH / 2)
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
        t = xp.log(clip(flat, self.low, self.high)) / _PIECE_WIDTH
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
