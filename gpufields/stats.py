"""Empirical statistics. Those of `fields` give one result for each field of a batch, on the fields' device.

Pairs with a missing value (NaN, or masked) are left out. A lag with no pair left gives NaN.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ._backends import operand_for, owner_of
from ._data.inference.dataset import read_dataset
from ._data.inference.spectra import degree_averages, shell_averages
from ._data.inference.variograms import USUAL_REACH, Bins, binned
from ._domains.base import Domain
from ._domains.globe import Globe
from ._domains.grid import Grid, batch_shape, checked_grid
from ._domains.labels import aligned, aligned_with
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike
from ._support.arrays import (
    Array,
    LibraryArray,
    along,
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

#: Values that one block of GPU threads sums.
_RUN = 2**12
#: An unstated mean of 0 is refused beyond this many standard deviations from the average.
_MAX_DEVIATIONS = 4
#: A function of the values at the two ends of each pair of points.
_OfPair: TypeAlias = Callable[[Array, Array], Array]


def variogram(fields: ArrayLike, grid: Grid, lags: ArrayLike) -> LibraryArray:
    """Half the mean squared difference over all pairs of points at each lag.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        The fields' grid.
    lags : integers of shape (k, d), or (d,) for one lag
        In cells; they may be negative. The model's values are `model.variogram(lags * spacing)`.

    Returns
    -------
    array of shape (..., k), or (...)

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.stats.variogram([0.0, 1.0, 3.0], gf.Grid(3), [[1], [2]])
    array([1.25, 4.5 ])
    """
    return _pair_means(_on_grid(fields, grid), grid, lags, _half_squared_difference)


def covariance(fields: ArrayLike, grid: Grid, lags: ArrayLike, mean: ArrayLike | None = None) -> LibraryArray:
    """The mean product over all pairs of points at each lag, about a known mean.

    This is unbiased. Subtracting each field's own average instead would bias it down, by much when the
    range is not small beside the grid.

    Parameters
    ----------
    fields, grid, lags
        As for `variogram`.
    mean : float or array, optional
        The fields' true mean. It broadcasts to `fields`. By default it is 0, and fields whose average is over
        4 of their standard deviations from 0 are refused.

    Returns
    -------
    array of shape (..., k), or (...)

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
    return _pair_means(centred, grid, lags, operator.mul)


def _default_mean(fields: Array, grid: Grid) -> float:
    """0, unless the values contradict it. Abstract and lazy ones cannot be looked at."""
    if is_abstract(fields) or library(fields) == "dask":
        return 0.0
    batch_shape(fields, grid)
    xp, values = namespace(fields), owner_of(fields).ops.detached(fields) if is_traced(fields) else fields
    with device_scope(values):
        present = ~xp.isnan(values)
        filled = xp.where(present, values, 0.0)
        terms = xp.astype(present, values.dtype), filled, filled**2
        count, total, squares = (float(xp.sum(_grid_mean(term, grid))) for term in terms)
    # This is average² > k² variance, multiplied out so that nothing cancels.
    if (1 + _MAX_DEVIATIONS**2) * total**2 > _MAX_DEVIATIONS**2 * squares * count:
        raise ValueError(
            f"mean was not given, but the fields average {total / count:.4g}, far from the default of 0: "
            "pass their true mean, or mean=0 if that is meant"
        )
    return 0.0


class EmpiricalVariogram(NamedTuple):
    """The `lags`, `semivariances` and `pairs` of each bin, as `empirical_variogram` returns them."""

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
    """Half the mean squared difference over all pairs of data, by their distance.

    Parameters
    ----------
    where : (k, d) array or Domain
        Where the data are. Along a grid's periodic axes, distances are to the nearest image. On a sphere
        they are chords.
    values : array
        One for each point; or with the domain's shape, and NaN for gaps. For `p` variables the shape is
        `(k, p)` or `(p, *domain.shape)`, with NaN where one was not measured.
    bins : int
        How many equally wide bins there are. Each includes its upper edge.
    max_lag : float, optional
        Where the last bin ends. By default, at a third of the diagonal of the box around the data.
    direction : (d,) array, optional
        Count only the pairs that lie along this vector, either way.
    tolerance : float
        The largest angle from `direction`, in degrees.
    progress : bool, optional
        Whether to show a bar for scattered data. By default it appears if there are over 500 million pairs
        near enough to visit. A smaller `max_lag` leaves fewer.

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
        USUAL_REACH * data.diameter if max_lag is None else checks.real(max_lag, "max_lag", above=0),
        None if direction is None else checks.unit_vector(direction, "direction", data.domain.space_ndim),
        math.cos(math.radians(angle)),
    )
    lags, halves, pairs = binned(
        data, layout, None if progress is None else checks.flag(progress, "progress")
    )
    if data.variable_axis is None:
        return EmpiricalVariogram(lags.ravel(), halves.ravel(), pairs.ravel().astype(np.int64))
    distances, counts = (np.trace(x, axis1=1, axis2=2) for x in (np.nan_to_num(lags) * pairs, pairs))
    return EmpiricalVariogram(distances / np.where(counts, counts, np.nan), halves, pairs.astype(np.int64))


class PowerSpectrum(NamedTuple):
    """The wave number `k`, `power` and number of `modes` of each shell, as `power_spectrum` returns them."""

    k: np.ndarray
    power: LibraryArray
    modes: np.ndarray


def power_spectrum(
    fields: ArrayLike, grid: Grid | Globe, bins: int | ArrayLike | None = None
) -> PowerSpectrum:
    """The periodogram, averaged over shells of wave vectors, in the convention of `Spectral`.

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
        How many equally wide shells there are, up to the largest wave number; or their edges, of which each
        includes the upper. By default, one around each multiple of the least wave number, unless it is empty.

    Returns
    -------
    k : NumPy array of shape (shells,)
        Each shell's mean angular wave number. The fields' average, at `k = 0`, is in none.
    power : array of shape (..., shells)
        NaN for an empty shell.
    modes : NumPy array of shape (shells,)
        How many wave vectors each has. A Gaussian field's power varies by about `sqrt(2 / modes)` of itself,
        and by up to 1.4 times more for each tapered axis.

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
    """The variogram `c * |h|^alpha`, which is `FractionalBrownian(hurst=alpha / 2, scale=c)`.

    Examples
    --------
    >>> import gpufields as gf
    >>> alpha, c = gf.stats.stein_estimates([0.0, 3.0, 6.0], gf.Grid(3))
    >>> print(alpha, c)
    2.0 4.5
    """

    #: One value for each field.
    alpha: Array
    #: One value for each field.
    c: Array


def stein_estimates(fields: ArrayLike, grid: Grid) -> PowerLaw:
    """Stein's (2002) estimators (5.2) and (5.3), from the variogram (5.1) at one and two cells.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        With the same spacing, and at least 3 points, on every axis.

    Returns
    -------
    PowerLaw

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
    """The fields in the grid's layout. Lags are in cells, so labelled fields may lie anywhere."""
    return _with_nan_for_missing(aligned(fields, checked_grid(grid), "fields", anywhere=True))


def _with_nan_for_missing(fields: object) -> Array:
    values = as_real_array(unlabelled(fields), "fields")
    return values.filled(math.nan) if np.ma.isMaskedArray(values) else values


def _checked_lags(lags: object, grid: Grid) -> np.ndarray:
    cells = checks.host_array(lags, "lags")
    if grid.ndim == 1 and cells.shape[-1:] != (1,):
        cells = cells[..., None]
    if cells.ndim not in (1, 2) or cells.shape[-1] != grid.ndim or not cells.size:
        raise ValueError(f"lags must have shape (k, {grid.ndim}), got {cells.shape}")
    if not ((cells == np.rint(cells)) & (abs(cells) < grid.shape)).all():
        raise ValueError(f"lags must be whole numbers of cells, shorter than the grid's shape {grid.shape}")
    return cells.astype(int)


def _half_squared_difference(a: Array, b: Array) -> Array:
    return (a - b) ** 2 / 2


def _pair_means(fields: Array, grid: Grid, lags: object, function: _OfPair) -> Array:
    """The mean of `function` of the two ends of every pair of points, at each lag."""
    batch_shape(fields, grid)
    xp, cells = namespace(fields), _checked_lags(lags, grid)
    if library(fields) == "jax":  # it would compile anew for the slices of each lag
        return owner_of(fields).ops.compiled(_means_by_rolling)((function, Grid(grid.shape)), fields, cells)

    def ends(x: Array, lag: np.ndarray) -> tuple[LibraryArray, LibraryArray]:
        far = (slice(max(k, 0), n + min(k, 0)) for k, n in zip(lag.tolist(), grid.shape))
        near = (slice(max(-k, 0), n + min(-k, 0)) for k, n in zip(lag.tolist(), grid.shape))
        return x[(..., *far)], x[(..., *near)]

    def mean_of_present(present: Array, filled: Array, lag: np.ndarray) -> LibraryArray:
        return _mean_where(xp.logical_and(*ends(present, lag)), function(*ends(filled, lag)), grid)

    with device_scope(fields):
        present = ~xp.isnan(fields)
        can_look = not is_traced(present) and library(present) != "dask"
        if can_look and xp.all(present):
            means = [_grid_mean(function(*ends(fields, lag)), grid) for lag in np.atleast_2d(cells)]
        else:
            filled = xp.where(present, fields, 0.0)  # before any arithmetic, so that gradients stay finite
            means = [mean_of_present(present, filled, lag) for lag in np.atleast_2d(cells)]
        return xp.stack(means, axis=-1) if cells.ndim == 2 else means[0]


def _means_by_rolling(constants: tuple[_OfPair, Grid], fields: Array, cells: Array) -> Array:
    """`_pair_means` as one loop over the lags, in which no array's shape depends on the lag."""
    (function, grid), xp = constants, namespace(fields)
    present, axes = ~xp.isnan(fields), tuple(range(-grid.ndim, 0))
    filled = xp.where(present, fields, 0.0)

    def at_lag(lag: Array) -> LibraryArray:
        is_pair = present & xp.roll(present, -lag, axis=axes)
        for axis in axes:
            far = along(xp.arange(grid.shape[axis]) + lag[axis], fields.ndim + axis, fields.ndim)
            is_pair &= (far >= 0) & (far < grid.shape[axis])
        return _mean_where(is_pair, function(xp.roll(filled, -lag, axis=axes), filled), grid)

    return at_lag(cells) if cells.ndim == 1 else xp.moveaxis(owner_of(fields).ops.map(at_lag, cells), 0, -1)


def _mean_where(is_counted: Array, values: Array, grid: Grid) -> LibraryArray:
    """The mean over the grid's axes of the values that count, or NaN if none do."""
    xp = namespace(values)
    share = _grid_mean(xp.astype(is_counted, values.dtype), grid)
    mean = _grid_mean(xp.where(is_counted, values, 0.0), grid) / xp.where(share > 0, share, 1.0)
    return xp.where(share > 0, mean, math.nan)


def _grid_mean(x: LibraryArray, grid: Grid) -> LibraryArray:
    """Over the last axes, which are the grid's."""
    if library(x) != "cupy":
        return namespace(x).mean(x, axis=tuple(range(-grid.ndim, 0)))
    # CuPy gives each result to one block of threads, which would leave a GPU nearly idle. So runs come first.
    leading, points = x.shape[: -grid.ndim], math.prod(x.shape[-grid.ndim :])
    flat, runs = x.reshape(*leading, points), points // _RUN
    of_runs = flat[..., : runs * _RUN].reshape(*leading, runs, _RUN).sum(axis=-1)
    return (of_runs.sum(axis=-1) + flat[..., runs * _RUN :].sum(axis=-1)) / points
