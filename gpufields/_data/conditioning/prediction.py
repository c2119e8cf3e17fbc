"""The conditional mean and variance at any points, and the map of the variance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backends.base import Backend
from ..._domains.grid import Grid
from ..._errors import OutOfReachError
from ..._support.arrays import Array, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import shown
from ..observations.mean import mean_at
from ..observations.places import Places
from ..solvers import choice
from ..solvers.system import Solve
from .design import Solution
from .kriged import Conditioned, Kriged
from .variance import variance_map

#: Values of the weights that are held at once: enough rows for BLAS to run at full speed.
_SLAB = 2**21
#: Exact variances point by point are refused beyond this many seconds. A dense one takes the second number
#: for each pair of sites.
_MOST_SECONDS, _A_PRODUCT = 120, 6e-11


def predict(
    design: Solution,
    backend: Backend,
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
        ops, dtype = design.problem.ops, design.problem.dtype
        residual = field_map.residual(ops)
    else:
        ops, dtype = HOST, "float64"
        residual = replace(design.observed, values=tuple(map(to_numpy, values))).residual(HOST, mean, dtype)
    places = Places.of(cells.repeat(variables, axis=0), np.tile(np.arange(variables), len(cells)))
    drift = drift.repeat(variables, axis=0)
    kriged, variance = [ops.zeros((0,), dtype)], np.empty(len(places))
    for part, weights, variances in _by_slabs(design, backend, places, drift, progress):
        variance[part] = variances
        kriged.append(ops.matmul(ops.asarray(weights, dtype), residual.T)[:, 0])
    if mean.ndim:
        mean = mean_at(design.layout.locator, cells, mean).ravel()
    mean = mean + mean_offsets.ravel()
    shape = len(cells), *field_map.variables
    return ops.xp.reshape(ops.xp.concat(kriged) + ops.asarray(mean, dtype), shape), variance.reshape(shape)


def variance_on_grid(design: Solution, backend: Backend, progress: bool) -> np.ndarray:
    grid, variables, drift = design.problem.domain, design.blank.variables, design.layout.drift_on_grid
    count = math.prod(variables)
    design.problem.ops.memory.require(
        8 * count * grid.size, "the variance map", "use predict on fewer points"
    )
    is_regular = isinstance(design.layout.locator.domain, Grid)
    if design.is_iterative or not is_regular:
        index, places = uncertain(design)
        by_solves = _takes_solves(design, len(places))
        if not (by_solves or is_regular):
            _check_in_reach(len(places), len(design.sites), _A_PRODUCT * len(design.sites) ** 2)
        if by_solves or not is_regular:
            variance = np.zeros(count * grid.size)
            for part, _, variances in _by_slabs(design, backend, places, drift[index % grid.size], progress):
                variance[index[part]] = variances
            return variance.reshape(*variables, *grid.shape)
    maps = [
        variance_map(design.system, design.factor.whiten, variable, drift, progress)
        for variable in range(count)
    ]
    return np.stack(maps) if variables else maps[0]


def uncertain(design: Solution) -> tuple[np.ndarray, Places]:
    """The entries of a field that no exact datum fixes: their flat positions, and their places."""
    locator, sites, size = design.layout.locator, design.sites, design.problem.domain.size
    is_uncertain, places = np.ones((math.prod(design.blank.variables), size), bool), sites.places
    fixed = places[places.is_point & locator.holds(places.cells) & (sites.error_variance == 0)]
    point = (1,) * places.cells.shape[1]
    is_uncertain[fixed.variable, locator.index_of(fixed.cells, point)] = False
    if not isinstance(locator.domain, Grid):  # a place may be several points
        is_uncertain = is_uncertain[:, locator.index_of(locator.cells_of(np.arange(size)), point)]
    variable, index = np.nonzero(is_uncertain)
    return np.flatnonzero(is_uncertain), Places.of(locator.cells_of(index), variable)


def _by_slabs(
    design: Solution, backend: Backend, places: Places, drift: np.ndarray, progress: bool
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Runs of the places, with their kriging weights and variances."""
    system, row_size = design.system, len(design.sites)
    if _takes_solves(design, len(places)):
        solve: Solve = partial(_explained_by_solves, backend, design.blank)
        row_size = max(row_size, design.blank.operator.points)
    else:
        solve = design.factor.weights_and_variance_reduction
    parts = list(slabs(len(places), row_size, _SLAB))
    for part in shown(parts, len(parts), "points", progress):
        yield part, *system.weights(places[part], drift[part], solve)


def _takes_solves(design: Solution, count: int) -> bool:
    """Whether a solve for each of so many places beats a dense factor. Raises if neither would do."""
    if not design.is_iterative or "factor" in vars(design):
        return False
    sites = len(design.sites)
    seconds = choice.iterative_seconds(sites, design.blank.operator.points)
    if design.can_be_dense():
        return count * seconds < choice.dense_seconds(sites)
    _check_in_reach(count, sites, seconds)
    return True


def _check_in_reach(count: int, sites: int, seconds_each: float) -> None:
    if (seconds := count * seconds_each) > _MOST_SECONDS:
        raise OutOfReachError(
            f"the exact variance at {count} points, given {sites} data, would take about {seconds / 60:.0f} "
            "minutes: use estimate_variance, which gives its standard error too, or predict at fewer points"
        )


def _explained_by_solves(
    backend: Backend, blank: Conditioned, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ops, kriged = backend.ops, blank.operator
    assert kriged.solver
    weights = ops.compiled(_solved)(backend, kriged, ops.asarray(covariances, blank.dtype))
    kriged.solver.check(ops, weights)
    weights = to_numpy(weights).astype(float)
    return weights, (weights * covariances).sum(axis=1)


def _solved(backend: Backend, kriged: Kriged, residual: Array) -> Array:
    assert kriged.solver
    return kriged.solver.solve(backend, residual, kriged.measured)
