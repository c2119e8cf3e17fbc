"""The weights that interpolate along one axis: a least-squares fit to the waves that carry the variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from ..._support.arrays.stencils import TAPS

#: The nodes, in cells from the one before the point.
NODES = np.arange(TAPS) - (TAPS // 2 - 1)
#: The weights are polynomials in the point's place within its cell, and are fitted at so many places.
_PLACES = chebyshev.chebpts1(18)
#: Frequencies in radians a cell: those that are fitted, and those at which the error is measured.
_FITTED, _MEASURED = np.linspace(0, np.pi, 200), np.linspace(0, 2 * np.pi, 800)
#: No frequency counts for less than this, which keeps the weights small. No Gaussian counts as wider.
_LEAST_IMPORTANCE, _WIDEST = 1e-12, 12
#: A Gaussian's spectrum is integrated at these multiples of its own width.
_SCORES = np.arange(0.05, 8.5, 0.1)


@dataclass(frozen=True, eq=False)
class Stencil:
    #: Chebyshev's, with a column for each node.
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, widths: np.ndarray, weights: np.ndarray) -> Self:
        """To a sum of Gaussians, whose widths are in cells."""
        widths = np.minimum(widths, _WIDEST)
        spectrum = (weights * widths) @ np.exp(-0.5 * np.outer(widths, _FITTED) ** 2)
        importance = np.tile(spectrum / max(spectrum[0], 1e-300) + _LEAST_IMPORTANCE, 2)[:, None]
        waves, wanted = (importance * _waves(_FITTED, x) for x in (NODES, (_PLACES + 1) / 2))
        at_places = np.linalg.lstsq(waves, wanted, rcond=1e-16)[0].T
        return cls(np.linalg.solve(chebyshev.chebvander(_PLACES, len(_PLACES) - 1), at_places))

    def weights(self, fractions: np.ndarray) -> np.ndarray:
        """A row for each place within a cell."""
        return np.asarray(chebyshev.chebvander(2 * fractions - 1, len(_PLACES) - 1) @ self.coefficients)

    def magnification(self, ndim: int) -> float:
        """By how much an error of the lattice's covariances can grow."""
        return float(abs(self.weights(np.linspace(0, 1, 33))).sum(axis=1).max()) ** (2 * ndim)

    def error(self, widths: np.ndarray, weights: np.ndarray, ndim: int) -> float:
        """A bound on the error of any covariance of that sum of Gaussians, from the error of each wave."""
        fractions = np.linspace(0, 1, 17)
        misses = _waves(_MEASURED, NODES) @ self.weights(fractions).T - _waves(_MEASURED, fractions)
        by_frequency = np.hypot(*np.split(misses, 2)).max(axis=1)
        miss = np.interp(_SCORES / widths[:, None], _MEASURED, by_frequency, right=3)
        density = np.exp(-0.5 * _SCORES**2)
        along_an_axis = miss * (2 + miss) @ density / density.sum()
        return float(weights @ np.expm1(ndim * np.log1p(along_an_axis)))


def _waves(frequencies: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The cosines, and then the sines."""
    phases = np.outer(frequencies, x)
    return np.vstack([np.cos(phases), np.sin(phases)])
