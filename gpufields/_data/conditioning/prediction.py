"""The conditional mean and variance at any points, and the map of the variance."""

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
from ..._support.arrays import Array, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import shown
from ..observations.mean import mean_at
from ..observations.places import Places
from ..solvers import choice
from ..solvers.base import Solver
from ..solvers.system import Solve
from .by_products import ProductSystem
from .kriged import Conditioned
from .kriging import Kriging
from .variance import variance_map

#: Values of the weights that are held at once: enough rows for BLAS to run at full speed.
_SLAB = 2**21
#: Exact variances point by point are refused if they would take longer than this.
_MAX_SECONDS = 120
#: The time for one variance by a dense factor, per pair of sites.
_SECONDS_PER_PAIR = 6e-11


def predict(
    kriging: Kriging,
    field_map: Conditioned,
    values: tuple[Array, ...],
    cells: np.ndarray,
    drift: np.ndarray,
    mean_offsets: np.ndarray,
    progress: bool,
) -> tuple[Array, np.ndarray]:
    """Krige in float64 on the host. Only the mean for traced `values` is computed on their device.

    Both results have a row for each point, with an entry for each variable if there are several.
    """
    variables, mean = math.prod(field_map.variables), to_numpy(field_map.mean).astype(float)
    if any(map(is_traced, values)):
        ops, dtype = kriging.problem.ops, kriging.problem.dtype
        residual = field_map.residual(ops)
    else:
        ops, dtype = HOST, "float64"
        residual = replace(kriging.observed, values=tuple(map(to_numpy, values))).residual(HOST, mean, dtype)
    places = Places.of(cells.repeat(variables, axis=0), np.tile(np.arange(variables), len(cells)))
    drift = drift.repeat(variables, axis=0)
    kriged, variance = [ops.zeros((0,), dtype)], np.empty(len(places))
    for part, weights, variances in _by_slabs(kriging, places, drift, progress):
        variance[part] = variances
        kriged.append(ops.matmul(ops.asarray(weights, dtype), residual.T)[:, 0])
    if mean.ndim:
        mean = mean_at(kriging.layout.locator, cells, mean).ravel()
    mean = mean + mean_offsets.ravel()
    shape = len(cells), *field_map.variables
    return ops.xp.reshape(ops.xp.concat(kriged) + ops.asarray(mean, dtype), shape), variance.reshape(shape)


def variance_on_grid(kriging: Kriging, progress: bool) -> np.ndarray:
    """The kriging variance of each entry of a field, flat."""
    domain, field, sites = kriging.problem.domain, kriging.blank.operator, len(kriging.sites)
    kriging.problem.ops.memory.require(8 * field.points, "the variance map", "use predict on fewer points")
    if isinstance(kriging.system, ProductSystem):
        if not _takes_solves(kriging, len(entries := uncertain(kriging))):
            variance = np.zeros(field.points)
            variance[entries] = kriging.system.variance_map(kriging.factor.whiten)[entries]
            return variance
    elif isinstance(domain, Grid):
        entries = uncertain(kriging) if kriging.is_iterative else np.zeros(0, int)
        if not _takes_solves(kriging, len(entries)):
            arguments = kriging.system, kriging.factor.whiten, kriging.layout.drift_on_grid, progress
            return np.ravel([variance_map(k, *arguments) for k in range(field.points // domain.size)])
    elif not _takes_solves(kriging, len(entries := uncertain(kriging))):
        _check_in_reach(len(entries), sites, _SECONDS_PER_PAIR * sites**2)
    variance = np.zeros(field.points)
    for part, _, variances in _by_slabs(kriging, *kriging.layout.located(entries), progress):
        variance[entries[part]] = variances
    return variance


def uncertain(kriging: Kriging) -> np.ndarray:
    """The entries of a flat field that no exact datum fixes."""
    locator, places, size = kriging.layout.locator, kriging.sites.places, kriging.problem.domain.size
    fixed = places[places.is_point & locator.holds(places.cells) & (kriging.sites.error_variance == 0)]
    is_uncertain, point = np.ones((len(kriging.system.scales), size), bool), (1,) * places.cells.shape[1]
    is_uncertain[fixed.variable, locator.index_of(fixed.cells, point)] = False
    # Several points of the domain may share a location, for which `index_of` gives only one.
    return np.flatnonzero(is_uncertain[:, locator.index_of(locator.cells_of(np.arange(size)), point)])


def _by_slabs(
    kriging: Kriging, places: Places, drift: np.ndarray, progress: bool
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Runs of the places, with their kriging weights and variances."""
    system, row_size = kriging.system, len(kriging.sites)
    if _takes_solves(kriging, len(places)):
        solve: Solve = partial(_by_solves, kriging)
        row_size = max(row_size, kriging.blank.operator.points)
    else:
        solve = kriging.factor.weights_and_variance_reduction
    parts = list(slabs(len(places), row_size, _SLAB))
    for part in shown(parts, len(parts), "points", progress):
        yield part, *system.weights(places[part], drift[part], solve)


def _takes_solves(kriging: Kriging, count: int) -> bool:
    """Whether a solve for each of so many places beats a dense factor. Raises if neither would do."""
    if not kriging.is_iterative or "factor" in vars(kriging):
        return False
    sites = len(kriging.sites)
    seconds = choice.iterative_seconds(sites, kriging.blank.operator.points)
    if kriging.can_be_dense():
        return count * seconds < choice.dense_seconds(sites)
    _check_in_reach(count, sites, seconds)
    return True


def _check_in_reach(count: int, sites: int, seconds_each: float) -> None:
    if (seconds := count * seconds_each) > (forcing.current().max_kriging_seconds or _MAX_SECONDS):
        raise OutOfReachError(
            f"the exact variance at {count} points, given {sites} data, would take about {seconds / 60:.0f} "
            "minutes: use estimate_variance, which gives its standard error too, or predict at fewer points"
        )


def _by_solves(kriging: Kriging, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `Solve` by the posterior's own solver, on its device."""
    ops, solver, measured = (
        kriging.backend.ops,
        kriging.blank.operator.solver,
        kriging.blank.operator.measured,
    )
    assert solver
    weights = ops.compiled(_solved)(
        kriging.backend, solver, ops.asarray(covariances, kriging.blank.dtype), measured
    )
    solver.check(ops, weights)
    weights = to_numpy(weights).astype(float)
    return weights, (weights * covariances).sum(axis=1)


def _solved(backend: Backend, solver: Solver, rows: Array, measured: Operator) -> Array:
    return solver.solve(backend, rows, measured)
