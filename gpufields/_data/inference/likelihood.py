"""`log_likelihood`, the Gaussian log-density of data under a covariance model.

This file checks the arguments and chooses a solver: FFT, dense Cholesky or conjugate gradients. An input is
*traced* if JAX or PyTorch is differentiating or compiling it; the computation then stays in that library.
"""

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
from ..._models.spectral import SpectralTerm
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
from ..observations.mean import check_zero_mean
from ..observations.places import Places
from ..observations.values import as_values, visible
from ..solvers.choice import MAX_DENSE, choose_solver
from ..solvers.conjugate_gradients import ConjugateGradients
from ..solvers.dense import Cholesky
from ..solvers.lanczos import PROBES
from ..solvers.system import KrigingSystem
from .dataset import Dataset, in_layout, per_datum, read_dataset, spread
from .fitted import FittedModel, model_and_mean
from .traced import circulant_log_density, covariance_matrix, spectral_eigenvalues, traced_in_spectrum

#: Up to this number of data on a grid always use the exact dense factorisation, which takes a second or two.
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
    """Compute the Gaussian log-likelihood of data under a covariance model, in float64.

    Parameters
    ----------
    model : Model or Fit
        A stationary model. JAX and PyTorch can differentiate the result with respect to its parameters, and
        to `values`, `mean` and `error_variance`.
    where : (k, d) array or Domain
        The locations of the data: an array of points, or a `Grid`, a `Globe` or any other domain.
    values : array
        The data: one value per point, or an array of the domain's shape with NaN in its gaps. For `p`
        variables the shape is `(k, p)` or `(p, *domain.shape)`, with NaN where one was not measured.
    mean : float or array, optional
        The mean of the field, which broadcasts to `values` or has one number per variable. The default is the
        mean of a `Fit`, or else 0. With that default of 0, values whose average is more than 4 standard
        deviations away are refused.
    error_variance : float or array, optional
        The variance of the measurement error, with the same shapes as `mean`. The default is the estimate in
        a `Fit`, or else 0.
    drift : array, optional
        If `model` is a `Fit` with a drift, the drift functions at these data, in the layout that `fit` takes.
        The mean is then `fit.mean + drift @ fit.coefficients`.

    Returns
    -------
    value : float
        The log-likelihood. It is a JAX or PyTorch scalar if any input is traced.
    standard_error : float
        The Monte Carlo standard error of `value`, or 0 if that is exact.

    See Also
    --------
    fit : Maximise the likelihood over the model's parameters.
    Density : The density of whole fields, for repeated evaluation under one model.

    Notes
    -----
    For `n` data with residuals `r = values - mean` and covariance matrix `K`, including the error variances,
    the log-likelihood is `-(rᵀ K⁻¹ r + log det K + n log 2π) / 2`.

    The value is exact on a complete periodic grid, by FFT. It is also exact for up to 5,000 data on any other
    grid, and up to 46,000 elsewhere, by a dense Cholesky factorisation if that fits in memory. Otherwise
    `K⁻¹ r` comes from conjugate gradients. `log det K` is then that of Vecchia's approximation, plus a
    correction that is estimated by stochastic Lanczos quadrature, and no input may be traced.

    References
    ----------
    - Vecchia (1988), Estimation and model identification for continuous spatial processes, *J. R. Stat. Soc.
      B* 50.

    Examples
    --------
    >>> import gpufields as gf
    >>> value, standard_error = gf.log_likelihood(gf.Exponential(length=2), [0.0, 1.0], [0.5, -0.5])
    >>> round(value, 4), standard_error
    (-2.2439, 0.0)
    """
    coefficients = getattr(model, "coefficients", None)
    if drift is not None and (coefficients is None or mean is not None):
        raise ValueError("drift applies only if model is a Fit and mean is unset: otherwise add it to mean")
    if error_variance is None:
        is_fitted = "error_variance" in getattr(model, "standard_errors", ())
        error_variance = cast(Any, model).error_variance if is_fitted else 0.0
    model, mean = model_and_mean(model, mean, has_drift=drift is not None)
    variables = variables_of(model) or ()
    given = {"values": values, "mean": 0.0 if mean is None else mean, "error_variance": error_variance}
    given = {name: in_layout(x, where, variables, name) for name, x in given.items()}
    terms = terms_of(model, where.ndim) if isinstance(where, Grid) and not variables else ()
    spectra = [(term.model, checked_grid(where)) for term in terms if isinstance(term, SpectralTerm)]
    in_model = [*traced_parameters(model), *(x for each in spectra for x in traced_in_spectrum(*each))]
    traced = [x for x in (*given.values(), *in_model) if is_traced(x)]
    ops = owner_of(traced[0]).ops if traced else HOST
    data, arrays = _checked(ops, model, where, given, drift)
    if drift is not None:
        arrays[1] = arrays[1] + spread(data.trend(np.asarray(coefficients)), data.values)
    if not terms_of(model, data.domain.space_ndim).stationary:
        raise ValueError("a FractionalBrownian model has no variance, and so no likelihood for a known mean")
    with ops.scope(), threads.limited(None):
        power: LibraryArray = sum(spectral_eigenvalues(ops, *each) for each in spectra)
        if mean is None and not (in_model or is_traced(arrays[2])):
            _check_zero_means(model, data, to_numpy(power))
        kind = _solver_kind(ops, data, arrays[2])
        if kind == "iterative":
            domain = where if isinstance(where, Domain) else Points(data.domain.positions)
            return _estimated(model, domain, data, (arrays[0] - arrays[1])[data.is_known])
        return LogLikelihood(_exact(ops, model, data, [*arrays, power], kind == "circulant"), 0.0)


def _exact(ops: ArrayOps, model: Model, data: Dataset, arrays: list[Array], by_fft: bool) -> LibraryArray:
    """The log-likelihood by FFT or a dense factor. `arrays` are `[values, mean, error_variance, power]`."""
    inputs, index = [*arrays, *traced_parameters(model)], np.flatnonzero(data.is_known)

    def at_data(x: Array) -> LibraryArray:
        flat = ops.xp.reshape(ops.xp.broadcast_to(x, data.values.shape), (-1,))
        return flat if len(index) == data.values.size else ops.xp.take(flat, ops.indices(index, len(flat)))

    def of_traced(traced: Sequence[Array]) -> LibraryArray:
        remaining = iter(traced)
        values, mean, errors, power, *parameters = (
            next(remaining) if is_traced(x) else ops.asarray(x, "float64") for x in inputs
        )
        own = with_traced_parameters(model, parameters) if parameters else model
        residuals, errors = at_data(values - mean), at_data(errors)
        if by_fft:
            return circulant_log_density(ops, own, checked_grid(data.domain), residuals, errors[0], power)
        matrix = covariance_matrix(ops, own, data.domain, data.observations.places, power)
        solver = Cholesky.of(ops, matrix + ops.asarray(np.eye(len(index), dtype=bool)) * errors)
        return solver.log_density(Steps(ops), residuals[None, :]).value[0]

    if not (traced := list(filter(is_traced, inputs))):
        return float(of_traced([]))
    return ops.in_float64(of_traced, traced, ops.widest_dtype(), has_fft=all(data.domain.locator.periods))


def _check_zero_means(model: Model, data: Dataset, power: np.ndarray) -> None:
    """Raise if the average of any variable is implausibly far from the default mean of 0."""
    arrays = map(data.by_variable, (data.values, data.error_variance, data.is_known))
    for variable, (values, errors, is_known) in enumerate(zip(*arrays)):
        first = Places.of(data.domain.locator.cells_of(np.zeros(1, int)), variable)
        variances = covariance_matrix(HOST, model, data.domain, first, power).item() + errors[is_known]
        subject = "the values" if data.variable_axis is None else f"the values of variable {variable}"
        check_zero_mean(
            values[is_known], variances, subject, "give mean, or pass a Fit in place of its model"
        )


def _solver_kind(ops: ArrayOps, data: Dataset, errors: Array) -> str:
    """Choose "circulant", "dense" or "iterative". Raises if traced inputs would need the last."""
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
    """The log-likelihood by conjugate gradients, with a stochastic estimate of the determinant.

    Products with the covariance matrix use the FFT for one variable on a grid, and otherwise the operator
    that a `Sampler` would draw with.
    """
    covariance = DataCovariance.of_model(model, dataset.domain)
    data = replace(dataset.observations, drift=np.zeros((len(residuals), 0)))
    system = KrigingSystem(covariance, data)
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
    """Return the checked data, and the arrays `[values, mean, error_variance]` in the library of `ops`.

    Arrays whose values a JAX transform hides are replaced by zeros in the `Dataset`.
    """
    arrays = [as_values(ops, x, name) for name, x in given.items()]
    seen = [visible(ops, x) for x in arrays]
    values, mean, errors = (np.zeros(x.shape) if copy is None else copy for x, copy in zip(arrays, seen))
    data = read_dataset(where, values, 1, model, errors, drift)
    per_datum(mean, "mean", data.values)
    if seen[0] is not None and seen[2] is not None:
        data = data.without_repeats()
    return data, [arrays[0].reshape(data.values.shape), *arrays[1:]]
