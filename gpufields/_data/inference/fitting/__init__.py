"""Fitting a model to data.

The `search` moves the free `parameters` of the model's `terms` from several `starts`, to minimise an
`objective`. That is `least_squares` on the variogram, or a `gaussian` likelihood, which is exact or, for many
`data`, by `vecchia`. `summary` turns the optimum into the `result`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from ...._domains.base import Domain
from ...._models.base import ModelLike, checked_model, terms_of
from ...._support.arguments import checks
from ...._support.arguments.types import ArrayLike
from ...._support.machine import threads
from ..dataset import read_dataset
from .data import FitData
from .gaussian import DenseLikelihood, Likelihood
from .least_squares import VariogramSquares
from .objective import Objective
from .parameters import Parameters
from .result import Fit
from .search import ROUGH, descend, from_anywhere, past_local_optima
from .summary import summary
from .terms import checked_free, checked_summands, in_usual_form
from .vecchia import NEIGHBOURS, VecchiaLikelihood

__all__ = ["METHODS", "Fit", "fit"]

METHODS = ("reml", "ml", "variogram")
#: Up to this many data, even the search among the starts uses the exact likelihood.
_MAX_DATA_FOR_EXACT_SEARCH = 400
#: For more data, that search uses Vecchia's likelihood with this many neighbours.
_ROUGH_NEIGHBOURS = 15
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
    mean: float | None = None,
) -> Fit:
    """Find the parameters of a model, and the mean, that suit the data best. It needs no starting values.

    Parameters
    ----------
    model : Model
        A sum of built-in models, whose kinds are kept. The values of its free parameters are only hints.
        For anisotropy, give a term a length for each axis.
    where : (k, d) array or Domain
        Where the data are: at a list of points, or on a `Grid`, a `Globe` or any other domain.
    values : array
        One for each point; or with the domain's shape, and NaN for gaps.
    free : sequence of str, optional
        The keywords to fit, in every term that has them, such as `("length", "variance", "nu")`. By default
        these are the lengths, the variances, and the rotation of each term that has several lengths.
    method : {"reml", "ml", "variogram"}
        The restricted likelihood, which allows for the estimated mean; the likelihood; or least squares on
        the default `stats.empirical_variogram`, with the weights `pairs / lags**2`.
    drift : array, optional
        Functions that add to the constant mean with unknown coefficients: the shape of `values`, and a last
        axis to count them.
    error_variance : float or array
        The known variance of each measurement's error.
    mean : float, optional
        The constant mean, if it is known. By default it is estimated. A `drift` adds to it either way.

    Returns
    -------
    Fit
        It has `model`, `mean`, `coefficients`, `log_likelihood`, `standard_errors` and `cross_validate()`.
        Over 2,500 data take Vecchia's likelihood. Its `remarks` say so, and name doubtful estimates.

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
    terms = checked_summands(model, ndim := dataset.domain.space_ndim)
    names = checked_free(free, terms)
    if (method == "ml" or mean is not None) and not terms_of(model, ndim).stationary:
        raise ValueError(
            "FractionalBrownian has no variance, and so no likelihood and no known mean: use method 'reml', "
            "and leave mean unset"
        )
    mean = None if mean is None else checks.real(mean, "mean")
    given = Parameters(terms, names, FitData(dataset, mean))
    if len(given.data) <= (count := len(given.members) + given.data.columns.shape[1] - 1):
        raise ValueError(
            f"values has too few data: {len(given.data)} cannot determine {count} parameters, with those of "
            "the mean. Give more, or name fewer in free"
        )
    with threads.limited(1 if len(given.data) <= _MAX_DATA_FOR_EXACT_SEARCH else None):
        objective, best = _optimum(given, method)
        best = given.with_terms(in_usual_form(best.terms, terms, names))
        likelihood = objective if isinstance(objective, Likelihood) else _likelihood(best, method)
        return summary(objective, likelihood, best, method)


def _optimum(given: Parameters, method: str) -> tuple[Objective, Parameters]:
    """The last objective and its minimum. A cheap one finds the valley, so a costly one takes few steps."""
    data = given.data

    def sampled(near: Parameters, neighbours: int) -> Likelihood:
        return VecchiaLikelihood(data, method == "reml", near.model, neighbours, _SAMPLED_ROWS)

    if method == "variogram" or (data.is_exact and len(data) <= _MAX_DATA_FOR_EXACT_SEARCH):
        objective = VariogramSquares(given) if method == "variogram" else _likelihood(given, method)
        return objective, past_local_optima(objective, from_anywhere(objective, given), _SETTLED).parameters

    best = from_anywhere(sampled(given, _ROUGH_NEIGHBOURS), given).parameters
    # Which neighbours are nearest depends on the anisotropy, which is now known roughly.
    objective = _likelihood(best, method) if data.is_exact else sampled(best, NEIGHBOURS)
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
    return VecchiaLikelihood(near.data, method == "reml", near.model, NEIGHBOURS)
