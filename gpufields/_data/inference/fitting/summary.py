"""Building the `Fit` from the optimum: the mean, the standard errors, and remarks on doubtful estimates.

Standard errors come from the inverse Fisher information, or from the sandwich formula for a variogram fit.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...._errors import ConvergenceError
from .data import MAX_EXACT_DATA
from .gaussian import Likelihood
from .least_squares import VariogramSquares
from .objective import Covariances, Objective, Score
from .parameters import Parameter, Parameters
from .result import Fit
from .search import multimodal_covariance
from .terms import has_variance
from .vecchia import neighbours_for

#: A parameter counts as lying on a bound if the optimiser's step to that bound is shorter than this.
_ON_BOUND = 1e-9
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
    errors = _standard_errors(objective, score if objective is likelihood else objective.score(parameters))
    remarks = list(_remarks(parameters, errors))
    if not data.is_exact:
        remarks.insert(
            0,
            f"with over {MAX_EXACT_DATA} data the fit is approximate (Vecchia, {neighbours_for(data)} "
            "neighbours)" + ("; and the variogram gives no standard errors" if method == "variogram" else ""),
        )
    estimates = {parameters.name(each): float(each.value) for each in parameters.members}
    standard_errors = dict(zip(estimates, errors.tolist()))

    coefficients = data.trend + data.from_basis @ sums.coefficients
    variances = (data.from_basis @ sums.coefficient_covariance @ data.from_basis.T).diagonal().copy()
    if parameters.variables:  # one column per variable: its mean, then its drift coefficients
        coefficients, variances = (x.reshape(dataset.n_variables, -1).T for x in (coefficients, variances))
    # If a length is on its upper bound, the data show no sill, and so cannot determine the mean.
    has_no_sill = any(x.kind == "length" and x.bounds[1] <= _ON_BOUND for x in parameters.members)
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


def _standard_errors(objective: Objective, score: Score) -> np.ndarray:
    """The standard errors of the free parameters. Raises if the fit has not converged.

    A parameter on a bound gets NaN, but its uncertainty still contributes to the errors of the others.
    """
    parameters = score.parameters
    is_inside = abs(parameters.bounds).min(axis=0) > _ON_BOUND
    is_unconstrained, ranks = is_inside.copy(), _ranks(parameters)
    for k, each in enumerate(parameters.members):
        if each.kind == "matrix":
            is_inside[k] = _largest_entry(parameters, each) > 0
            is_unconstrained[k] = ranks[each.term] == len(parameters.variables)
    gains = score.gradient**2 / np.maximum(score.curvature.diagonal(), 1) / 2
    if gains[is_unconstrained].sum() > _MAX_REMAINING_GAIN:
        raise ConvergenceError(
            f"the fit did not converge, and stopped at {parameters.model}. That happens where a smooth model "
            "makes the data's covariance matrix singular: give an error_variance, or take a rougher model"
        )
    covariance, is_undetermined = _pseudo_inverse(score.curvature)
    if isinstance(objective, VariogramSquares):  # the sandwich formula
        covariance = covariance @ objective.gradient_covariance(parameters) @ covariance
    elif parameters.data.is_exact:
        covariance += multimodal_covariance(objective, score)
    errors = np.where(is_undetermined, math.inf, np.sqrt(abs(covariance.diagonal())))
    return np.where(is_inside, errors * [each.unit for each in parameters.members], np.nan)


def _pseudo_inverse(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse, and a mask of the parameters that have a component in the null space."""
    sizes = np.sqrt(np.where(curvature.diagonal() > _MIN_CURVATURE, curvature.diagonal(), math.inf))
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    is_known = values > _MIN_EIGENVALUE
    kept = vectors[:, is_known] / sizes[:, None]
    return kept / values[is_known] @ kept.T, (vectors[:, ~is_known] ** 2).sum(axis=1) > 1e-4


def _ranks(parameters: Parameters) -> list[int]:
    """The rank of each fitted matrix."""
    matrices = parameters.relative_matrices if parameters.has_free_matrices else ()
    return [int(np.linalg.matrix_rank(matrix, _MIN_EIGENVALUE)) for matrix in matrices]


def _largest_entry(parameters: Parameters, entry: Parameter) -> float:
    """The bound `sqrt(B[i, i] B[j, j])` on the size of the entry `(i, j)` of a semidefinite matrix `B`."""
    return math.sqrt(parameters.matrices[entry.term].diagonal()[list(entry.axes)].prod())


def _remarks(parameters: Parameters, errors: np.ndarray) -> Iterator[str]:
    undetermined = []
    for each, error in zip(parameters.members, errors):
        size = _largest_entry(parameters, each) if each.kind == "matrix" else each.value
        if min(map(abs, each.bounds)) <= _ON_BOUND:
            yield f"{parameters.name(each)} ran to {_bound(each)}"
        elif error > (_MAX_ANGLE_ERROR if each.kind == "angle" else size):
            undetermined.append(parameters.name(each))
    for k, rank in enumerate(_ranks(parameters)):
        if rank < len(parameters.variables):
            meaning = "it is singular, which is allowed" if rank else "the data do not need that term"
            yield f"{parameters.matrix_name(k)} ran to rank {rank}: {meaning}"
    if undetermined:
        yield f"the data cannot determine {', '.join(undetermined)}: other values fit about as well"
    if parameters.error_variance:
        yield "the fitted error_variance is not in the model: pass it too when you condition on the data"


def _bound(parameter: Parameter) -> str:
    """Describe the bound that the parameter reached, and what that suggests about the data."""
    is_low = parameter.bounds[1] > _ON_BOUND
    text = f"its lower bound, {parameter.low:.3g}" if is_low else f"its upper bound, {parameter.high:.3g}"
    if parameter.kind == "variance":
        return f"{text}: the data do not need that term"
    if parameter.kind == "length" and is_low:
        return f"{text}: the data are too far apart to resolve it"
    if parameter.kind == "length":
        return f"{text}: the data show no sill, and may have a trend that needs a drift"
    return text
