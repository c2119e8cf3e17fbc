"""The conditional mean and variance at any points, and the map of the variance."""

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array, is_traced, to_numpy
from .._arrays.host import HOST
from .._machine.progress import shown
from .design import Solution
from .kernel import slabs
from .kriged import Conditioned
from .mean import MeanReader
from .places import Places
from .variance import variance_map

#: Values of the weights that are held at once: enough rows for BLAS to run at full speed.
_SLAB = 2**21


def predict(
    design: Solution,
    field_map: Conditioned,
    values: tuple[Array, ...],
    cells: np.ndarray,
    drift: np.ndarray,
    progress: bool,
) -> tuple[Array, np.ndarray]:
    """Krige in float64 on the host. Only the mean for traced `values` is computed on their device.

    Both results have a row for each point, with an entry for each variable if there are several.
    """
    variables, mean = math.prod(field_map.variables), to_numpy(field_map.mean).astype(float)
    if any(map(is_traced, values)):
        ops, dtype = design.problem.ops, design.problem.dtype
        misfit = field_map.misfit(ops)
    else:
        ops, dtype = HOST, "float64"
        misfit = replace(design.observed, values=values).misfit(HOST, design.readers, mean, dtype)
    places = Places.of(cells.repeat(variables, axis=0), np.tile(np.arange(variables), len(cells)))
    drift = drift.repeat(variables, axis=0)
    kriged, variance = [ops.zeros((0,), dtype)], np.empty(len(places))
    parts = list(slabs(len(places), len(design.equations.sites), _SLAB))
    for part in shown(parts, len(parts), "points", progress):
        weights, variance[part] = design.system.weights(places[part], drift[part])
        kriged.append(ops.matmul(ops.asarray(weights, dtype), misfit.T)[:, 0])
    if mean.ndim:
        mean = MeanReader.at(cells, variables, design.problem.grid.shape).read(HOST, mean)
        mean = mean.reshape(variables, -1).T.ravel()
    shape = len(cells), *field_map.variables
    return ops.xp.reshape(ops.xp.concat(kriged) + ops.asarray(mean, dtype), shape), variance.reshape(shape)


def variance_on_grid(design: Solution, progress: bool) -> np.ndarray:
    grid, variables = design.problem.grid, design.blank.variables
    size = math.prod(variables) * grid.size
    design.problem.ops.memory.require(8 * size, "the variance map", "use predict on fewer points")
    drift = design.layout.drift_on_grid
    maps = [
        variance_map(design.system, variable, drift, progress) for variable in range(math.prod(variables))
    ]
    return np.stack(maps) if variables else maps[0]
