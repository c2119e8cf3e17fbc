"""The log-likelihood of data under a model: a thin layer on the solvers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._backends import owner_of
from ..._backends.cpu.backend import steps_for_set_up
from ..._domains.base import Domain
from ..._domains.grid import Grid, checked_grid
from ..._domains.points import Points
from ..._embedding.options import Options
from ..._embedding.problem import problem_for
from ..._models.base import (
    Model,
    ModelLike,
    terms_of,
    traced_parameters,
    variables_of,
    with_traced_parameters,
)
from ..._operators.algebra import composed
from ..._operators.matrix import Selection
from ..._operators.operator import Steps
from ..._planner.assembly import field_map_and_report
from ..._support.arguments.types import ArrayLike
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.machine import threads
from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.mean import check_zero_mean
from ..observations.places import Places
from ..observations.values import as_values, visible
from ..solvers.base import Solver
from ..solvers.choice import MAX_DENSE, choose_solver
from ..solvers.conjugate_gradients import ConjugateGradients
from ..solvers.dense import Cholesky
from ..solvers.lanczos import PROBES
from ..solvers.system import KrigingSystem
from .dataset import Dataset, in_layout, per_datum, read_dataset, spread
from .fitted import FittedModel, model_and_mean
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
    """The `value` that `log_likelihood` returns, and its `standard_error`, which is 0 if it is exact."""

    value: LibraryArray
    standard_error: float


def log_likelihood(
    model: ModelLike | FittedModel,
    where: ArrayLike | Domain,
    values: ArrayLike,
    mean: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    drift: ArrayLike | None = None,
) -> LogLikelihood:
    """The logarithm of the data's Gaussian density. It is computed in float64.

    Parameters
    ----------
    model : Model or Fit
        Stationary. In JAX and PyTorch, its parameters, `values`, `mean` and `error_variance` may be traced.
    where : (k, d) array or Domain
        Where the data are: at a list of points, or on a `Grid`, a `Globe` or any other domain.
    values : array
        One for each point; or with the domain's shape, and NaN for gaps. For `p` variables the shape is
        `(k, p)` or `(p, *domain.shape)`, with NaN where one was not measured.
    mean : float or array, optional
        The field's mean, which broadcasts to `values` or has a number per variable. By default it is that of
        a `Fit`, or else 0; values whose average is over 4 standard deviations from that 0 are refused.
    error_variance : float or array, optional
        The variance of measurement error, with the same shapes as `mean`. By default it is the one that a
        `Fit` estimated, or else 0.
    drift : array, optional
        For a `Fit` with a drift: its functions at these data, as they were given to `fit`.
        The mean is then `fit.mean + drift @ fit.coefficients`.

    Returns
    -------
    value : float
        Or a scalar of JAX or PyTorch, if anything is traced.
    standard_error : float
        0 where the value is exact: on a complete periodic grid, for up to 5,000 data on any other grid, and
        for up to 46,000 elsewhere. Beyond that a small part of the value is estimated, and nothing may be
        traced. The same holds for fewer data if their dense matrix does not fit in memory.

    Examples
    --------
    >>> import gpufields as gf
    >>> value, standard_error = gf.log_likelihood(gf.Exponential(length=2), [0.0, 1.0], [0.5, -0.5])
    >>> round(value, 4), standard_error
    (-2.2439, 0.0)
    """
    coefficients = getattr(model, "coefficients", None)
    if drift is not None and (coefficients is None or mean is not None):
        raise ValueError("drift needs a Fit as model, and no mean: or else add its effect to mean yourself")
    if error_variance is None:
        is_fitted = "error_variance" in getattr(model, "standard_errors", ())
        error_variance = cast(Any, model).error_variance if is_fitted else 0.0
    model, mean = model_and_mean(model, mean, has_drift=drift is not None)
    variables = variables_of(model) or ()
    given = {"values": values, "mean": 0.0 if mean is None else mean, "error_variance": error_variance}
    given = {name: in_layout(x, where, variables, name) for name, x in given.items()}
    spectra = []
    if isinstance(where, Grid) and not variables:
        spectra = [(each, where) for each in spectral_models(model, where)]
    parameters = traced_parameters(model)
    in_model = [*parameters, *(x for each in spectra for x in traced_in_spectrum(*each))]
    traced = [x for x in (*given.values(), *in_model) if is_traced(x)]
    ops = owner_of(traced[0]).ops if traced else HOST
    data, arrays = _checked(ops, model, where, given, drift)
    if drift is not None:
        arrays[1] = arrays[1] + spread(data.trend(np.asarray(coefficients)), data.values)
    domain, index, errors = data.domain, np.flatnonzero(data.is_known), arrays[2]
    if not terms_of(model, domain.space_ndim).stationary:
        raise ValueError("a FractionalBrownian model has no variance, and so no likelihood for a known mean")

    def at_data(x: Array) -> LibraryArray:
        flat = ops.xp.reshape(ops.xp.broadcast_to(x, data.values.shape), (-1,))
        return flat if len(index) == data.values.size else ops.xp.take(flat, ops.indices(index, len(flat)))

    with ops.scope(), threads.limited(None):
        powers = [spectral_eigenvalues(ops, *each) for each in spectra]
        if mean is None and not (in_model or is_traced(errors)):
            _check_zero_means(model, data, list(map(to_numpy, powers)))
        kind = _solver_kind(ops, data, errors)
        if kind == "iterative":
            domain = where if isinstance(where, Domain) else Points(domain.positions)
            return _estimated(model, domain, data, at_data(arrays[0] - arrays[1]))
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
                solver = circulant_solver(ops, own, checked_grid(domain), errors[0], own_powers)
            else:
                matrix = covariance_matrix(ops, own, domain, data.observations.places, own_powers)
                solver = Cholesky.of(ops, matrix + ops.asarray(np.eye(len(index), dtype=bool)) * errors)
            return solver.log_density(Steps(ops), at_data(z - centre)[None, :]).value[0]

        if not traced:
            return LogLikelihood(float(exact([])), 0.0)
        moving = [x for x in inputs if is_traced(x)]
        if all(domain.locator.periods):
            moving[0] = ops.for_float64_transform(moving[0])
        return LogLikelihood(ops.number_in_float64(exact, moving), 0.0)


def _check_zero_means(model: Model, data: Dataset, spectra: list[np.ndarray]) -> None:
    arrays = map(data.by_variable, (data.values, data.error_variance, data.is_known))
    for variable, (values, errors, is_known) in enumerate(zip(*arrays)):
        first = Places.of(data.domain.locator.cells_of(np.zeros(1, int)), variable)
        variances = covariance_matrix(HOST, model, data.domain, first, spectra).item() + errors[is_known]
        subject = "the values" if data.variable_axis is None else f"the values of variable {variable}"
        check_zero_mean(
            values[is_known], variances, subject, "give mean, or pass a Fit in place of its model"
        )


def _solver_kind(ops: ArrayOps, data: Dataset, errors: Array) -> str:
    """The solver to use. Raises if it cannot be used."""
    count, always_dense = int(data.is_known.sum()), _ALWAYS_DENSE if data.grid else MAX_DENSE
    is_uniform = math.prod(errors.shape) == 1 or not (is_traced(errors) or np.ptp(to_numpy(errors)))
    is_whole_torus = all(data.domain.locator.periods) and count == data.values.size
    kind = choose_solver(
        count,
        data.values.size,
        is_circulant=is_whole_torus and is_uniform and data.variable_axis is None,
        solves=PROBES + 1,
        always_dense=always_dense,
    )
    if kind == "dense":
        try:
            ops.memory.require(3 * 8 * count**2, f"the likelihood of {count} data", "thin them")
        except MemoryError:
            if ops is not HOST:
                raise
            return "iterative"
    if kind == "iterative" and ops is not HOST:
        raise ValueError(
            f"the likelihood of over {always_dense} data has no derivative, unless one variable fills a "
            f"periodic grid: take fewer data, or give them as points in an array, up to {MAX_DENSE} of them"
        )
    return kind


def _estimated(model: Model, domain: Domain, dataset: Dataset, residuals: np.ndarray) -> LogLikelihood:
    """By conjugate gradients. Products are by FFT for one variable on a grid, else by a sampler's plan."""
    covariance = DataCovariance.of_model(model, dataset.domain)
    data = replace(dataset.observations, drift=np.zeros((len(residuals), 0)))
    basis = Basis.at(data.drift, data.places.variable, dataset.n_variables, has_constant=False)
    system = KrigingSystem(covariance, data, basis, covariance.scales(data.places.cells))
    if dataset.grid and dataset.variable_axis is None:
        noiseless = covariance.as_operator(data.places)
    else:
        prior, report = field_map_and_report(
            problem_for(model, domain, Options(), HOST, "float64", None), model
        )
        shape = dataset.n_variables, domain.size
        index = np.asarray(np.ravel_multi_index(dataset.index, shape))
        noiseless = composed(Selection.of(index, math.prod(shape)), prior.operator)
        system = replace(system, plan_error=report.covariance_error / (system.scales.max() or 1))
    solver = ConjugateGradients.of(system, noiseless=noiseless)
    value, error = solver.log_density(steps_for_set_up(), residuals[None])
    return LogLikelihood(float(value[0]), error)


def _checked(
    ops: ArrayOps, model: Model, where: Any, given: dict[str, Any], drift: object
) -> tuple[Dataset, list[LibraryArray]]:
    """The data, with 0 for what a transform hides; and the values, the mean and the errors."""
    arrays = [as_values(ops, x, name) for name, x in given.items()]
    seen = [visible(ops, x) for x in arrays]
    values, mean, errors = (np.zeros(x.shape) if copy is None else copy for x, copy in zip(arrays, seen))
    data = read_dataset(where, values, 1, model, errors, drift)
    per_datum(mean, "mean", data.values)
    if seen[0] is not None and seen[2] is not None:
        data = data.without_repeats()
    return data, [arrays[0].reshape(data.values.shape), *arrays[1:]]
