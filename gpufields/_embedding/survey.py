"""What can be learnt of a `Custom` function by evaluating it at every lag of the grid."""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from .._models.terms import Lags
from .._support.arrays import Shape, mesh
from .._support.arrays.rows import slabs

#: Relative to the variance: a difference that is only round-off, and one that is surely a mistake.
_ROUND_OFF, _MISTAKE = 4e-15, 1e-9


class Survey:
    """Raises `ValueError` for a function that is plainly no covariance."""

    def __init__(self, function: Callable[[Lags], np.ndarray], shape: Shape) -> None:
        #: Whether it is even in each coordinate, on the grid.
        self.even = True
        #: The largest difference between opposite lags, which no field can reproduce.
        self.asymmetry = 0.0
        self._variance = function(mesh([np.zeros(1)] * len(shape))).item()
        #: For each axis and each distance along it, the largest size.
        self._peaks = [np.zeros(n) for n in shape]
        digest = hashlib.sha256()
        other_lags = [np.arange(1.0 - n, n) for n in shape[1:]]
        for run in slabs(shape[0], math.prod(map(len, other_lags))):
            cells = mesh([np.arange(run.start, run.stop, dtype=float), *other_lags])
            values = function(cells)
            digest.update(values.tobytes())
            self._take_in(run, values, opposite=function([-lag for lag in cells]))
        self._check()
        #: For each axis and each lag along it, the largest size from there on.
        self.tails = [np.maximum.accumulate(peak[::-1])[::-1] for peak in self._peaks]
        #: Changes if the function's values on the grid do.
        self.digest = digest.digest()

    def _take_in(self, run: slice, values: np.ndarray, opposite: np.ndarray) -> None:
        """`values` has that run of lags along axis 0, and all lags along the others."""
        self.asymmetry = max(self.asymmetry, abs(values - opposite).max())
        for axis, peaks in enumerate(self._peaks):
            largest = abs(values).max(axis=tuple(k for k in range(values.ndim) if k != axis))
            if axis == 0:
                peaks[run] = largest
                continue
            zero = len(peaks) - 1
            peaks[:] = np.max([peaks, largest[zero:], largest[zero::-1]], axis=0)
            unevenness = abs(values - np.flip(values, axis)).max() if self.even else math.inf
            self.even = bool(unevenness <= _ROUND_OFF * abs(self._variance))

    def _check(self) -> None:
        variance, largest = self._variance, self._peaks[0].max()
        if self.asymmetry > _MISTAKE * variance > 0:
            raise ValueError(
                f"the Custom function differs by {self.asymmetry:.3g} between h and -h, but a covariance has "
                "C(h) = C(-h): is an abs() missing?"
            )
        if largest > variance + _MISTAKE * abs(variance):
            raise ValueError(
                f"the Custom function is {variance:.6g} at lag 0 but reaches {largest:.6g} "
                "in size, so it is no covariance: if it is a variogram, subtract it from the sill"
            )
