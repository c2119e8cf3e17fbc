"""The kriging mean and variance, at any points or on the whole domain.

The mean is computed in dual form, as `m(x) + c(x) w + f(x) b`. Here `m` is the prior mean, `c` the
covariances with the *sites* (the distinct data locations) and `f` the drift functions. The variance takes a
dense factor, an iterative solve per point, or the hierarchical algorithm of `variance`, whichever should be
quickest. An *entry* is an index into the flattened field, and `Places` hold the variable and location of each
target.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backends.base import Backend
from ..._domains.grid import Grid
from ..._errors import OutOfReachError
from ..._operators.operator import Operator
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import counted, shown
from ..observations.mean import mean_at
from ..observations.places import Places
from ..solvers import choice
from ..solvers.base import Solver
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
#: Exact variances point by point are refused if they would take longer than this.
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
    drift, variance = drift.repeat(variables, axis=0), np.empty(len(places))
    if is_on_device := any(map(is_traced, values)):
        field_map = replace(kriging.blank, mean=ops.asarray(mean, dtype))
        residual = field_map.with_values([ops.asarray(x, dtype) for x in values]).residual(ops)
    else:
        ops, dtype, residual = HOST, "float64", _residual(kriging, mean, values)
    kriged = [ops.zeros((residual.shape[0], 0), dtype)]
    if is_on_device or _prefers_iterative(kriging, len(places)):
        for part, weights, variances in _weights(kriging, places, drift, progress):
            variance[part] = variances
            kriged.append(ops.matmul(residual, ops.asarray(weights.T, dtype)))
    else:
        duals = dual_weights(kriging, residual)
        for part, means, variances in _means_and_variances(kriging, duals, places, drift, progress):
            variance[part] = variances
            kriged.append(means)
    if mean.ndim:
        mean = mean_at(kriging.layout.locator, cells, mean).ravel()
    return ops.xp.concat(kriged, axis=1) + ops.asarray(mean + mean_offsets.ravel(), dtype), variance


def is_mean_direct(kriging: Kriging) -> bool:
    """Whether to compute the mean by `mean_on_grid`, rather than as a draw without noise.

    A small problem always takes the same route, so its result does not depend on whether fields were drawn
    first.
    """
    limit = _MAX_PAIRS_BEFORE_DRAWS if kriging.is_deferred else _MAX_PAIRS_AFTER_DRAWS
    return kriging.was_deferred and kriging.problem.domain.size * len(kriging.sites) <= limit


def mean_on_grid(kriging: Kriging, mean: np.ndarray, values: tuple[Array, ...]) -> np.ndarray:
    """The flattened kriging mean for each row of `values`, by the dense factor. `mean` is the prior mean."""
    duals = dual_weights(kriging, _residual(kriging, mean, values))
    field = _in_one_pass(kriging, duals)[0] if _is_small(kriging) else kriged_field(kriging, duals)
    return field + mean.ravel()


def dual_weights(kriging: Kriging, residual: np.ndarray) -> np.ndarray:
    """The dual kriging weights `w` and drift coefficients `b`, side by side, for each row of residuals."""
    system, weights = kriging.system, kriging.factor.solve(residual)
    return np.hstack([weights, residual[:, system.base] @ system.drift_fit - weights @ system.with_drift])


def kriged_field(kriging: Kriging, duals: np.ndarray) -> np.ndarray:
    """`c(x) w + f(x) b` at each entry of a flat field, for each row of `dual_weights`."""
    system, layout, size = kriging.system, kriging.layout, _field_size(kriging)
    kriging.problem.reserve(HOST, 2 * 8 * size * len(duals), "the kriging mean")
    if _is_grid(kriging):
        maps = [mean_maps(k, system, duals, layout.drift_on_grid) for k in range(len(system.scales))]
        return np.stack(maps, axis=1).reshape(len(duals), size)
    field = np.empty((len(duals), size))
    for part in slabs(size, duals.shape[1]):
        places, drift = layout.located(np.arange(part.start, part.stop))
        covariances = system.covariance.between(places, system.sites.places)
        field[:, part] = duals @ np.hstack([covariances, system.basis(drift, places.variable)]).T
    return field


def kriged_at(kriging: Kriging, duals: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of `kriged_field` and the kriging variance at `entries`, which share their covariances."""
    _, means, variances = zip(
        *_means_and_variances(kriging, duals, *kriging.layout.located(entries), progress=False)
    )
    return np.hstack(means), np.concatenate(variances)


def variance_on_grid(kriging: Kriging, progress: bool) -> np.ndarray:
    """The kriging variance, as a flattened field."""
    if kriging.variance is not None:
        return kriging.variance.copy()
    system, sites, size = kriging.system, len(kriging.sites), _field_size(kriging)
    no_duals = np.zeros((0, sites + len(system.base)))
    if _is_small(kriging) and not progress:
        return _in_one_pass(kriging, no_duals)[1]
    require = partial(HOST.memory.require, what="the variance map", remedy="use predict on fewer points")
    require(3 * 8 * size)
    variance, entries = np.zeros(size), uncertain_entries(kriging)
    if _prefers_iterative(kriging, len(entries)):
        parts = _weights(kriging, *kriging.layout.located(entries), progress)
    elif isinstance(system, MatrixFreeSystem):
        variance[entries] = system.variance_map(kriging.factor.whitening.T)[entries]
        return variance
    elif _is_grid(kriging) and _prefers_boxes(kriging, len(entries)):
        arguments = system, kriging.factor.whitening.T, kriging.layout.drift_on_grid, progress
        return np.ravel([variance_map(k, *arguments) for k in range(len(system.scales))])
    else:
        if not _is_grid(kriging):
            _check_in_reach(len(entries), sites, _SECONDS_PER_PAIR * sites**2)
        require(8 * len(entries) * (3 + 3 * kriging.problem.domain.space_ndim))  # to locate the entries
        parts = _means_and_variances(kriging, no_duals, *kriging.layout.located(entries), progress)
    for part, _, variances in parts:
        variance[entries[part]] = variances
    return variance


def uncertain_entries(kriging: Kriging) -> np.ndarray:
    """The entries of the flattened field that no exact datum fixes."""
    locator, places, size = kriging.layout.locator, kriging.sites.places, kriging.problem.domain.size
    fixed = places[places.is_point & locator.holds(places.cells) & (kriging.sites.error_variance == 0)]
    is_uncertain, point = np.ones((len(kriging.system.scales), size), bool), (1,) * places.cells.shape[1]
    is_uncertain[fixed.variable, locator.index_of(fixed.cells, point)] = False
    if _is_grid(kriging):
        return np.flatnonzero(is_uncertain)
    # Several points of the domain may share a location, for which `index_of` gives only one.
    return np.flatnonzero(is_uncertain[:, locator.index_of(locator.cells_of(np.arange(size)), point)])


def _is_grid(kriging: Kriging) -> bool:
    return isinstance(kriging.problem.domain, Grid)


def _field_size(kriging: Kriging) -> int:
    return math.prod(kriging.variables) * kriging.problem.domain.size


def _is_small(kriging: Kriging) -> bool:
    """Whether evaluating covariances is most of the work of both maps, so that one pass should serve both."""
    return (
        kriging.was_deferred
        and len(kriging.sites) <= _MAX_FEW_SITES
        and _field_size(kriging) < _MIN_ENTRIES_FOR_BOXES
    )


def _in_one_pass(kriging: Kriging, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`kriged_field` and the variance map. The variance is also cached in `kriging.variance`."""
    size, entries = _field_size(kriging), uncertain_entries(kriging)
    kriging.problem.reserve(HOST, 3 * 8 * size * len(duals), "the kriging mean")
    means, variances = kriged_at(kriging, duals, np.arange(size))
    kriging.variance = np.zeros(size)
    kriging.variance[entries] = variances[entries]
    return means, kriging.variance.copy()


def _prefers_boxes(kriging: Kriging, count: int) -> bool:
    """Whether `variance_map` beats a triangular solve for each of `count` entries of a field."""
    sites, ndim = len(kriging.sites), sum(n > 1 for n in kriging.problem.domain.shape)
    is_sparse = count >= _MIN_POINTS_PER_SITE ** max(ndim - 1, 1) * sites * len(kriging.system.scales)
    return count >= _MIN_ENTRIES_FOR_BOXES and (
        sites <= _MAX_FEW_SITES or (can_interpolate(kriging.system) and is_sparse)
    )


def _residual(kriging: Kriging, mean: np.ndarray, values: tuple[Array, ...]) -> np.ndarray:
    """The data minus the prior mean, with shape `(rows of values, sites)`, on the host."""
    observed = replace(kriging.observed, values=tuple(map(to_numpy, values)))
    return np.asarray(observed.residual(HOST, mean, "float64"))


def _means_and_variances(
    kriging: Kriging, duals: np.ndarray, places: Places, drift: np.ndarray, progress: bool
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield slices of `places`, with their kriged values per row of `duals`, and their variances."""
    system, sites = kriging.system, len(kriging.sites)
    with counted(len(places), "variances", progress) as done:
        for part in slabs(len(places), sites, max(_SLAB_VALUES, _MIN_SLAB_ROWS * sites)):
            covariances, variance = system.with_sites(places[part])
            means = duals[:, :sites] @ covariances.T
            if len(system.base):
                functions = system.basis(drift[part], places[part].variable)
                means += duals[:, sites:] @ functions.T
                variance = variance + system.added_by_base(covariances[:, system.base], functions)
                covariances -= functions @ system.with_drift.T
            yield part, means, np.maximum(variance - kriging.factor.variance_reduction(covariances), 0)
            done(len(covariances))


def _weights(
    kriging: Kriging, places: Places, drift: np.ndarray, progress: bool
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield slices of `places`, with their kriging weights on the sites, and their variances."""
    row_size, solve = len(kriging.sites), partial(_by_dense_factor, kriging)
    if _prefers_iterative(kriging, len(places)):
        row_size, solve = max(row_size, _field_size(kriging)), partial(_by_iterative_solver, kriging)
    parts = list(slabs(len(places), row_size, _SLAB_VALUES))
    for part in shown(parts, len(parts), "points", progress):
        yield part, *kriging.system.weights(places[part], drift[part], solve)


def _by_dense_factor(kriging: Kriging, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`K⁻¹ c` and `cᵀ K⁻¹ c` for each row `c` of `covariances`, by the dense factor on the host."""
    return kriging.factor.solve(covariances), kriging.factor.variance_reduction(covariances)


def _prefers_iterative(kriging: Kriging, count: int) -> bool:
    """Whether `count` iterative solves beat a dense factorisation. Raises if both are out of reach."""
    if not kriging.is_iterative or "factor" in vars(kriging):
        return False
    sites = len(kriging.sites)
    seconds = choice.iterative_seconds(sites, kriging.product_size)
    if kriging.can_be_dense():
        return count * seconds < choice.dense_seconds(sites)
    _check_in_reach(count, sites, seconds)
    return True


def _check_in_reach(count: int, sites: int, seconds_each: float) -> None:
    """Raise if `count` variances, at `seconds_each`, would take too long."""
    if (seconds := count * seconds_each) > (forcing.current().max_kriging_seconds or _MAX_SECONDS):
        raise OutOfReachError(
            f"the exact variance at {count} points, given {sites} data, would take about {seconds / 60:.0f} "
            "minutes: use estimate_variance, which gives its standard error too, or predict at fewer points"
        )


def _by_iterative_solver(kriging: Kriging, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`K⁻¹ c` and `cᵀ K⁻¹ c` for each row `c` of `covariances`, by the posterior's solver on its device."""
    ops, kriged = kriging.backend.ops, kriging.blank.operator
    assert kriged.solver
    rows = ops.asarray(covariances, kriging.blank.dtype)
    weights = ops.compiled(_solved)(kriging.backend, kriged.solver, rows, kriged.measured)
    kriged.solver.check(ops, weights)
    weights = to_numpy(weights).astype(float)
    return weights, (weights * covariances).sum(axis=1)


def _solved(backend: Backend, solver: Solver, rows: Array, measured: Operator) -> Array:
    return solver.for_pass(0, measured).solve(backend, rows)
