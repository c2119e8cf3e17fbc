"""The `mean` argument."""

import math
from typing import Any

import numpy as np

from .._arguments import checks
from .._arrays import Array, as_real_array, device_scope, is_traced, namespace
from .._embedding.problem import Problem


def checked_mean(mean: Any, problem: Problem) -> float | Array:
    """A plain number, a traced one, or the sampler's own copy of a trend, in the problem's shape."""
    ops, grid = problem.ops, problem.grid
    values = as_real_array(mean, "mean")
    if not is_traced(values):
        _check_values(values, problem)
    elif not ops.traces:
        raise TypeError("a traced mean needs backend='jax'")
    if not values.shape:
        return values if is_traced(values) else float(values)
    checks.broadcasts(values.shape, grid.shape, "mean")
    # The sum is a full-size copy, so later changes to the caller's array do not reach the sampler.
    trend = ops.asarray(values, problem.dtype) + ops.zeros(grid.shape, problem.dtype)
    trend = ops.xp.reshape(trend, problem.shape)
    ops.settle()
    return trend


def _check_values(values: Array, problem: Problem) -> None:
    if np.ma.is_masked(values) or not math.prod(values.shape):
        raise ValueError("mean must have a value at every grid point")
    xp = namespace(values)
    with problem.ops.eager(), device_scope(values):
        largest = float(xp.max(xp.abs(values)))
    if not largest <= float(np.finfo(problem.dtype).max):
        raise ValueError(f"mean must be finite in {problem.dtype}, but it reaches {largest}")
