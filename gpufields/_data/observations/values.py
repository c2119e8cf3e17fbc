"""Conversions of the user's data values, which may be plain arrays, xarrays or traced arrays.

A *traced* array is one that JAX or autograd follows, so it must stay in its own library.
"""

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
    """The argument `name` as a float64 NumPy array. Traced or trainable values stay in their library."""
    if not (is_traced(given) or (is_live(given) and ops.follows(given))):
        with np.errstate(invalid="ignore"):  # signalling NaNs from files would warn at every cast
            values = checks.host_array(given, name)
            return np.where(np.isnan(values), np.nan, values)
    ops.require_tracing(name, given)
    return as_real_array(given, name)


def visible(ops: ArrayOps, values: Array) -> np.ndarray | None:
    """The values as a NumPy array, or `None` inside a transform such as `jax.jit` that hides them."""
    constant = ops.detached(values) if is_traced(values) else values
    return None if is_abstract(constant) else to_numpy(constant)


def side_by_side(ops: ArrayOps, arrays: Sequence[Array], sizes: Sequence[int]) -> LibraryArray:
    """Flatten the arrays and concatenate them, to the shape `(fields, sum(sizes))`.

    `sizes` gives the number of values that each array has per field. An array that is larger has a leading
    axis of fields. The other arrays are repeated for every field.
    """
    xp, counts = ops.xp, [math.prod(x.shape) // size if size else 1 for x, size in zip(arrays, sizes)]
    rows = [xp.reshape(x, shape) for x, shape in zip(arrays, zip(counts, sizes))]
    if len(rows) == 1:
        return rows[0]
    return xp.concat([xp.broadcast_to(x, (max(counts), x.shape[1])) for x in rows], axis=1)


def in_grid_layout(x: Any, grid: Domain, variables: Variables, name: str) -> Any:
    """Align an xarray with the grid's axes, and drop a single band axis. Other inputs are unchanged."""
    if library(x) != "xarray":
        return x
    x = plain_fields(x, grid, variables, name)
    return x[0] if not variables and x.shape[: -grid.ndim] == (1,) else x
