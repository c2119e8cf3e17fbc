"""From an optimum to the result."""

import math

import numpy as np

from ...._models.base import terms_of
from .dense import DenseLikelihood
from .free_parameters import Unknowns
from .gaussian import Likelihood, Sums
from .least_squares import VariogramSquares
from .measurements import Measurements
from .objective import Objective, Score, Slopes
from .result import Fit
from .search import Search
from .stages import MOST_DENSE, likelihood
from .terms import Summands, as_model
from .uncertainty import shows_no_sill, verdict
from .vecchia import NEIGHBOURS

_SINGULAR = (
    "the data's covariance matrix is singular under {}, as it is for close points and a smooth model: "
    "add a Nugget, give an error_variance, or take a rougher model"
)


def summary(objective: Objective, terms: Summands, free: frozenset[str], method: str) -> Fit:
    measurements = objective.measurements
    of_data = objective if isinstance(objective, Likelihood) else likelihood(measurements, False, terms)
    unknowns = Unknowns.of(terms, free, measurements)
    sums, score = _evaluated(objective, of_data, unknowns)

    model, is_exact = as_model(unknowns.terms), isinstance(of_data, DenseLikelihood)
    added = np.zeros(score.curvature.shape)
    if is_exact and objective is of_data:
        added = Search(objective, free).ripple_covariance(unknowns, score)
    errors, remarks = verdict(unknowns, score, _of_gradient(objective, of_data, unknowns, score), added)
    if not is_exact:
        remarks.insert(
            0,
            f"with over {MOST_DENSE} data the fit is approximate (Vecchia, {NEIGHBOURS} neighbours)"
            + ("; and the variogram gives no standard errors" if method == "variogram" else ""),
        )
    names = ["mean", *(f"coefficients[{i}]" for i in range(measurements.drift.shape[1]))]
    coefficients, of_coefficients = _in_users_terms(measurements, sums)
    has_variance = terms_of(model, measurements.grid.ndim).stationary
    if not has_variance or any(map(shows_no_sill, unknowns)):
        of_coefficients[0] = math.inf
    return Fit(
        model=model,
        mean=float(coefficients[0]),
        coefficients=coefficients[1:],
        _own_log_likelihood=sums.log_likelihood(len(measurements)) if has_variance else math.nan,
        standard_errors=errors | dict(zip(names, of_coefficients.tolist())),
        exact=is_exact,
        remarks=tuple(remarks),
        _method=method,
        _estimates={unknowns.name(x): unknowns.estimate(x) for x in unknowns}
        | dict(zip(names, coefficients.tolist())),
        _data=measurements.arguments(),
    )


def _evaluated(objective: Objective, of_data: Likelihood, unknowns: Unknowns) -> tuple[Sums, Score]:
    slopes = Slopes(objective.measurements, unknowns, np.zeros(len(unknowns)), wanted=objective is of_data)
    sums = of_data.sums(slopes, is_final=True)
    if sums is None or not math.isfinite((score := of_data.score_of(sums)).loss):
        raise ValueError(_SINGULAR.format(as_model(unknowns.terms)))
    return sums, score if objective is of_data else objective.score(unknowns)


def _of_gradient(objective: Objective, of_data: Likelihood, unknowns: Unknowns, score: Score) -> np.ndarray:
    """Its covariance matrix."""
    if not isinstance(objective, VariogramSquares) or not len(unknowns):
        return score.curvature
    if not isinstance(of_data, DenseLikelihood):
        return np.full(score.curvature.shape, np.nan)
    slopes = Slopes(objective.measurements, unknowns, np.zeros(len(unknowns)), wanted=True)
    return objective.of_gradient(slopes, of_data.matrix(slopes))


def _in_users_terms(measurements: Measurements, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the drift's coefficients, and their standard errors."""
    basis = measurements.basis
    from_basis = np.eye(len(measurements.trend))
    from_basis[0, 1:], from_basis[1:, 1:] = -basis.centre @ basis.mixing, basis.mixing
    variances = np.einsum("ij,jk,ik->i", from_basis, sums.of_coefficients, from_basis)
    return from_basis @ (measurements.trend + sums.coefficients), np.sqrt(variances)
