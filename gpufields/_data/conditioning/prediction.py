"""The kriging mean and variance, at any points or on the whole domain.

The mean is computed in dual form, as `m(x) + c(x) w + f(x) b`. Here `m` is the prior mean, `c` the
covariances with the *sites* (the distinct data locations) and `f` the drift functions. The variance takes a
dense factor, an iterative solve per point, or the hierarchical algorithm of `variance`, whichever should be
quickest. An *entry* is an index into the flattened field, and `Places` hold the variable and location of each
target.
"""

import math
from functools import partial

import numpy as np

from ..._errors import OutOfReachError
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, is_traced
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import counted
from ..observations.mean import mean_at
from ..observations.places import Places
from ..solvers import choice
from .kriging import Kriging
from .matrix_free import MatrixFreeSystem
from .variance import can_interpolate, mean_maps, variance_map

#: The number of covariances or weights that are held at once: enough for BLAS to run at full speed.
_SLAB_VALUES = 2**21
#: The number of right-hand sides that a triangular solve needs to run at full speed.
_MIN_SLAB_ROWS = 512
#: Up to this many sites, evaluating the covariances costs more than the linear algebra.
_MAX_FEW_SITES = 400
#: The smallest field for which the hierarchical algorithm repays its overhead.
_MIN_ENTRIES_FOR_BOXES = 40_000
#: The grid points per site that the hierarchical algorithm needs to pay in 2-D. In 3-D it needs the square.
_MIN_POINTS_PER_SITE = 40
#: The largest product of points and sites for which the mean is summed directly, before draws are set up.
_MAX_PAIRS_BEFORE_DRAWS = 2e9
#: The same limit after draws are set up. A direct sum of this size takes at most a tenth of a second.
_MAX_PAIRS_AFTER_DRAWS = 2e7
#: Exact variances are refused if they would take longer than this.
_MAX_SECONDS = 120
#: The time for one variance by a dense factor, per pair of sites.
_SECONDS_PER_PAIR = 6e-11


def predict(
    kriging: Kriging,
    mean: np.ndarray,
    values: tuple[Array, ...],
    cells: np.ndarray,
    drift: np.ndarray,
    mean_offsets: np.ndarray,
    progress: bool,
) -> tuple[LibraryArray, np.ndarray]:
    """The kriging means and variances at the points `cells`, computed in float64 on the host.

    `mean` is the prior mean, and `mean_offsets` are added to it at the points. The variances have shape
    `(points * variables,)`, with the variable changing fastest. The means have one such row per row of
    `values`. If JAX or autograd traces the values, the kriging weights are applied to them on their device.
    """
    variables, ops, dtype = math.prod(kriging.variables), kriging.problem.ops, kriging.problem.dtype
    places = Places.of(cells.repeat(variables, axis=0), np.tile(np.arange(variables), len(cells)))
    if any(map(is_traced, values)):
        residual = kriging.given(ops.asarray(mean, dtype), values).residual(ops)
    else:
        ops, dtype, residual = HOST, "float64", kriging.residual(mean, values)
    kriged, variance = krige(kriging, residual, places, drift.repeat(variables, axis=0), progress)
    if mean.ndim:
        mean = mean_at(kriging.layout.locator, cells, mean).ravel()
    return kriged + ops.asarray(mean + mean_offsets.ravel(), dtype), variance


def krige(
    kriging: Kriging, residual: LibraryArray, places: Places, drift: np.ndarray, progress: bool = False
) -> tuple[LibraryArray, np.ndarray]:
    """The kriged values at `places`, with a row per row of `residual`; and the kriging variances.

    The dual form needs the dense factor, and residuals on the host. Otherwise each place gets its weights.
    """
    system, sites, is_on_host = kriging.system, len(kriging.sites), isinstance(residual, np.ndarray)
    ops, dtype = (HOST, "float64") if is_on_host else (kriging.problem.ops, kriging.problem.dtype)
    is_iterative = _prefers_iterative(kriging, len(places))
    duals = kriging.factor.solve(residual) if is_on_host and not is_iterative else None
    row_size = max(sites, kriging.size) if is_iterative else min(sites, _SLAB_VALUES // _MIN_SLAB_ROWS)
    means, variances = [ops.zeros((residual.shape[0], 0), dtype)], np.empty(len(places))
    with counted(len(places), "variances", progress) as done:
        for part in slabs(len(places), row_size, _SLAB_VALUES):
            covariances, variance, functions = system.targets(places[part], drift[part])
            on_base = functions @ system.drift_fit.T
            if is_iterative:
                weights = kriging.solve_iteratively(covariances)
                variances[part] = variance - (weights * covariances).sum(axis=1)
            else:
                variances[part] = variance - kriging.factor.variance_reduction(covariances)
            if duals is None:
                weights = weights if is_iterative else kriging.factor.solve(covariances)
                weights[:, system.base] += on_base
                means.append(ops.matmul(residual, ops.asarray(weights.T, dtype)))
            else:
                means.append(duals @ covariances.T + residual[:, system.base] @ on_base.T)
            done(len(covariances))
    return ops.xp.concat(means, axis=1), np.maximum(variances, 0)


def is_mean_direct(kriging: Kriging) -> bool:
    """Whether to compute the mean by `kriged_field`, rather than as a draw without noise.

    A small problem always takes the same route, so its result does not depend on whether fields were drawn
    first.
    """
    limit = _MAX_PAIRS_BEFORE_DRAWS if kriging.is_deferred else _MAX_PAIRS_AFTER_DRAWS
    return kriging.was_deferred and kriging.problem.domain.size * len(kriging.sites) <= limit


def kriged_field(kriging: Kriging, residual: np.ndarray) -> np.ndarray:
    """`c(x) w + f(x) b` at each entry of a flat field, for each row of `residual`, by the dense factor."""
    system, layout, size = kriging.system, kriging.layout, kriging.size
    kriging.problem.reserve(HOST, 2 * 8 * size * len(residual), "the kriging mean")
    if len(system.sites) <= _MAX_FEW_SITES and size < _MIN_ENTRIES_FOR_BOXES:
        # Evaluating the covariances is most of the work of both maps, so one pass serves both.
        field, variance = krige(kriging, residual, *layout.located(np.arange(size)))
        kriging.variance = variance * kriging.is_uncertain()
        return np.asarray(field)
    weights = kriging.factor.solve(residual)
    coefficients = residual[:, system.base] @ system.drift_fit - weights @ system.with_drift
    if kriging.is_grid:
        return mean_maps(system, np.hstack([weights, coefficients]), layout.drift_on_grid)
    field = np.empty((len(residual), size))
    for part in slabs(size, len(system.sites)):
        places, drift = layout.located(np.arange(part.start, part.stop))
        covariances = system.covariance.between(places, system.sites.places)
        field[:, part] = weights @ covariances.T + coefficients @ system.basis(drift, places.variable).T
    return field


def variance_on_grid(kriging: Kriging, progress: bool) -> np.ndarray:
    """The kriging variance, as a flattened field."""
    if kriging.variance is not None:
        return kriging.variance.copy()
    system, sites, domain = kriging.system, len(kriging.sites), kriging.problem.domain
    require = partial(HOST.memory.require, what="the variance map", remedy="use predict on fewer points")
    require(3 * 8 * kriging.size)
    count = int((is_uncertain := kriging.is_uncertain()).sum())
    if not _prefers_iterative(kriging, count):
        if isinstance(system, MatrixFreeSystem):
            _check_in_reach(count, sites, sites * choice.product_seconds(system.measured.prior.points))
            return system.variance_map(kriging.factor.whitening) * is_uncertain
        if not kriging.is_grid:
            _check_in_reach(count, sites, count * _SECONDS_PER_PAIR * sites**2)
        elif _prefers_boxes(kriging, count):
            return variance_map(system, kriging.factor.whitening, kriging.layout.drift_on_grid, progress)
    require(8 * count * (3 + 3 * domain.space_ndim))  # to locate the entries
    variance, entries = np.zeros(kriging.size), np.flatnonzero(is_uncertain)
    _, variance[entries] = krige(kriging, np.zeros((0, sites)), *kriging.layout.located(entries), progress)
    return variance


def _prefers_boxes(kriging: Kriging, count: int) -> bool:
    """Whether `variance_map` beats a triangular solve for each of `count` entries of a field."""
    sites, ndim = len(kriging.sites), sum(n > 1 for n in kriging.problem.domain.shape)
    is_sparse = count >= _MIN_POINTS_PER_SITE ** max(ndim - 1, 1) * sites * len(kriging.system.scales)
    return count >= _MIN_ENTRIES_FOR_BOXES and (
        sites <= _MAX_FEW_SITES or (can_interpolate(kriging.system) and is_sparse)
    )


def _prefers_iterative(kriging: Kriging, count: int) -> bool:
    """Whether `count` iterative solves beat a dense factorisation. Raises if both are out of reach."""
    if not kriging.is_iterative or "factor" in vars(kriging):
        return False
    sites = len(kriging.sites)
    seconds = count * choice.iterative_seconds(sites, kriging.product_size)
    if kriging.can_be_dense():
        return seconds < choice.dense_seconds(sites)
    _check_in_reach(count, sites, seconds)
    return True


def _check_in_reach(count: int, sites: int, seconds: float) -> None:
    """Raise if `seconds`, the estimated time for `count` variances, is too long."""
    if seconds > (forcing.current().max_kriging_seconds or _MAX_SECONDS):
        raise OutOfReachError(
            f"the exact variance at {count} points, given {sites} data, would take about {seconds / 60:.0f} "
            "minutes: use estimate_variance, which gives its standard error too, or predict at fewer points"
        )
