"""The conditional mean and variance at any points."""

import numpy as np

from .._arrays import Array, is_traced, to_numpy
from .._arrays.host import HOST
from .._machine.progress import shown
from .design import Solution
from .kernel import slabs
from .mean import MeanReader

#: Values of the weights that are held at once: enough rows for BLAS to run at full speed.
_SLAB = 2**21


def predict(
    design: Solution, mean: Array, values: Array, cells: np.ndarray, drift: np.ndarray, progress: bool
) -> tuple[Array, np.ndarray]:
    """Krige in float64 on the host. Only the mean for traced `values` is computed on their device."""
    system, sites, shape = design.system, design.system.sites, design.problem.grid.shape
    rows, mean = len(design.layout.cells), to_numpy(mean).astype(float)
    # The prediction is `offset + weights @ values`. A site that only anchors the field has no misfit.
    is_measured = ~np.isin(np.arange(len(sites)), sites.site_of_row[rows:])
    mean_at_sites = MeanReader.at(sites.cells, shape).read(HOST, mean) * is_measured
    site_of_row = sites.site_of_row[:rows]
    share = sites.share[:rows] * is_measured[site_of_row]
    ops, dtype = (design.problem.ops, design.problem.dtype) if is_traced(values) else (HOST, "float64")

    means, variance = [ops.zeros((0,), dtype)], np.empty(len(cells))
    parts = list(slabs(len(cells), len(sites), _SLAB))
    for part in shown(parts, len(parts), "points", progress):
        weights, variance[part] = system.weights(cells[part], drift[part])
        offset = MeanReader.at(cells[part], shape).read(HOST, mean) - weights @ mean_at_sites
        of_rows = ops.asarray(weights[:, site_of_row] * share, dtype)
        means.append(
            ops.asarray(offset, dtype) + ops.matmul(of_rows, ops.asarray(values, dtype)[:, None])[:, 0]
        )
    return ops.xp.concat(means), variance
