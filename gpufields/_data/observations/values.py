"""Reading arrays of values, which may be traced or labelled."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._domains.base import Domain
from ..._domains.labels import plain_fields
from ..._models.base import Variables
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, as_real_array, is_abstract, is_traced, library, to_numpy
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.parameters import is_live


def as_values(ops: ArrayOps, given: object, name: str) -> LibraryArray:
    """In float64 on the host, unless they are traced, or are a parameter that may be trained later."""
    if not (is_traced(given) or (is_live(given) and ops.follows(given))):
        with np.errstate(invalid="ignore"):  # files hold signalling NaNs, at which each cast would warn
            values = checks.host_array(given, name)
            return np.where(np.isnan(values), np.nan, values)
    ops.require_tracing(name, given)
    return as_real_array(given, name)


def visible(ops: ArrayOps, values: Array) -> np.ndarray | None:
    """A copy on the host; or `None` within a transform that hides the values, as `jit` does."""
    constant = ops.detached(values) if is_traced(values) else values
    return None if is_abstract(constant) else to_numpy(constant)


def side_by_side(ops: ArrayOps, arrays: Sequence[Array], sizes: Sequence[int]) -> LibraryArray:
    """All the values of a field as one row. An array with more than its size has a row for each field."""
    xp, counts = ops.xp, [math.prod(x.shape) // size if size else 1 for x, size in zip(arrays, sizes)]
    rows = [xp.reshape(x, shape) for x, shape in zip(arrays, zip(counts, sizes))]
    if len(rows) == 1:
        return rows[0]
    return xp.concat([xp.broadcast_to(x, (max(counts), x.shape[1])) for x in rows], axis=1)


def in_grid_layout(x: Any, grid: Domain, variables: Variables, name: str) -> Any:
    """An xarray in the grid's own layout, without a raster's one band; anything else as it is."""
    if library(x) != "xarray":
        return x
    x = plain_fields(x, grid, variables, name)
    return x[0] if not variables and x.shape[: -grid.ndim] == (1,) else x
