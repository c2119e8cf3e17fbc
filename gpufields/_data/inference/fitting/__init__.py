"""Fitting a model to data.

The `search` moves the free `parameters` of the model's `terms` from several `starts`, to minimise an
`objective`. That is `least_squares` on the variogram, or a `gaussian` likelihood, which is exact or, for many
`data`, by `vecchia`. `moves` solves for each step, `repeats` checks the error variance against repeated
measurements, and `summary` turns the optimum into the `result`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ...._domains.base import Domain
from ...._domains.columns import in_variable_order
from ...._models.base import ModelLike, Variables, checked_model, variables_of, weight_of
from ...._support.arguments import checks
from ...._support.arguments.types import ArrayLike
from ...._support.machine import threads
from ..dataset import read_dataset
from .data import FitData
from .gaussian import DenseLikelihood, Likelihood
from .least_squares import VariogramSquares
from .objective import Objective
from .parameters import Parameters
from .repeats import needs_error_variance, with_known_errors, with_unknown_errors
from .result import Fit
from .search import ROUGH, descend, from_anywhere, past_local_optima
from .summary import summary
from .terms import built_in_terms, checked_free, checked_structures, has_variance, longest_first, usual_order
from .vecchia import VecchiaLikelihood, neighbours_for

__all__ = ["METHODS", "Fit", "fit"]

METHODS = ("reml", "ml", "variogram")
#: Up to this many data, even the search among the starts uses the exact likelihood.
_MAX_DATA_FOR_EXACT_SEARCH = 400
#: With no repeats and no hint, a free error variance starts at this share of the data's variance.
_STARTING_ERROR_SHARE = 0.1
#: A sampled Vecchia likelihood has terms for this many data from each phase of their order.
_SAMPLED_ROWS = 300
#: The gain in the loss at which the last descent ends, unless the likelihood is approximate.
_SETTLED = 1e-8


def fit(
    model: ModelLike,
    where: ArrayLike | Domain,
    values: ArrayLike,
    free: Sequence[str] | None = None,
    method: Literal["reml", "ml", "variogram"] = "reml",
    drift: ArrayLike | None = None,
    error_variance: ArrayLike = 0.0,
    mean: ArrayLike | None = None,
) -> Fit:
    """Find the parameters of a model, and the mean, that suit the data best. It needs no starting values.

    Parameters
    ----------
    model : Model
        Built-in models, in sums, products and `Coregional`. Their kinds are kept, and the values of the free
        parameters are only hints. For anisotropy, give a term a length for each axis.
    where : (k, d) array or Domain
        Where the data are: at a list of points, or on a `Grid`, a `Globe` or any other domain.
    values : array
        One for each point; or with the domain's shape, and NaN for gaps. For `p` variables the shape is
        `(k, p)` or `(p, *domain.shape)`, with NaN where one was not measured.
    free : sequence of str, optional
        The keywords to fit, in every term that has them, such as `("length", "variance", "nu")`. By default
        these are the lengths, the variances, and the rotation of each term that has several lengths. A
        `Coregional` model's matrices count as its variances. `"error_variance"` fits one error variance for
        all the data, as the default does too if ten or more repeats at their locations differ.
    method : {"reml", "ml", "variogram"}
        The restricted likelihood, which allows for the estimated mean; the likelihood; or least squares on
        the default `stats.empirical_variogram`, with the weights `pairs / lags**2`.
    drift : array, optional
        Functions that add to the constant mean with unknown coefficients: shape `(k, q)` or
        `(*domain.shape, q)`. Each variable has its own coefficients.
    error_variance : float or array
        The known variance of each measurement's error. It broadcasts to `values`, or has one per variable.
    mean : float or (p,) array, optional
        The constant mean, if it is known. By default it is estimated. A `drift` adds to it either way.

    Returns
    -------
    Fit
        It has `model`, `mean`, `coefficients`, `error_variance`, `log_likelihood`, `standard_errors` and
        `cross_validate()`. Over 2,500 data take Vecchia's likelihood. Its `remarks` say so, and name doubtful
        estimates.

    Notes
    -----
    The data are taken as Gaussian, with the covariance matrix `C + diag(error_variance)`. Between variable
    `i` at `x` and variable `j` at `y`, a `Coregional` model's `C` is `Σ B[i, j] c(x - y)`, summed over its
    matrices `B` and models `c`. Each `B` stays positive semidefinite, and may come out singular. The model
    that a matrix multiplies keeps its variance, as do a product's later factors.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid((20, 20), spacing=50)
    >>> values = gf.sample(gf.Exponential(length=100, variance=4), grid, seed=0, mean=7)
    >>> fit = gf.fit(gf.Exponential(), grid, values)
    >>> abs(fit.model.length - 100) < 2 * fit.standard_errors["length"]
    True
    """
    checks.choice(method, "method", METHODS)
    model = checked_model(model)
    dataset = read_dataset(where, values, 3, model, error_variance, drift)
    structures, matrices = checked_structures(model, dataset.domain.space_ndim)
    names = checked_free(free, tuple(term for each in structures for term, _ in built_in_terms(each)))
    if (method == "ml" or mean is not None) and not has_variance(model):
        raise ValueError(
            "FractionalBrownian has no variance, and so no likelihood and no known mean: use method 'reml', "
            "and leave mean unset"
        )
    variables = variables_of(model) or ()
    known_mean = _checked_mean(mean, variables)
    if free is None and needs_error_variance(dataset):
        names |= {"error_variance"}
    if "error_variance" in names:
        hint = dataset.observations.error_variance[0]
        dataset, of_repeats = with_unknown_errors(dataset)
        data = FitData(dataset, known_mean)
        start = of_repeats or hint or _STARTING_ERROR_SHARE * data.variances.min()
    else:
        data, start, of_repeats = FitData(with_known_errors(dataset), known_mean), 0.0, 0.0
    data.check_independent()
    given = Parameters(structures, matrices, variables, names, data, start, of_repeats)
    for term, is_free in zip(given.terms, given.has_free_variance):
        if "variance" in names and not (is_free or weight_of(term)):
            raise ValueError(f"{term} keeps its variance, as a matrix or a factor multiplies it: make that 1")
    if len(data) <= (count := len(given.members) + data.columns.shape[1] - 1):
        raise ValueError(
            f"values has too few data: {len(data)} cannot determine {count} parameters, with those of "
            "the mean. Give more, or name fewer in free"
        )
    with threads.limited(1 if len(data) <= _MAX_DATA_FOR_EXACT_SEARCH else None):
        objective, best = _optimum(given, method)
        best = _in_usual_form(best, given)
        likelihood = objective if isinstance(objective, Likelihood) else _likelihood(best, method)
        return summary(objective, likelihood, best, method)


def _checked_mean(mean: object, variables: Variables) -> np.ndarray | None:
    if mean is None or not variables:
        return None if mean is None else np.array(checks.real(mean, "mean"))
    means = checks.host_array(in_variable_order(mean, variables, "mean"), "mean")
    if means.shape not in ((), (len(variables),)) or not np.isfinite(means).all():
        raise ValueError(
            f"mean must be one finite number, or {len(variables)} for the variables; got {means}"
        )
    return means


def _in_usual_form(best: Parameters, given: Parameters) -> Parameters:
    """The same model, with each term's longest axis first, and like terms in the order of their hints."""
    if {"length", "angle"} <= best.free:
        best = best.with_terms(map(longest_first, best.terms))
    order = usual_order(best.structures, given.structures, best.free)
    structures, matrices = zip(*((best.structures[k], best.matrices[k]) for k in order))
    return replace(best, structures=structures, matrices=matrices)


def _optimum(given: Parameters, method: str) -> tuple[Objective, Parameters]:
    """The last objective and its minimum. A cheap one finds the valley, so a costly one takes few steps."""
    data = given.data

    def sampled(near: Parameters, neighbours: int) -> Likelihood:
        return VecchiaLikelihood(data, method == "reml", near.model, neighbours, _SAMPLED_ROWS)

    if method == "variogram" or (data.is_exact and len(data) <= _MAX_DATA_FOR_EXACT_SEARCH):
        objective = VariogramSquares(given) if method == "variogram" else _likelihood(given, method)
        return objective, past_local_optima(objective, from_anywhere(objective, given), _SETTLED).parameters

    best = from_anywhere(sampled(given, neighbours_for(data) // 2), given).parameters
    # Which neighbours are nearest depends on the anisotropy, which is now known roughly.
    objective = _likelihood(best, method) if data.is_exact else sampled(best, neighbours_for(data))
    tolerance = _SETTLED if data.is_exact else ROUGH
    best = past_local_optima(objective, descend(objective, best, ROUGH), tolerance).parameters
    if data.is_exact:
        return objective, best
    objective = _likelihood(best, method)
    return objective, descend(objective, best, ROUGH).parameters


def _likelihood(near: Parameters, method: str) -> Likelihood:
    """The likelihood of all the data."""
    if near.data.is_exact:
        return DenseLikelihood(near.data, method == "reml")
    return VecchiaLikelihood(near.data, method == "reml", near.model, neighbours_for(near.data))
