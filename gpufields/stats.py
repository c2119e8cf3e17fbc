"""Empirical variograms, covariances and power spectra, for checking fields and exploring data.

Functions that take `fields` return one result per field of a batch, on the fields' device. Pairs with a
missing value (NaN or masked) are left out, and a lag with no remaining pair gives NaN.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._backends import operand_for, owner_of
from ._data.inference.dataset import read_dataset
from ._data.inference.lag_means import grid_mean, pair_means
from ._data.inference.spectra import degree_averages, shell_averages
from ._data.inference.variograms import DEFAULT_LAG_SHARE, Bins, binned
from ._domains.base import Domain
from ._domains.globe import Globe
from ._domains.grid import Grid, batch_shape, checked_grid
from ._domains.labels import aligned, aligned_with
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike
from ._support.arrays import (
    Array,
    LibraryArray,
    as_real_array,
    device_scope,
    is_abstract,
    is_traced,
    library,
    namespace,
)
from ._support.arrays.labelled import pointwise, unlabelled

__all__ = [
    "EmpiricalVariogram",
    "PowerLaw",
    "PowerSpectrum",
    "covariance",
    "empirical_variogram",
    "power_spectrum",
    "stein_estimates",
    "variogram",
]

#: `covariance` rejects its default mean of 0 if the fields' average is more standard deviations away than
#: this.
_MAX_DEVIATIONS = 4


def variogram(fields: ArrayLike, grid: Grid, lags: ArrayLike) -> LibraryArray:
    """Estimate the variogram of gridded fields: the mean of `(z(x + h) - z(x))**2 / 2` at each lag `h`.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        The fields' grid.
    lags : integers of shape (k, d), or (d,) for one lag
        The lags in cells, which may be negative. Compare with `model.variogram(lags * spacing)`.

    Returns
    -------
    array of shape (..., k), or (...)
        The semivariance of each field at each lag.

    See Also
    --------
    empirical_variogram : Bin the pairs by distance, for scattered or gridded data.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.stats.variogram([0.0, 1.0, 3.0], gf.Grid(3), [[1], [2]])
    array([1.25, 4.5 ])
    """
    return pair_means(_on_grid(fields, grid), grid, lags, _half_squared_difference)


def covariance(fields: ArrayLike, grid: Grid, lags: ArrayLike, mean: ArrayLike | None = None) -> LibraryArray:
    """Estimate the covariance of gridded fields: the mean of `(z(x + h) - mean) (z(x) - mean)` at each lag.

    The estimate is unbiased because the mean is known. Subtracting each field's own average would bias it
    downward, strongly so unless the correlation length is small compared with the grid.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        The fields' grid.
    lags : integers of shape (k, d), or (d,) for one lag
        The lags `h` in cells, which may be negative.
    mean : float or array, optional
        The fields' true mean. It broadcasts to `fields`. By default it is 0, and fields whose average is over
        4 of their standard deviations from 0 are refused.

    Returns
    -------
    array of shape (..., k), or (...)
        The covariance of each field at each lag.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.stats.covariance([3.0, 2.0, 4.0], gf.Grid(3), [[1], [2]], mean=1)
    array([2.5, 6. ])
    """
    fields = aligned(fields, checked_grid(grid), "fields", anywhere=True)
    if mean is None:
        mean = _default_mean(_on_grid(fields, grid), grid)
    mean = aligned_with(mean, fields, "mean") if library(fields) == "xarray" else aligned(mean, grid, "mean")
    values, mean = _on_grid(fields, grid), as_real_array(unlabelled(mean), "mean")
    checks.broadcasts(np.shape(mean), values.shape, "mean")
    centred = pointwise("centred", lambda z, mean: z - operand_for(z, mean, "mean"), values, mean)
    return pair_means(centred, grid, lags, operator.mul)


def _default_mean(fields: Array, grid: Grid) -> float:
    """Return the default mean 0, or raise if the fields' average is far from it.

    The check is skipped under `jit` and for Dask arrays, whose values are not available.
    """
    if is_abstract(fields) or library(fields) == "dask":
        return 0.0
    batch_shape(fields, grid)
    xp, values = namespace(fields), owner_of(fields).ops.detached(fields) if is_traced(fields) else fields
    with device_scope(values):
        present = ~xp.isnan(values)
        filled = xp.where(present, values, 0.0)
        terms = xp.astype(present, values.dtype), filled, filled**2
        count, total, squares = (float(xp.sum(grid_mean(term, grid))) for term in terms)
    # The test is average² > _MAX_DEVIATIONS² * variance, rearranged to avoid cancellation.
    if (1 + _MAX_DEVIATIONS**2) * total**2 > _MAX_DEVIATIONS**2 * squares * count:
        raise ValueError(
            f"mean was not given, but the fields average {total / count:.4g}, far from the default of 0: "
            "pass their true mean, or mean=0 if that is meant"
        )
    return 0.0


class EmpiricalVariogram(NamedTuple):
    """The result of `empirical_variogram`: each bin's mean lag, semivariance and number of pairs.

    The fields are `lags`, `semivariances` and `pairs`.
    """

    lags: np.ndarray
    semivariances: np.ndarray
    pairs: np.ndarray


def empirical_variogram(
    where: ArrayLike | Domain,
    values: ArrayLike,
    bins: int = 15,
    max_lag: float | None = None,
    direction: ArrayLike | None = None,
    tolerance: float = 22.5,
    *,
    progress: bool | None = None,
) -> EmpiricalVariogram:
    """Estimate the variogram of data: half the mean squared difference of pairs, binned by their distance.

    Parameters
    ----------
    where : (k, d) array or Domain
        The locations of the data. Along a grid's periodic axes, distances are to the nearest image. On a
        sphere they are chords.
    values : array
        One value per point, or an array of the domain's shape with NaN for gaps. For `p` variables the shape
        is `(k, p)` or `(p, *domain.shape)`, with NaN where a variable was not measured.
    bins : int
        The number of bins, of equal width. Each includes its upper edge.
    max_lag : float, optional
        Where the last bin ends. By default, at a third of the diagonal of the box around the data.
    direction : (d,) array, optional
        Count only the pairs that lie along this vector or its opposite.
    tolerance : float
        The largest angle from `direction`, in degrees.
    progress : bool, optional
        Whether to show a progress bar for scattered data. By default it appears if over 500 million pairs
        must be examined. A smaller `max_lag` reduces that number.

    Returns
    -------
    lags, semivariances, pairs : NumPy arrays of shape (bins,)
        Each bin's mean distance, its semivariance and its number of pairs. An empty one has NaN, NaN and 0.
        For `p` variables the last two have shape `(bins, p, p)`, and `lags` averages over the variables.

    Notes
    -----
    The cross-variogram of variables `i` and `j` is the mean of `(zᵢ(x) - zᵢ(y)) (zⱼ(x) - zⱼ(y)) / 2`, over
    the pairs of points `x` and `y` at which both were measured.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.stats.empirical_variogram([0, 1, 2.5], [0.0, 1.0, 3.0], bins=2, max_lag=3)
    EmpiricalVariogram(lags=array([1.25, 2.5 ]), semivariances=array([1.25, 4.5 ]), pairs=array([2, 1]))
    """
    data = read_dataset(where, values, 2)
    if not 0 <= (angle := checks.real(tolerance, "tolerance")) <= 90:
        raise ValueError(f"tolerance must be from 0 to 90 degrees, got {angle}")
    layout = Bins(
        checks.size(bins, "bins"),
        DEFAULT_LAG_SHARE * data.diameter if max_lag is None else checks.real(max_lag, "max_lag", above=0),
        None if direction is None else checks.unit_vector(direction, "direction", data.domain.space_ndim),
        math.cos(math.radians(angle)),
    )
    lags, semivariances, pairs = binned(
        data, layout, None if progress is None else checks.flag(progress, "progress")
    )
    if data.variable_axis is None:
        return EmpiricalVariogram(lags.ravel(), semivariances.ravel(), pairs.ravel().astype(np.int64))
    distances, counts = (np.trace(x, axis1=1, axis2=2) for x in (np.nan_to_num(lags) * pairs, pairs))
    return EmpiricalVariogram(
        distances / np.where(counts, counts, np.nan), semivariances, pairs.astype(np.int64)
    )


class PowerSpectrum(NamedTuple):
    """The result of `power_spectrum`: each shell's wave number `k`, `power` and number of `modes`."""

    k: np.ndarray
    power: LibraryArray
    modes: np.ndarray


def power_spectrum(
    fields: ArrayLike, grid: Grid | Globe, bins: int | ArrayLike | None = None
) -> PowerSpectrum:
    """Estimate the power spectrum: the periodogram, averaged over shells of wave vectors of similar length.

    The power is the domain's volume times the squared modulus of the Fourier coefficient, as in `Spectral`.

    Along each axis that is not periodic, the fields are tapered with a Hann window, so that their edges leak
    no power to short waves. That blends each wave number with its two neighbours. On a periodic grid there
    is no taper, and the estimate is unbiased. The first call for a grid also sorts its wave vectors into
    shells, which takes as long as about ten FFTs.

    On a whole `Globe`, a shell is by default one degree `l`, from 0 on. It has `2 l + 1` modes, and the power
    `C_l` of `AngularSpectrum`. The highest degree is below half the number of meridians, and below the number
    of latitudes. For a field with no higher degree, `C_l` is exactly the mean square of its coefficients.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch, with no missing values.
    grid : Grid or Globe
        The fields' grid.
    bins : int or array, optional
        The number of shells, of equal width up to the largest wave number; or their edges. A shell includes
        its upper edge. By default one shell is centred on each multiple of the smallest wave number, and
        empty shells are dropped.

    Returns
    -------
    k : NumPy array of shape (shells,)
        Each shell's mean angular wave number. The fields' average, at `k = 0`, belongs to no shell.
    power : array of shape (..., shells)
        The mean power of each field in each shell, or NaN for an empty shell.
    modes : NumPy array of shape (shells,)
        The number of wave vectors in each shell. For a Gaussian field the relative standard error of `power`
        is about `sqrt(2 / modes)`, times up to 1.4 per tapered axis.

    Examples
    --------
    >>> import gpufields as gf
    >>> k, power, modes = gf.stats.power_spectrum([1.0, 0.0, -1.0, 0.0], gf.Grid(4, periodic=True))
    >>> k.round(2), power, modes
    (array([1.57, 3.14]), array([1., 0.]), array([2, 1]))
    """
    averages: Callable[..., tuple[np.ndarray, LibraryArray, np.ndarray]] = shell_averages
    if getattr(grid, "sphere_radius", None):
        checks.instance(grid, "on a sphere, grid", Globe, "gf.Globe(range(360), range(-90, 91))")
        values, averages = _with_nan_for_missing(aligned(fields, grid, "fields")), degree_averages
    else:
        values = _on_grid(fields, grid)
    values = np.asarray(values) if library(values) == "dask" else values
    leading, ops = batch_shape(values, grid), owner_of(values).ops
    with ops.scope():
        is_finite = ops.xp.all(ops.xp.isfinite(values))
        if not (is_abstract(is_finite) or is_finite):
            raise ValueError("fields have missing or infinite values: fill them, or use empirical_variogram")
        k, power, modes = averages(ops, ops.xp.reshape(values, (math.prod(leading), *grid.shape)), grid, bins)
        return PowerSpectrum(k, ops.xp.reshape(power, (*leading, len(k))), modes)


class PowerLaw(NamedTuple):
    """A power-law variogram `c * |h|^alpha`, which is that of `FractionalBrownian(hurst=alpha / 2, scale=c)`.

    Examples
    --------
    >>> import gpufields as gf
    >>> alpha, c = gf.stats.stein_estimates([0.0, 3.0, 6.0], gf.Grid(3))
    >>> print(alpha, c)
    2.0 4.5
    """

    #: The exponent, with one value per field.
    alpha: Array
    #: The variogram at unit distance, with one value per field.
    c: Array


def stein_estimates(fields: ArrayLike, grid: Grid) -> PowerLaw:
    """Estimate a power-law variogram `c * |h|^alpha` from the variogram at lags of one and two cells.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        The fields' grid, with the same spacing and at least 3 points on every axis.

    Returns
    -------
    PowerLaw
        The estimates `alpha` and `c` for each field.

    Notes
    -----
    Let `γ₁` and `γ₂` be the empirical variogram at one and two cells, averaged over the axes. Then
    `alpha = log₂(γ₂ / γ₁)` and `c = γ₁ / spacing**alpha`. These are Stein's equations (5.1) to (5.3).

    References
    ----------
    - Stein (2002), Fast and exact simulation of fractional Brownian surfaces, *J. Comput. Graph. Stat.* 11.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid((200, 200))
    >>> surface = gf.sample(gf.FractionalBrownian(hurst=0.3), grid, seed=0)
    >>> print(gf.stats.stein_estimates(surface, grid).alpha.round(1))
    0.6
    """
    values = _on_grid(fields, grid)
    batch_shape(values, grid)
    if min(grid.shape) < 3 or not np.allclose(grid.spacing, grid.spacing[0], rtol=1e-9, atol=0):
        raise ValueError("grid must have the same spacing, and at least 3 points, on every axis")
    xp, along_axes = namespace(values), np.eye(grid.ndim)
    with device_scope(values):
        near = xp.mean(variogram(values, grid, along_axes), axis=-1)
        far = xp.mean(variogram(values, grid, 2 * along_axes), axis=-1)
        alpha = xp.log(far / near) / math.log(2)
        return PowerLaw(alpha, near / grid.spacing[0] ** alpha)


def _on_grid(fields: object, grid: Domain) -> Array:
    """The fields as a plain array in the grid's axis order, with NaN for masked values.

    Lags are in cells, so the coordinates of labelled fields may be shifted from the grid's.
    """
    return _with_nan_for_missing(aligned(fields, checked_grid(grid), "fields", anywhere=True))


def _with_nan_for_missing(fields: object) -> Array:
    values = as_real_array(unlabelled(fields), "fields")
    return values.filled(math.nan) if np.ma.isMaskedArray(values) else values


def _half_squared_difference(a: Array, b: Array) -> Array:
    return (a - b) ** 2 / 2
