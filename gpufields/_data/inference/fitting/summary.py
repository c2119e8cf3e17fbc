"""Building the `Fit` from the optimum: the mean, the standard errors, and remarks on doubtful estimates.

Standard errors come from the inverse Fisher information, or from the sandwich formula for a variogram fit.
"""

import math

import numpy as np

from ...._errors import ConvergenceError
from .data import MAX_EXACT_DATA
from .gaussian import Likelihood
from .least_squares import VariogramSquares
from .objective import Covariances, Objective, Score
from .parameters import Parameter, Parameters
from .result import Fit
from .search import multimodal_covariance
from .steps import Quadratic, geometric_means
from .terms import has_variance
from .vecchia import neighbours_for

#: After scaling the curvature to a unit diagonal, eigenvalues below this count as 0.
_MIN_EIGENVALUE = 1e-9
#: Diagonal entries of the curvature below this count as 0.
_MIN_CURVATURE = 1e-14
#: An angle with a larger standard error than this, in radians, is reported as undetermined.
_MAX_ANGLE_ERROR = 0.5
#: The fit has not converged if another step is predicted to lower the loss by more than this.
_MAX_REMAINING_GAIN = 0.5


def summary(objective: Objective, likelihood: Likelihood, parameters: Parameters, method: str) -> Fit:
    """Build the result at the optimum of `objective`. `likelihood`, often the same, estimates the mean."""
    data, dataset, model = parameters.data, parameters.data.dataset, parameters.model
    try:
        sums = likelihood.sums(Covariances(parameters, derivatives=objective is likelihood), is_final=True)
        score = likelihood.score_of(parameters, sums)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"the data's covariance matrix is singular under {model}, as it is for close points and a smooth "
            "model: add a Nugget, give an error_variance, or take a rougher model"
        ) from None
    score = score if objective is likelihood else objective.score(parameters)
    errors, remarks = _errors_and_remarks(objective, score)
    if not data.is_exact:
        remarks.insert(
            0,
            f"with over {MAX_EXACT_DATA} data the fit is approximate (Vecchia, {neighbours_for(data)} "
            "neighbours)" + ("; and the variogram gives no standard errors" if method == "variogram" else ""),
        )
    estimates = {each.name: value for each, value in zip(parameters.members, parameters.values.tolist())}
    standard_errors = dict(zip(estimates, errors.tolist()))

    coefficients = data.trend + data.from_basis @ sums.coefficients
    variances = (data.from_basis @ sums.coefficient_covariance @ data.from_basis.T).diagonal().copy()
    if parameters.variables:  # one column per variable: its mean, then its drift coefficients
        coefficients, variances = (x.reshape(dataset.n_variables, -1).T for x in (coefficients, variances))
    # If a length is on its upper bound, the data show no sill, and so cannot determine the mean.
    has_no_sill = ((parameters.kinds == "length") & (parameters.values == parameters.high)).any()
    if has_no_sill or not has_variance(model):
        variances[0] = math.inf
    for (row, *variable), value in np.ndenumerate(coefficients):
        if row or data.known_mean is None:
            name = f"coefficients{[row - 1, *variable]}" if row else f"mean{variable or ''}"
            estimates[name], standard_errors[name] = float(value), math.sqrt(variances[row, *variable])
    likelihood_value = sums.log_likelihood(len(data))
    if not has_variance(model):
        likelihood_value = sums.restricted_log_likelihood(data.columns[:, :-1])
    error_variance = dataset.error_variance + parameters.error_variance
    return Fit(
        model=model,
        mean=coefficients[0] if parameters.variables else float(coefficients[0]),
        coefficients=coefficients[1:],
        standard_errors=standard_errors,
        exact=data.is_exact,
        remarks=tuple(remarks),
        _method=method,
        _own_log_likelihood=likelihood_value,
        _estimates=estimates,
        _data=(dataset.grid or dataset.positions, dataset.values, dataset.drift, error_variance),
    )


def _errors_and_remarks(objective: Objective, score: Score) -> tuple[np.ndarray, list[str]]:
    """The standard errors of the free parameters, and remarks on them. Raises if the fit has not converged.

    A parameter on a bound gets NaN, but its uncertainty still contributes to the errors of the others.
    """
    parameters, quadratic, entries = score.parameters, Quadratic(score), score.parameters.semidefinite
    is_on_bound = (parameters.values == parameters.low) | (parameters.values == parameters.high)
    ranks = (np.linalg.eigvalsh(quadratic.relative_matrices) > _MIN_EIGENVALUE).sum(axis=1)
    is_unconstrained = ~is_on_bound
    is_unconstrained[entries[ranks < len(parameters.variables)]] = False
    gains = quadratic.gradient**2 / np.maximum(quadratic.curvature.diagonal(), 1) / 2
    if gains[is_unconstrained].sum() > _MAX_REMAINING_GAIN:
        raise ConvergenceError(
            f"the fit did not converge, and stopped at {parameters.model}. That happens where a smooth model "
            "makes the data's covariance matrix singular: give an error_variance, or take a rougher model"
        )
    errors = _standard_errors(objective, score, quadratic)
    # A parameter is undetermined if its standard error exceeds its size. The size of a matrix entry `B[i, j]`
    # is taken as `sqrt(B[i, i] B[j, j])`.
    sizes = np.where(parameters.kinds == "angle", _MAX_ANGLE_ERROR, parameters.values)
    sizes[entries] = geometric_means(parameters.values[entries])
    errors[is_on_bound | ((sizes == 0) & np.isfinite(errors))] = np.nan

    members = zip(parameters.members, parameters.values, is_on_bound)
    remarks = [f"{each.name} ran to {_bound(each, value)}" for each, value, is_listed in members if is_listed]
    for first, rank in zip(entries[:, 0, 0], ranks):
        if rank < len(parameters.variables):
            meaning = "it is singular, which is allowed" if rank else "the data do not need that term"
            name = parameters.members[first].name.removesuffix("[0, 0]")
            remarks.append(f"{name} ran to rank {rank}: {meaning}")
    if undetermined := [parameters.members[k].name for k in np.flatnonzero(errors > sizes)]:
        remarks.append(f"the data cannot determine {', '.join(undetermined)}: other values fit about as well")
    if parameters.error_variance:
        remarks.append(
            "the fitted error_variance is not in the model: pass it too when you condition on the data"
        )
    return errors, remarks


def _standard_errors(objective: Objective, score: Score, quadratic: Quadratic) -> np.ndarray:
    """The standard errors, which are infinite for parameters that the data do not determine."""
    covariance, is_undetermined = _pseudo_inverse(quadratic.curvature)
    if isinstance(objective, VariogramSquares):  # the sandwich formula
        bread = covariance * quadratic.units
        covariance = bread @ objective.gradient_covariance(score.parameters) @ bread.T
    elif score.parameters.data.is_exact:
        covariance += multimodal_covariance(objective, score)
    return np.where(is_undetermined, math.inf, np.sqrt(abs(covariance.diagonal())) * quadratic.units)


def _pseudo_inverse(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse, and a mask of the parameters that have a component in the null space."""
    sizes = np.sqrt(np.where(curvature.diagonal() > _MIN_CURVATURE, curvature.diagonal(), math.inf))
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    is_known = values > _MIN_EIGENVALUE
    kept = vectors[:, is_known] / sizes[:, None]
    return kept / values[is_known] @ kept.T, (vectors[:, ~is_known] ** 2).sum(axis=1) > 1e-4


def _bound(parameter: Parameter, value: float) -> str:
    """Describe the bound that the parameter reached, and what that suggests about the data."""
    is_low = value == parameter.low
    text = f"its {'lower' if is_low else 'upper'} bound, {value:.3g}"
    if parameter.kind == "variance":
        return f"{text}: the data do not need that term"
    if parameter.kind == "length" and is_low:
        return f"{text}: the data are too far apart to resolve it"
    if parameter.kind == "length":
        return f"{text}: the data show no sill, and may have a trend that needs a drift"
    return text
