"""Pointwise transforms from standard normal fields to other marginal distributions.

The inputs must have mean 0 and variance 1, so divide other fields by the square root of
`sampler.report.variance`. `normal_scores` transforms data to that scale. A transform also changes the
correlation: the covariance model describes the Gaussian field before it. Results stay on the fields' device,
an xarray object keeps its labels, and a Dask array stays lazy.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ._backends import owner_of
from ._data.conditioning.normal_scores import NormalScores, normal_scores
from ._data.inference.lognormal import gaussian_model
from ._domains.grid import Grid, checked_grid
from ._domains.labels import aligned_with
from ._models.base import Model, ModelLike, checked_model, traced_parameters
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike
from ._support.arrays import (
    Array,
    LibraryArray,
    as_real_array,
    clip,
    is_abstract,
    is_traced,
    library,
    like,
    namespace,
    to_numpy,
)
from ._support.arrays.host import HOST
from ._support.arrays.labelled import pointwise, unlabelled

__all__ = [
    "NormalScores",
    "facies",
    "lognormal",
    "lognormal_model",
    "lognormal_parameters",
    "marginal",
    "normal_scores",
]

#: A quantile function: the inverse of a cumulative distribution function.
_Quantile = Callable[[Array], Array]
#: The tolerance on the sum of facies proportions, which allows for rounding them to six digits.
_MAX_PROPORTION_SUM_ERROR = 1e-6


class _Distribution(Protocol):
    """A `scipy.stats` distribution: `ppf(q)` is its quantile at `q`, and `isf(q)` its quantile at `1 - q`."""

    def ppf(self, q: Any, /) -> Any: ...
    def isf(self, q: Any, /) -> Any: ...


def lognormal_parameters(mean: float, std: float) -> tuple[float, float]:
    """Return the mean and variance of the logarithm of a lognormal variable.

    Parameters
    ----------
    mean, std : float
        The mean and standard deviation of the variable itself.

    Returns
    -------
    log_mean, log_variance : float
        `log_variance = log(1 + (std / mean)**2)` and `log_mean = log(mean) - log_variance / 2`.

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
    """Transform standard normal fields to lognormal ones, such as permeabilities.

    The result is `exp(m + sqrt(v) * fields)`, where `m, v = lognormal_parameters(mean, std)`.

    Parameters
    ----------
    fields : array
        Fields with mean 0 and variance 1.
    mean, std : float
        The mean and standard deviation of the result.

    Returns
    -------
    array
        An array with the shape, library and device of `fields`.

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
    """Find the Gaussian model whose exponentiated fields have a target covariance or spectrum.

    If `z` is a field of the returned model, with variance `v`, the lognormal field is
    `mean * exp(z - v / 2)`. The Gaussian covariance is `log(1 + C(h) / mean**2)`, where `C` is the target
    covariance.

    Parameters
    ----------
    target : Model
        The stationary, univariate model that the lognormal field should follow. A `Spectral` target with
        `zero_mode=False` is matched at every wave vector except 0.
    grid : Grid
        The grid to draw on. It must be periodic on every axis, or on none.
    mean : float
        The mean of the lognormal field.

    Returns
    -------
    Model
        A `Spectral` model, valid only on this grid, if the grid is periodic; otherwise a `Custom` model.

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
    """Transform standard normal fields to any marginal distribution, as `quantile(Φ(fields))`.

    `Φ` is the standard normal distribution function.

    Parameters
    ----------
    fields : array
        Fields with mean 0 and variance 1.
    quantile : callable or scipy.stats distribution
        The target distribution's quantile function. It receives probabilities strictly between 0 and 1, on
        the fields' device and in the highest precision there. If it rejects that array, it receives a NumPy
        array instead. A SciPy distribution, or its `ppf`, is evaluated on the host.
    upper : callable, optional
        The function `upper(p) = quantile(1 - p)`, for accuracy in the upper tail. Without it, field values
        above 8.2 (5.3 in JAX without x64) all give one result, since their probabilities round to one float.

    Returns
    -------
    array
        An array with the shape, library and device of `fields`.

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

    def transform(z: Array) -> LibraryArray:
        if is_scipy and is_traced(z):
            raise TypeError(
                "a SciPy distribution cannot be traced or give gradients: write quantile in the fields' "
                "array library"
            )
        if is_scipy:
            return like(_apply_scipy_distribution(to_numpy(z), distribution), z)
        try:
            return namespace(z).astype(_apply_quantile(z, quantile, upper), z.dtype)
        except (TypeError, RuntimeError):  # as NumPy's functions raise for a tensor on a GPU
            if is_traced(z) or library(z) == "numpy":
                raise
        return like(_apply_quantile(to_numpy(z), quantile, upper), z)

    return pointwise("marginal", transform, fields)


def _apply_scipy_distribution(fields: np.ndarray, distribution: _Distribution) -> Array:
    """Use `ppf` for the lower half and `isf` for the upper. Each gets NaN, which SciPy skips, elsewhere."""
    return _apply_quantile(
        fields,
        lambda p: distribution.ppf(np.where(fields > 0, np.nan, np.asarray(p))),
        lambda p: distribution.isf(np.where(fields > 0, np.asarray(p), np.nan)),
    )


def _apply_quantile(fields: Array, quantile: Any, upper: _Quantile | None) -> Array:
    """Compute `quantile(Φ(z))`, or `upper(Φ(-z))` where z > 0 if `upper` is given."""
    ops = owner_of(fields).ops
    xp, dtype = ops.xp, ops.widest_dtype()
    z, limits = xp.astype(fields, ops.dtype(dtype)), np.finfo(dtype)
    # A small tail probability keeps its relative precision, whereas one near 1 does not.
    p = ops.special("ndtr", -xp.abs(z) if upper else z)
    p = clip(p, float(limits.tiny), float(1 - limits.epsneg))
    lower = ops.asarray(quantile(p))
    return xp.where(z > 0, ops.asarray(upper(p)), lower) if upper else lower


def facies(fields: ArrayLike, proportions: ArrayLike) -> LibraryArray:
    """Threshold standard normal fields into categories `0, 1, ...`, such as rock types, from low to high.

    Parameters
    ----------
    fields : array
        Fields with mean 0 and variance 1.
    proportions : array of shape (..., m)
        The probability of each of `m` labels, along the last axis, where they sum to 1. Any other axes
        broadcast to `fields`, so the proportions may vary in space.

    Returns
    -------
    array of int32
        The labels, with the shape of `fields`. Under `jit`, where no error can be raised, a NaN or invalid
        proportions give -1.

    Notes
    -----
    This is the truncated Gaussian model. A value `z` gets the smallest label `k` for which
    `Φ(z) <= proportions[0] + ... + proportions[k]`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.transforms.facies([-2.0, 0.0, 2.0], [0.25, 0.5, 0.25]).tolist()
    [0, 1, 2]
    >>> gf.transforms.facies([0.0, 0.0], [[0.9, 0.1], [0.1, 0.9]]).tolist()
    [0, 1]
    """
    thresholds, is_valid = _thresholds(proportions, fields)

    def transform(z: Array, is_valid: LibraryArray, *thresholds: Array) -> LibraryArray:
        xp, ops = namespace(z), owner_of(z).ops
        if is_abstract(is_valid):
            ops.require_tracing("proportions", is_valid)
        if not is_abstract(z) and xp.any(xp.isnan(z)):
            raise ValueError("fields holds NaN, which has no label: apply a window after taking facies")
        labels = xp.zeros_like(z, dtype=xp.int32)
        for threshold in thresholds:
            labels = labels + xp.astype(z > xp.astype(ops.asarray(threshold), z.dtype), xp.int32)
        if is_abstract(z) or is_abstract(is_valid):
            return xp.where(xp.isnan(z) | ~is_valid, -1, labels)
        return labels

    is_listed = not (is_valid.ndim or is_abstract(is_valid))
    shown = checks.host_array(proportions, "proportions").tolist() if is_listed else "varying"
    return pointwise(f"facies(proportions={shown})", transform, fields, is_valid, *thresholds)


def _thresholds(proportions: Any, fields: ArrayLike) -> tuple[list[Array], Array]:
    """The `m - 1` thresholds Φ⁻¹(cumulative proportion), and a mask of where the proportions are valid.

    Invalid proportions raise an error, except under `jit`, where their values are unknown and the mask is
    needed.
    """
    given = proportions if library(proportions) == "xarray" else as_real_array(proportions, "proportions")
    if not given.ndim or not given.shape[-1]:
        raise ValueError(f"proportions must list the facies along a last axis, got shape {given.shape}")
    shares = [unlabelled(aligned_with(given[..., k], fields, "proportions")) for k in range(given.shape[-1])]
    ops = owner_of(shares[0]).ops if is_traced(shares[0]) else HOST
    if not is_abstract(shares[0]):
        shares, ops = [HOST.asarray(ops.detached(share), "float64") for share in shares], HOST
    shape = as_real_array(unlabelled(fields), "fields").shape
    checks.broadcasts(shares[0].shape, shape, "proportions, without their last axis for the facies,")
    *sums, total = itertools.accumulate(shares)
    is_valid = (abs(total - 1) < _MAX_PROPORTION_SUM_ERROR) & ops.xp.all(ops.xp.stack(shares) >= 0, axis=0)
    if not is_abstract(is_valid) and not is_valid.all():
        first = np.stack(shares, axis=-1)[~is_valid][0].tolist()
        raise ValueError(
            f"proportions must be non-negative and sum to 1 along their last axis, unlike {first}"
        )
    return [ops.special("ndtri", cumulative / total) for cumulative in sums], is_valid
