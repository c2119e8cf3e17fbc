"""The maps of a posterior in the data's units, which all follow from its Gaussian mean and variance."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from .._errors import OutOfReachError
from .._samplers.conditional import ConditionalSampler
from .._support.arrays import along, to_numpy
from .data import GivenData
from .remarks import note

#: Draws for a variance that cannot be had exactly.
_ESTIMATE_DRAWS = 32
#: These are shares of a variable's spread. A cell whose deviation is below the first is known; and then its
#: mean may be as far as the second from the datum.
_KNOWN, _MISFIT = 1e-6, {"float32": 3e-4, "float64": 1e-7}


class Maps:
    def __init__(self, posterior: ConditionalSampler, data: GivenData) -> None:
        self._posterior, self._data = posterior, data
        #: Once the variance has been needed, they say so if it is only an estimate.
        self.attributes: dict[str, str] = {}

    def mean(self) -> np.ndarray:
        return self._moments[0] if self._data.attributes else self._mean

    def variance(self) -> np.ndarray:
        return self._moments[1]

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """The transforms rise, so they keep quantiles."""
        scores = along(ndtri(np.array(probabilities)), 0, 1 + self._mean.ndim)
        return self._data.back(self._mean + scores * self._deviation)

    def exceedances(self, thresholds: Sequence[float]) -> np.ndarray:
        """The probability of a value above each."""
        excess = self._mean - along(self._data.forward(np.array(thresholds)), 0, 1 + self._mean.ndim)
        is_known = self._deviation == 0
        of_others = ndtr(excess / np.where(is_known, 1, self._deviation))
        dtype = self._posterior.dtype
        round_off = _MISFIT[dtype.name] * self._spread + 8 * np.finfo(dtype).eps * abs(self._mean)
        return np.where(is_known, excess > round_off, of_others)

    @functools.cached_property
    def _mean(self) -> np.ndarray:
        return to_numpy(self._posterior.mean).astype(float)

    @functools.cached_property
    def _variance(self) -> np.ndarray:
        with contextlib.suppress(OutOfReachError):
            return to_numpy(self._posterior.variance).astype(float)
        variance, errors = map(to_numpy, self._posterior.estimate_variance(seed=0, count=_ESTIMATE_DRAWS))
        shares = errors[variance > 0] / variance[variance > 0]
        text = (
            f"estimated from {_ESTIMATE_DRAWS} draws, with a standard error of {np.median(shares):.1%} in "
            f"the median cell and below {np.quantile(shares, 0.99):.1%} in 99 of 100"
        )
        note(f"with so many data the variance is {text}")
        self.attributes["conditional_variance"] = text
        return variance.astype(float)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._data.moments(self._mean, self._variance)

    @functools.cached_property
    def _deviation(self) -> np.ndarray:
        deviation = np.sqrt(self._variance)
        return np.where(deviation > _KNOWN * self._spread, deviation, 0)

    @functools.cached_property
    def _spread(self) -> np.ndarray:
        """For each variable."""
        axes = tuple(range(-self._posterior.grid.ndim, 0))
        return np.sqrt(self._variance.max(axes, keepdims=True)) + np.ptp(self._mean, axes, keepdims=True)
