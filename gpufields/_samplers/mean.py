"""The `mean` argument."""

import math
from typing import Any

import numpy as np

from .._arguments import checks
from .._arrays import (
    Array,
    Shape,
    along,
    as_real_array,
    device_scope,
    is_abstract,
    is_traced,
    library,
    namespace,
)
from .._embedding.problem import Problem
from .._geometry.grid import Grid
from .._geometry.labels import aligned
from .._models.base import Variables


def checked_mean(mean: Any, problem: Problem, variables: Variables | None) -> float | Array:
    """A plain number, or an array of any shape."""
    if library(mean) == "xarray":
        mean = _without_labels(mean, problem.grid, variables)
    values = as_real_array(mean, "mean")
    if is_traced(values):
        problem.ops.require_tracing("the mean", values)
    if not is_abstract(values):
        _check_values(problem.ops.detached(values) if is_traced(values) else values, problem)
    return values if values.shape or is_traced(values) else float(values)


def fitted_mean(mean: float | Array, problem: Problem, variables: Shape) -> float | Array:
    """A number as it is; or the sampler's own copy of a trend, in the problem's shape."""
    if not np.ndim(mean):
        return problem.ops.asarray(mean, problem.dtype) if is_traced(mean) else mean
    ops, shape = problem.ops, (*variables, *problem.grid.shape)
    values = ops.asarray(mean, problem.dtype)
    if tuple(values.shape) == variables:
        if variables == shape[-1:] != (1,):
            raise ValueError(
                f"a mean of shape {variables} could be for the variables or for the grid's last axis: "
                f"give it all {len(shape)} axes, with size 1 where it is constant"
            )
        values = along(values, 0, len(shape))
    checks.broadcasts(values.shape, shape, "mean")
    # The sum is a full-size copy, so later changes to the caller's array do not reach the sampler.
    trend = ops.xp.reshape(values + ops.zeros(shape, problem.dtype), (*variables, *problem.shape))
    ops.settle()
    return trend


def _without_labels(mean: Any, grid: Grid, variables: Variables | None) -> Array:
    if "variable" in mean.coords and "variable" in mean.dims and variables:
        given, wanted = list(map(str, mean["variable"].values)), list(map(str, variables))
        if sorted(given) != sorted(wanted):
            raise ValueError(f"mean has the variables {given}, but the model has {wanted}: rename them")
        mean = mean.isel(variable=list(map(given.index, wanted)))
    if tuple(mean.dims) == ("variable",):
        return np.reshape(mean.values, (-1, *[1] * grid.ndim))
    if not mean.dims:
        return mean.values
    mean = aligned(mean, grid, "mean")
    return mean.squeeze([dim for dim in mean.dims[: -grid.ndim] if mean.sizes[dim] == 1]).compute().data


def _check_values(values: Array, problem: Problem) -> None:
    if np.ma.is_masked(values) or not math.prod(values.shape):
        raise ValueError("mean must have a value at every grid point")
    xp = namespace(values)
    with problem.ops.eager(), device_scope(values):
        largest = float(xp.max(xp.abs(values)))
    if not largest <= float(np.finfo(problem.dtype).max):
        raise ValueError(f"mean must be finite in {problem.dtype}, but it reaches {largest}")
