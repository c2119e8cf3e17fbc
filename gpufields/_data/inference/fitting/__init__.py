"""Fitting a model to data.

`measurements` holds the data, and `free_parameters` the parameters of the `terms` that are fitted. The
`objective` is `least_squares` on the variogram, or a `gaussian` likelihood that is exact (`dense`) or
approximate (`vecchia`). The `search` minimises it by `fisher_scoring` from several `starts`, in `stages` of
rising cost. `summary` turns the optimum into the `result`, with standard errors from `uncertainty`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from ...._domains.globe import Globe
from ...._domains.grid import Grid
from ...._domains.points import Points
from ...._models.base import ModelLike, checked_model, terms_of
from ...._support.arguments import checks
from ...._support.arguments.types import ArrayLike
from ...._support.machine import threads
from ...observations.drift import read_drift_on_grid
from ...observations.rasters import in_grid_layout
from ..observations import observations
from . import stages
from .free_parameters import Unknowns
from .measurements import Measurements
from .result import Fit
from .summary import summary
from .terms import checked_free, checked_summands, in_usual_form

__all__ = ["METHODS", "Fit", "fit"]

METHODS = ("reml", "ml", "variogram")


def fit(
    model: ModelLike,
    where: ArrayLike | Grid | Points | Globe,
    values: ArrayLike,
    free: Sequence[str] | None = None,
    method: Literal["reml", "ml", "variogram"] = "reml",
    drift: ArrayLike | None = None,
    error_variance: ArrayLike = 0.0,
) -> Fit:
    """Find the numbers of a model, and the mean, that suit the data best. It needs no starting values.

    Parameters
    ----------
    model : Model
        A sum of built-in models, whose kinds are kept. Its free numbers are only hints. For anisotropy,
        give a term a length for each axis.
    where : (k, d) array, Points, Grid or Globe
        Where the data are.
    values : array
        One for each point; or with the grid's shape, and NaN for gaps.
    free : sequence of str, optional
        The keywords to fit, in every term that has them, such as `("length", "variance", "nu")`. By default
        these are the lengths, the variances, and the turn of each term that has several lengths.
    method : {"reml", "ml", "variogram"}
        The restricted likelihood, which allows for the estimated mean; the likelihood; or least squares on
        the default `stats.empirical_variogram`, with the weights `pairs / lags**2`.
    drift : array, optional
        Functions that add to the constant mean with unknown coefficients: the shape of `values`, and a last
        axis to count them.
    error_variance : float or array
        The known variance of each measurement's error.

    Returns
    -------
    Fit
        It has `model`, `mean`, `coefficients`, `log_likelihood`, `standard_errors` and `cross_validate()`.
        Over 2,500 data take Vecchia's likelihood. Its `remarks` say so, and name doubtful numbers.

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
    data = observations(where, values, 3, model)
    if isinstance(where, Grid | Globe):
        error_variance = in_grid_layout(error_variance, where, (), "error_variance")
        drift = read_drift_on_grid(drift, where).reshape(*where.shape, -1)
    given = checked_summands(model, len(data.extent))
    names = checked_free(free, given)
    if method == "ml" and not terms_of(model, len(data.extent)).stationary:
        raise ValueError("FractionalBrownian has no variance, and so no likelihood: use method 'reml'")
    measurements = Measurements.of(data, drift, error_variance)
    count, coefficients = len(Unknowns.of(given, names, measurements)), measurements.columns.shape[1] - 1
    if len(measurements) <= count + coefficients:
        raise ValueError(
            f"values has too few data: {len(measurements)} cannot determine {count + coefficients} numbers, "
            "with those of the mean. Give more, or name fewer in free"
        )
    with threads.limited(1 if len(measurements) <= stages.MOST_DENSE_THROUGHOUT else None):
        objective, terms = stages.optimum(measurements, method, given, names)
        return summary(objective, in_usual_form(terms, given, names), names, method)
