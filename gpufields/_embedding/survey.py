"""The symmetry and decay of a user's `Custom` covariance, found by evaluating it at every lag of the grid.

The planner needs both to choose an embedding. Built-in models know them from their formulas.
"""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from .._models.terms import Lags
from .._support.arrays import Shape, mesh
from .._support.arrays.rows import slabs

#: A function counts as even if mirrored lags differ by at most this fraction of the variance.
_EVENNESS_TOL = 4e-15
#: A function is refused if it violates C(h) = C(-h) or abs(C(h)) <= C(0) by more than this fraction of C(0).
_VALIDITY_TOL = 1e-9


class Survey:
    """The properties of a function of the lag in cells, on a grid of `shape`.

    Raises `ValueError` if the function is clearly not a covariance.
    """

    def __init__(self, function: Callable[[Lags], np.ndarray], shape: Shape) -> None:
        #: Whether the function is even in each coordinate, at the grid's lags.
        self.even = True
        #: The largest |C(h) - C(-h)|, which is an error that no field can avoid.
        self.asymmetry = 0.0
        self._variance = function(mesh([np.zeros(1)] * len(shape))).item()
        #: `_peaks[axis][j]` is the largest |C| over the lags of exactly `j` cells along `axis`.
        self._peaks = [np.zeros(n) for n in shape]
        digest = hashlib.sha256()
        other_lags = [np.arange(1.0 - n, n) for n in shape[1:]]
        for rows in slabs(shape[0], math.prod(map(len, other_lags))):
            cells = mesh([np.arange(rows.start, rows.stop, dtype=float), *other_lags])
            values = function(cells)
            digest.update(values.tobytes())
            self._accumulate(rows, values, opposite=function([-lag for lag in cells]))
        self._check()
        #: `tails[axis][j]` is the largest |C| over the lags of at least `j` cells along `axis`.
        self.tails = [np.maximum.accumulate(peak[::-1])[::-1] for peak in self._peaks]
        #: A hash of the function's values on the grid, for the cache key.
        self.digest = digest.hexdigest()

    def _accumulate(self, rows: slice, values: np.ndarray, opposite: np.ndarray) -> None:
        """Update the results with `values` C(h) and `opposite` C(-h), for the lags `rows` along axis 0."""
        self.asymmetry = max(self.asymmetry, abs(values - opposite).max())
        for axis, peaks in enumerate(self._peaks):
            largest = abs(values).max(axis=tuple(k for k in range(values.ndim) if k != axis))
            if axis == 0:
                peaks[rows] = largest
                continue
            zero = len(peaks) - 1
            peaks[:] = np.max([peaks, largest[zero:], largest[zero::-1]], axis=0)
            unevenness = abs(values - np.flip(values, axis)).max() if self.even else math.inf
            self.even = bool(unevenness <= _EVENNESS_TOL * abs(self._variance))

    def _check(self) -> None:
        variance, largest = self._variance, self._peaks[0].max()
        if self.asymmetry > _VALIDITY_TOL * variance > 0:
            raise ValueError(
                f"the Custom function differs by {self.asymmetry:.3g} between h and -h, but a covariance has "
                "C(h) = C(-h): is an abs() missing?"
            )
        if largest > variance + _VALIDITY_TOL * abs(variance):
            raise ValueError(
                f"the Custom function is {variance:.6g} at lag 0 but reaches {largest:.6g} "
                "in size, so it is no covariance: if it is a variogram, subtract it from the sill"
            )
