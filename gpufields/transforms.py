"""From standard normal fields to other marginals, on the fields' device.

Each function takes fields of mean 0 and variance 1. The transforms act point by point, so they change the
correlation too: the model describes the Gaussian field underneath. An xarray keeps its labels, and a Dask
array stays lazy.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from . import _checks
from ._arrays import Array, clip, is_traced, like, namespace, to_numpy
from ._backends import owner_of
from ._labelled import pointwise

__all__ = ["facies", "lognormal", "lognormal_parameters", "marginal"]


def lognormal_parameters(mean: float, std: float) -> tuple[float, float]:
    """The mean and variance of the logarithm of a lognormal variable with that mean and standard deviation.

    Examples
    --------
    >>> [round(x, 5) for x in lognormal_parameters(2e-5, 1.6e-5)]
    [-11.06713, 0.4947]
    """
    mean = _checks.real(mean, "mean", above=0)
    variance = math.log1p((_checks.real(std, "std", at_least=0) / mean) ** 2)
    return math.log(mean) - variance / 2, variance


def lognormal(fields: Array, mean: float, std: float) -> Array:
    """Lognormal fields with that mean and standard deviation."""
    log_mean, log_variance = lognormal_parameters(mean, std)

    def transform(z: Array) -> Array:
        return namespace(z).exp(log_mean + math.sqrt(log_variance) * z)

    return pointwise(f"lognormal(mean={mean}, std={std})", transform, fields)


def marginal(fields: Array, quantile: Any, upper: Callable[[Array], Array] | None = None) -> Array:
    """Fields with any marginal distribution: `quantile(Φ(fields))`.

    Parameters
    ----------
    quantile : callable or scipy.stats distribution
        A callable gets probabilities strictly between 0 and 1, as an array on the fields' device and in
        its widest float. A SciPy distribution, or its `ppf`, is evaluated on the host.
    upper : callable, optional
        `upper(p)` is `quantile(1 - p)`. Without it, a callable cannot tell apart values above 8.2 (5.3 in
        JAX without x64), whose probabilities all round to the last float below 1.
    """
    distribution = (
        getattr(quantile, "__self__", quantile) if getattr(quantile, "__name__", "") == "ppf" else quantile
    )
    is_scipy = hasattr(distribution, "ppf") and hasattr(distribution, "isf")
    if not (is_scipy or callable(quantile)):
        raise TypeError(f"quantile must be a function or a scipy.stats distribution, got {quantile!r}")

    def transform(z: Array) -> Array:
        if not is_scipy:
            return namespace(z).astype(_through_normal(z, quantile, upper), z.dtype)
        if is_traced(z):
            raise TypeError("a SciPy distribution cannot be traced: write quantile with jax.numpy")
        return like(_through_normal(to_numpy(z), distribution.ppf, distribution.isf), z)

    return pointwise("marginal", transform, fields)


def _through_normal(fields: Array, quantile: Any, upper: Any) -> Array:
    backend = owner_of(fields)
    xp, limits = backend.xp, np.finfo(backend.widest_dtype())
    z = xp.astype(fields, backend.dtype(backend.widest_dtype()))
    p = clip(
        backend.special("ndtr", -xp.abs(z) if upper else z), float(limits.tiny), float(1 - limits.epsneg)
    )
    return xp.where(z > 0, upper(p), quantile(p)) if upper else xp.asarray(quantile(p))


def facies(fields: Array, proportions: Sequence[float]) -> Array:
    """Labels `0, 1, ...` from low values to high, cut so that each has its proportion on average.

    Examples
    --------
    >>> facies([-2.0, 0.0, 2.0], [0.25, 0.5, 0.25]).tolist()
    [0, 1, 2]
    """
    shares = _checks.host_array(proportions, "proportions")
    if shares.ndim != 1 or not ((shares >= 0).all() and abs(shares.sum() - 1) < 1e-6):
        raise ValueError(
            f"proportions must be a list of non-negative numbers that sum to 1, got {shares.tolist()}"
        )
    thresholds = [
        -math.inf if p <= 0 else math.inf if p >= 1 else NormalDist().inv_cdf(p)
        for p in (shares.cumsum() / shares.sum())[:-1]
    ]

    def transform(z: Array) -> Array:
        xp = namespace(z)
        if not is_traced(z) and xp.any(xp.isnan(z)):
            raise ValueError("fields holds NaN, which has no label: apply a window after taking facies")
        labels = xp.zeros_like(z, dtype=xp.int32)
        for threshold in thresholds:
            labels = labels + xp.astype(z > threshold, xp.int32)
        return labels

    return pointwise(f"facies(proportions={shares.tolist()})", transform, fields)
