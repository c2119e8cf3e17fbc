"""What can be learnt of a `Custom` function by evaluating it at every lag of the grid."""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from .._arrays import Shape, mesh
from .._backends.host import Host
from .._models.base import Lags


class Survey:
    def __init__(self, function: Callable[[Lags], np.ndarray], shape: Shape) -> None:
        variance = function(mesh([np.zeros(1)] * len(shape))).item()
        slack = 4e-15 * abs(variance)
        lags = [np.arange(1.0 - n, n) for n in shape[1:]]
        peaks = [np.zeros(n) for n in shape]
        digest = hashlib.sha256()
        #: Whether it is even in each coordinate, on the grid.
        self.even = True
        #: The largest difference between opposite lags, which no field can reproduce.
        self.asymmetry = 0.0
        rows = max(1, Host.slab // math.prod(map(len, lags)))
        for first in range(0, shape[0], rows):
            cells = mesh([np.arange(first, min(first + rows, shape[0]), dtype=float), *lags])
            values = function(cells)
            digest.update(values.tobytes())
            self.asymmetry = max(self.asymmetry, abs(values - function([-c for c in cells])).max())
            for axis, n in enumerate(shape):
                peak = abs(values).max(axis=tuple(k for k in range(len(shape)) if k != axis))
                if axis == 0:
                    peaks[0][first : first + rows] = peak
                else:
                    peaks[axis] = np.maximum(peaks[axis], np.maximum(peak[n - 1 :], peak[n - 1 :: -1]))
                    self.even = self.even and abs(values - np.flip(values, axis)).max() <= slack
        if self.asymmetry > 1e-9 * abs(variance) and variance > 0:
            raise ValueError(
                f"the Custom function differs by {self.asymmetry:.3g} between h and -h, but a covariance has "
                "C(h) = C(-h): is an abs() missing?"
            )
        if peaks[0].max() > variance + 1e-9 * abs(variance):
            raise ValueError(
                f"the Custom function is {variance:.6g} at lag 0 but reaches {peaks[0].max():.6g} "
                "in size, so it is no covariance: if it is a variogram, subtract it from the sill"
            )
        #: For each axis and each lag along it, the largest size from there on.
        self.tails = [np.maximum.accumulate(peak[::-1])[::-1] for peak in peaks]
        #: Changes if the function's values on the grid do.
        self.digest = digest.digest()
