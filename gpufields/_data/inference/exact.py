"""The log-likelihood by a dense Cholesky factor, in any array library."""

import math
from collections.abc import Sequence

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.options import Options
from ..._embedding.problem import Problem
from ..._models.base import Model, terms_of, traced_parameters
from ..._support.arrays import Array, LibraryArray, is_traced
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..conditioning.equations import PIVOT_ROUND_OFF
from ..observations.covariance import DataCovariance
from ..observations.places import Places
from . import circulant
from .observations import Gridded, Scattered

SINGULAR = (
    "the data's covariance matrix is singular under this model, as it is for repeated points, or for close "
    "ones and a smooth model: give an error_variance, or average the repeats and add a Nugget"
)
#: It exceeds any sum of squared standardised residuals.
_HUGE = 1e300


def log_likelihood(
    ops: ArrayOps,
    model: Model,
    data: Scattered | Gridded,
    powers: Sequence[Array],
    residuals: Array,
    errors: Array,
) -> LibraryArray:
    """It is NaN if the matrix is singular. The last two broadcast to the data's shape."""
    xp, count = ops.xp, int(data.is_known.sum())
    index = ops.indices(np.flatnonzero(data.is_known), data.values.size)
    residuals, errors = (
        xp.take(xp.reshape(xp.broadcast_to(x, data.values.shape), (-1,)), index) for x in (residuals, errors)
    )
    matrix = _matrix(ops, model, data, powers) + ops.asarray(np.eye(count, dtype=bool)) * errors
    # With the residuals as one more row, the factor's last row holds them whitened. The array API has no
    # triangular solve.
    last = xp.concat([residuals, ops.zeros((1,), "float64") + _HUGE])
    try:
        factor = xp.linalg.cholesky(
            xp.concat([xp.concat([matrix, residuals[:, None]], axis=1), last[None, :]])
        )
    except (np.linalg.LinAlgError, RuntimeError) as error:
        if "positive" not in str(error):
            raise
        raise ValueError(SINGULAR) from None
    pivots = xp.linalg.diagonal(factor)[:-1] ** 2
    is_regular = xp.all(pivots > PIVOT_ROUND_OFF * count * xp.linalg.diagonal(matrix))
    value = -(xp.sum(factor[-1, :-1] ** 2) + xp.sum(xp.log(pivots)) + count * math.log(2 * math.pi)) / 2
    return value * xp.where(is_regular, 1.0, math.nan)


def covariance_on(model: Model, grid: Grid) -> DataCovariance:
    """On the host."""
    return DataCovariance.of(Problem(terms_of(model, grid.ndim), grid, Options(), HOST), variables=())


def _matrix(ops: ArrayOps, model: Model, data: Scattered | Gridded, powers: Sequence[Array]) -> LibraryArray:
    if isinstance(data, Gridded):
        grid, cells = data.grid, np.argwhere(data.is_known)
    else:
        grid, cells = Grid((1,) * data.points.shape[1]), data.points
    if not (traced_parameters(model) or any(map(is_traced, powers))):
        places = Places.of(cells.astype(float))
        return ops.asarray(covariance_on(model, grid).between(places, places), "float64")
    lags = [x[:, None] - x for x in cells.T]
    if all(grid.periodic):
        table = ops.xp.reshape(circulant.covariances(ops, model, grid, powers), (-1,))
        index = np.ravel_multi_index(lags, grid.shape, mode="wrap")
        return ops.xp.reshape(ops.xp.take(table, ops.indices(index.ravel(), grid.size)), index.shape)
    if any(grid.periodic):
        raise ValueError(
            "model parameters can be traced on a grid that is periodic on every axis, or on none"
        )
    terms = terms_of(model, grid.ndim)
    return terms.covariance([ops.asarray(lag * h, "float64") for lag, h in zip(lags, grid.spacing)])
