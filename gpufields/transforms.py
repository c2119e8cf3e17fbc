"""From standard normal fields to other marginals, on the fields' device.

Each takes fields of mean 0 and variance 1: divide others by the root of `sampler.report.variance`.
`normal_scores` gives such values for data. The transforms act point by point, so they change the correlation
too: the model describes the Gaussian field underneath. An xarray keeps its labels, and a Dask array stays
lazy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from ._backends import owner_of
from ._data.conditioning.normal_scores import NormalScores, normal_scores
from ._data.inference.lognormal import gaussian_model
from ._domains.grid import Grid, checked_grid
from ._models.base import Model, ModelLike, checked_model, traced_parameters
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike
from ._support.arrays import (
    Array,
    LibraryArray,
    clip,
    is_abstract,
    is_traced,
    library,
    like,
    namespace,
    to_numpy,
)
from ._support.arrays.labelled import pointwise

__all__ = [
    "NormalScores",
    "facies",
    "lognormal",
    "lognormal_model",
    "lognormal_parameters",
    "marginal",
    "normal_scores",
]

_Quantile = Callable[[Array], Array]
#: Proportions may miss a sum of 1 by what rounding them to six digits gives.
_ROUNDED_SUM = 1e-6


class _Distribution(Protocol):
    """One of `scipy.stats`."""

    def ppf(self, q: Any, /) -> Any: ...
    def isf(self, q: Any, /) -> Any: ...


def lognormal_parameters(mean: float, std: float) -> tuple[float, float]:
    """The mean and variance of the logarithm of a lognormal variable.

    Parameters
    ----------
    mean, std : float
        The mean and standard deviation of the variable itself.

    Returns
    -------
    tuple of two floats

    Examples
    --------
    >>> import gpufields as gf
    >>> [round(x, 5) for x in gf.transforms.lognormal_parameters(2e-5, 1.6e-5)]
    [-11.06713, 0.4947]
    """
    mean = checks.real(mean, "mean", above=0)
    variance = math.log1p((checks.real(std, "std", at_least=0) / mean) ** 2)
    return math.log(mean) - variance / 2, variance


def lognormal(fields: ArrayLike, mean: float, std: float) -> LibraryArray:
    """Lognormal fields, such as permeabilities.

    Parameters
    ----------
    fields : array
        Standard normal.
    mean, std : float
        The mean and standard deviation of the result.

    Returns
    -------
    array
        Like `fields`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.transforms.lognormal([-1.0, 0.0, 1.0], mean=10, std=5).round(2)
    array([ 5.58,  8.94, 14.34])
    """
    log_mean, log_variance = lognormal_parameters(mean, std)

    def transform(z: Array) -> LibraryArray:
        return namespace(z).exp(log_mean + math.sqrt(log_variance) * z)

    return pointwise(f"lognormal(mean={mean}, std={std})", transform, fields)


def lognormal_model(target: ModelLike, grid: Grid, mean: float = 1.0) -> Model:
    """The Gaussian model under a lognormal field that has the target's covariance or spectrum.

    For its fields `z`, with variance `v`, the lognormal field is `mean * exp(z - v / 2)`.

    Parameters
    ----------
    target : Model
        Stationary, and of one variable. A `Spectral` one with `zero_mode=False` is met at all other `k`.
    grid : Grid
        Periodic on every axis, or on none.
    mean : float
        Of the lognormal field.

    Returns
    -------
    Model
        On a periodic grid a `Spectral` one, which holds there alone; and otherwise a `Custom` one.

    Raises
    ------
    ValueError
        If no lognormal field has that covariance, or none can be drawn exactly on the grid.

    Examples
    --------
    >>> import gpufields as gf
    >>> model = gf.transforms.lognormal_model(gf.Exponential(length=2, variance=4), gf.Grid(20), mean=2)
    >>> model.covariance([[0], [2]]).round(4)
    array([0.6931, 0.3133])
    """
    if traced_parameters(model := checked_model(target)):
        raise TypeError("target cannot have traced parameters: make the model outside the transform")
    return gaussian_model(model, checked_grid(grid), checks.real(mean, "mean", above=0))


def marginal(
    fields: ArrayLike, quantile: _Quantile | _Distribution, upper: _Quantile | None = None
) -> LibraryArray:
    """Fields with any marginal distribution: `quantile(Φ(fields))`.

    Parameters
    ----------
    fields : array
        Standard normal.
    quantile : callable or scipy.stats distribution
        A callable gets probabilities strictly between 0 and 1, as an array on the fields' device and in
        its widest float; or as a NumPy array, if it cannot take that. A SciPy distribution, or its `ppf`, is
        evaluated on the host.
    upper : callable, optional
        `upper(p)` is `quantile(1 - p)`. Without it, a callable cannot tell apart values above 8.2 (5.3 in
        JAX without x64), whose probabilities all round to the last float below 1.

    Returns
    -------
    array
        Like `fields`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.transforms.marginal([-1.0, 0.0, 1.0], lambda p: 100 * p).round(1)  # uniform from 0 to 100
    array([15.9, 50. , 84.1])
    """
    distribution: Any = quantile
    if getattr(quantile, "__name__", "") == "ppf":
        distribution = getattr(quantile, "__self__", quantile)
    is_scipy = hasattr(distribution, "ppf") and hasattr(distribution, "isf")
    if not (is_scipy or callable(quantile)):
        raise TypeError(f"quantile must be a function or a scipy.stats distribution, got {quantile!r}")

    functions = (distribution.ppf, distribution.isf) if is_scipy else (quantile, upper)

    def transform(z: Array) -> LibraryArray:
        if is_scipy and is_traced(z):
            raise TypeError(
                "a SciPy distribution cannot be traced or give gradients: write quantile in their library"
            )
        if not is_scipy:
            try:
                return namespace(z).astype(_through_normal(z, *functions), z.dtype)
            except (TypeError, RuntimeError):  # as NumPy's functions raise for a tensor on a GPU
                if is_traced(z) or library(z) == "numpy":
                    raise
        return like(_through_normal(to_numpy(z), *functions), z)

    return pointwise("marginal", transform, fields)


def _through_normal(fields: Array, quantile: Any, upper: _Quantile | None) -> Array:
    ops = owner_of(fields).ops
    xp, dtype = ops.xp, ops.widest_dtype()
    z, limits = xp.astype(fields, ops.dtype(dtype)), np.finfo(dtype)
    # Given `upper`, each value goes through the probability of its own tail, which keeps its digits.
    p = ops.special("ndtr", -xp.abs(z) if upper else z)
    p = clip(p, float(limits.tiny), float(1 - limits.epsneg))
    lower = ops.asarray(quantile(p))
    return xp.where(z > 0, ops.asarray(upper(p)), lower) if upper else lower


def facies(fields: ArrayLike, proportions: ArrayLike) -> LibraryArray:
    """Labels `0, 1, ...` from low values to high, as for rock types.

    Parameters
    ----------
    fields : array
        Standard normal.
    proportions : sequence of float
        The share of each label, on average. They sum to 1.

    Returns
    -------
    array of int32
        With the shape of `fields`. Under `jit`, where nothing can be raised, a NaN gives -1.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.transforms.facies([-2.0, 0.0, 2.0], [0.25, 0.5, 0.25]).tolist()
    [0, 1, 2]
    """
    shares = checks.host_array(proportions, "proportions")
    if shares.ndim != 1 or not ((shares >= 0).all() and abs(shares.sum() - 1) < _ROUNDED_SUM):
        raise ValueError(
            f"proportions must be a list of non-negative numbers that sum to 1, got {shares.tolist()}"
        )
    thresholds = ndtri(shares.cumsum()[:-1] / shares.cumsum()[-1]).tolist()

    def transform(z: Array) -> LibraryArray:
        xp = namespace(z)
        if not is_abstract(z) and xp.any(xp.isnan(z)):
            raise ValueError("fields holds NaN, which has no label: apply a window after taking facies")
        labels = xp.zeros_like(z, dtype=xp.int32)
        for threshold in thresholds:
            labels = labels + xp.astype(z > threshold, xp.int32)
        return xp.where(xp.isnan(z), -1, labels) if is_abstract(z) else labels

    return pointwise(f"facies(proportions={shares.tolist()})", transform, fields)
