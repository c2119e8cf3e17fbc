"""The log-likelihood of data under a model: a thin layer on the solvers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends import owner_of
from ..._backends.cpu.backend import steps_for_set_up
from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._domains.points import Points
from ..._models.base import (
    Model,
    ModelLike,
    terms_of,
    traced_parameters,
    variables_of,
    with_traced_parameters,
)
from ..._operators.operator import Steps
from ..._support.arguments import checks
from ..._support.arguments.rows import listed
from ..._support.arguments.types import ArrayLike
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.machine import threads
from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.mean import check_zero_mean
from ..observations.observations import Observations
from ..observations.places import Places
from ..observations.values import as_values, in_grid_layout, visible
from ..solvers.base import Solver
from ..solvers.choice import choose_solver
from ..solvers.conjugate_gradients import ConjugateGradients
from ..solvers.dense import Cholesky
from ..solvers.lanczos import PROBES
from ..solvers.system import KrigingSystem
from .fitted import FittedModel, model_and_mean
from .observations import Gridded, Scattered, observations
from .traced import (
    circulant_solver,
    covariance_matrix,
    spectral_eigenvalues,
    spectral_models,
    traced_in_spectrum,
)

#: The likelihood of up to this many data on a grid is always exact. Their dense factor takes a second or two.
_ALWAYS_DENSE = 5000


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
    given = {"values": values, "mean": 0.0 if mean is None else mean, "error_variance": error_variance}
    if isinstance(where, Grid | Globe):
        given = {name: in_grid_layout(x, where, (), name) for name, x in given.items()}
    spectra = [(each, where) for each in spectral_models(model, where)] if isinstance(where, Grid) else []
    parameters = traced_parameters(model)
    in_model = [*parameters, *(x for each in spectra for x in traced_in_spectrum(*each))]
    traced = [x for x in (*given.values(), *in_model) if is_traced(x)]
    ops = owner_of(traced[0]).ops if traced else HOST
    data, arrays = _checked(ops, model, where, given)
    index, errors = np.flatnonzero(data.is_known), arrays[2]
    grid = data.grid if isinstance(data, Gridded) else Grid((1,) * data.points.shape[1])
    if not terms_of(model, grid.ndim).stationary:
        raise ValueError("a FractionalBrownian model has no variance, and so no likelihood for a known mean")

    def cells(index: np.ndarray) -> np.ndarray:
        if isinstance(data, Gridded):
            return np.stack(np.unravel_index(index, grid.shape), axis=1).astype(float)
        return data.points[: len(index)]

    def at_data(x: Array) -> LibraryArray:
        flat = ops.xp.reshape(ops.xp.broadcast_to(x, data.values.shape), (-1,))
        return flat if len(index) == data.values.size else ops.xp.take(flat, ops.indices(index, len(flat)))

    with ops.scope(), threads.limited(None):
        powers = [spectral_eigenvalues(ops, *each) for each in spectra]
        if mean is None and not (in_model or is_traced(errors)):
            variance = covariance_matrix(HOST, model, grid, cells(index[:1]), list(map(to_numpy, powers)))
            variances = variance.item() + np.broadcast_to(errors, data.values.shape)[data.is_known]
            remedy = "give mean, or pass a Fit in place of its model"
            check_zero_mean(data.values[data.is_known], variances, "the values", remedy)
        kind = _solver_kind(ops, data, errors)
        if kind == "iterative":
            return _estimated(model, grid, cells(index), at_data(arrays[0] - arrays[1]), at_data(errors))
        inputs = [*arrays, *powers, *parameters]

        def exact(moving: Sequence[Array]) -> LibraryArray:
            remaining = iter(moving)
            z, centre, errors, *rest = (
                next(remaining) if is_traced(x) else ops.asarray(x, "float64") for x in inputs
            )
            own = with_traced_parameters(model, rest[len(powers) :]) if parameters else model
            errors, own_powers = at_data(errors), rest[: len(powers)]
            solver: Solver
            if kind == "circulant":
                solver = circulant_solver(ops, own, grid, errors[0], own_powers)
            else:
                matrix = covariance_matrix(ops, own, grid, cells(index), own_powers)
                solver = Cholesky.of(ops, matrix + ops.asarray(np.eye(len(index), dtype=bool)) * errors)
            return solver.log_density(Steps(ops), at_data(z - centre)[None, :]).value[0]

        if not traced:
            return LogLikelihood(float(exact([])), 0.0)
        moving = [x for x in inputs if is_traced(x)]
        if all(grid.periodic):
            moving[0] = ops.for_float64_transform(moving[0])
        return LogLikelihood(ops.number_in_float64(exact, moving), 0.0)


def _solver_kind(ops: ArrayOps, data: Scattered | Gridded, errors: Array) -> str:
    """The solver to use. Raises if it cannot be used."""
    count, is_gridded = int(data.is_known.sum()), isinstance(data, Gridded)
    is_uniform = math.prod(errors.shape) == 1 or not (is_traced(errors) or np.ptp(to_numpy(errors)))
    is_whole_torus = isinstance(data, Gridded) and all(data.grid.periodic) and count == data.grid.size
    kind = choose_solver(
        count,
        data.values.size,
        off_grid=0 if is_gridded else count,
        is_circulant=is_whole_torus and is_uniform,
        solves=PROBES + 1,
        always_dense=_ALWAYS_DENSE,
    )
    if kind == "dense" or not is_gridded:
        what = f"the likelihood of {count} data"
        ops.memory.require(3 * 8 * count**2, what, "thin them, or put them on a grid")
        return "dense"
    if kind == "iterative" and ops is not HOST:
        raise ValueError(
            f"the likelihood of over {_ALWAYS_DENSE} data on a grid has no derivative, unless the grid is "
            "periodic and complete: take fewer data, or give them as points for a dense factor"
        )
    return kind


def _estimated(
    model: Model, grid: Grid, cells: np.ndarray, residuals: np.ndarray, errors: np.ndarray
) -> LogLikelihood:
    """By conjugate gradients, for many data on a grid."""
    covariance, no_drift = DataCovariance.of_model(model, grid), np.zeros((len(cells), 0))
    data = Observations(Places.of(cells), errors, no_drift, lambda x: listed("cell", cells[x].astype(int)))
    basis = Basis.at(no_drift, data.places.variable, 1, has_constant=False)
    solver = ConjugateGradients.of(
        KrigingSystem(covariance, data, basis, covariance.scales(cells)), by_fft=True
    )
    value, error = solver.log_density(steps_for_set_up(), residuals[None])
    return LogLikelihood(float(value[0]), error)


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
