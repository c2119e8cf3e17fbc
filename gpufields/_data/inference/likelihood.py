"""The log-likelihood of data under a model: its arguments, and the choice of a route."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends import owner_of
from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._domains.points import Points
from ..._errors import OutOfReachError
from ..._models.base import (
    Model,
    ModelLike,
    terms_of,
    traced_parameters,
    variables_of,
    with_traced_parameters,
)
from ..._support.arguments import checks
from ..._support.arguments.types import ArrayLike
from ..._support.arrays import Array, LibraryArray, is_abstract, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.machine import threads
from ..conditioning import kriging
from ..observations.mean import check_zero_mean
from ..observations.places import Places
from ..observations.rasters import in_grid_layout
from ..observations.values import as_values, visible
from . import circulant, exact, stochastic
from .circulant import Spectra
from .fitted import FittedModel, model_and_mean
from .observations import Gridded, Scattered, observations

#: Data on a grid take a dense factor up to this number, which takes a second or two.
_MOST_DENSE = 5000


class LogLikelihood(NamedTuple):
    """What `log_likelihood` returns."""

    value: LibraryArray
    standard_error: float


def log_likelihood(
    model: ModelLike | FittedModel,
    where: ArrayLike | Grid | Points | Globe,
    values: ArrayLike,
    mean: ArrayLike | None = None,
    error_variance: ArrayLike = 0.0,
) -> LogLikelihood:
    """The logarithm of the data's Gaussian density. It is computed in float64.

    Parameters
    ----------
    model : Model or Fit
        Stationary, and of one variable. In JAX and PyTorch, its numbers and the last three arguments may be
        traced.
    where : (k, d) array, Points, Grid or Globe
        Where the data are.
    values : array
        One for each point; or with the grid's shape, and NaN for gaps.
    mean : float or array, optional
        The field's mean, which broadcasts to `values`. By default it is that of a `Fit`, or else 0; values
        whose average is over 4 standard deviations from that 0 are refused.
    error_variance : float or array
        The variance of measurement error, which broadcasts to `values`.

    Returns
    -------
    value : float
        Or a scalar of JAX or PyTorch, if anything is traced.
    standard_error : float
        0 where the value is exact: for scattered data, on a complete periodic grid, and for up to 5,000 data
        on any other. Beyond that a small part of the value is estimated, and nothing may be traced.

    Examples
    --------
    >>> import gpufields as gf
    >>> value, standard_error = gf.log_likelihood(gf.Exponential(length=2), [0.0, 1.0], [0.5, -0.5])
    >>> round(value, 4), standard_error
    (-2.2439, 0.0)
    """
    model, mean = model_and_mean(model, mean)
    if variables_of(model):
        raise ValueError("log_likelihood takes a model of one variable")
    grid = where if isinstance(where, Grid) else None
    given = {"values": values, "mean": 0.0 if mean is None else mean, "error_variance": error_variance}
    if isinstance(where, Grid | Globe):
        given = {name: in_grid_layout(x, where, (), name) for name, x in given.items()}
    parameters, spectra = traced_parameters(model), Spectra.of(model, grid)
    traced = [x for x in (*given.values(), *parameters, *spectra.traced) if is_traced(x)]
    ops = owner_of(traced[0]).ops if traced else HOST
    data, arrays = _checked(ops, model, where, given)
    if not terms_of(model, len(data.extent)).stationary:
        raise ValueError("a FractionalBrownian model has no variance, and so no likelihood for a known mean")

    if mean is None and not (parameters or spectra.traced or is_traced(arrays[2])):
        _check_zero_mean(model, data, arrays[2])
    count = int(data.is_known.sum())
    is_circulant = circulant.serves(data, arrays[2])
    if isinstance(data, Gridded) and count > _MOST_DENSE and not is_circulant:
        if traced:
            raise ValueError(
                f"the likelihood of over {_MOST_DENSE} data on a grid has no derivative, unless the grid is "
                "periodic and complete: take fewer data, or give them as points for a dense factor"
            )
        return LogLikelihood(*stochastic.log_likelihood(model, data, *arrays[1:]))
    if not is_circulant:
        _reserve_dense(ops, count)

    powers = spectra.powers(ops)
    inputs = [*arrays, *powers, *parameters]

    def value(moving: Sequence[Array]) -> Array:
        remaining = iter(moving)
        z, centre, errors, *rest = (
            next(remaining) if is_traced(x) else ops.asarray(x, "float64") for x in inputs
        )
        own = with_traced_parameters(model, rest[len(powers) :]) if parameters else model
        route = circulant.log_likelihood if is_circulant else exact.log_likelihood
        return route(ops, own, data, rest[: len(powers)], z - centre, errors)

    moving = [x for x in inputs if is_traced(x)]
    if is_circulant or (grid and all(grid.periodic) and (parameters or spectra.traced)):
        moving[:1] = map(ops.for_float64_transform, moving[:1])
    with ops.scope(), threads.limited(None):
        result = ops.number_in_float64(value, moving) if traced else value([])
    if not is_abstract(result) and not math.isfinite(to_numpy(result)):
        raise ValueError(exact.SINGULAR)
    return LogLikelihood(result if traced else float(to_numpy(result)), 0.0)


def _checked(
    ops: ArrayOps, model: Model, where: Any, given: dict[str, Any]
) -> tuple[Scattered | Gridded, list[LibraryArray]]:
    """The data as far as they can be seen; and the values, the mean and the errors."""
    arrays = {name: as_values(ops, x, name) for name, x in given.items()}
    seen = {name: visible(ops, x) for name, x in arrays.items()}
    data = observations(
        where, np.zeros(arrays["values"].shape) if seen["values"] is None else seen["values"], 1, model
    )
    if (shape := data.values.shape) != arrays["values"].shape:
        arrays["values"] = arrays["values"].reshape(shape)
    for name in "mean", "error_variance":
        checks.broadcasts(tuple(arrays[name].shape), shape, name)
        at_data = np.broadcast_to(0.0 if (x := seen[name]) is None else x, shape)[data.is_known]
        if not np.isfinite(at_data).all() or (name == "error_variance" and (at_data < 0).any()):
            raise ValueError(f"{name} must be finite{' and not negative' * (name != 'mean')} at all the data")
    if isinstance(data, Scattered) and seen["values"] is not None and seen["error_variance"] is not None:
        data = data.without_repeats(seen["error_variance"])
    return data, list(arrays.values())


def _check_zero_mean(model: Model, data: Scattered | Gridded, errors: np.ndarray) -> None:
    grid = data.grid if isinstance(data, Gridded) else Grid((1,) * len(data.extent))
    if all(grid.periodic):
        variance = circulant.covariances(HOST, model, grid, Spectra.of(model, grid).powers(HOST)).flat[0]
    else:
        origin = Places.of(np.zeros((1, grid.ndim)))
        variance = exact.covariance_on(model, grid)(origin, origin)
    variances = variance + np.broadcast_to(errors, data.values.shape)[data.is_known]
    remedy = "give mean, or pass a Fit in place of its model"
    check_zero_mean(data.values[data.is_known], variances, "the values", remedy)


def _reserve_dense(ops: ArrayOps, count: int) -> None:
    if count > kriging.MOST_SITES:
        raise OutOfReachError(
            f"where has {count} points, but the limit is {kriging.MOST_SITES}: put them on a grid"
        )
    ops.memory.require(
        3 * 8 * count**2, f"the likelihood of {count} data", "thin them, or put them on a grid"
    )
