"""`fit`, which estimates a covariance model's parameters from data.

`terms` and `parameters` turn the model into a vector of free parameters, and `data` detrends the data.
`search` minimises an `objective` by Fisher scoring from several `starts`, with `steps` solving for each step.
The objective is the likelihood (exact in `gaussian`, approximate in `vecchia`) or `least_squares` on the
variogram. `summary` builds the `result`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...._domains.base import Domain
from ...._domains.columns import in_variable_order
from ...._models.base import ModelLike, Variables, checked_model, variables_of
from ...._support.arguments import checks
from ...._support.arguments.types import ArrayLike
from ...._support.machine import threads
from ..dataset import read_dataset
from .data import prepared
from .gaussian import DenseLikelihood, Likelihood
from .least_squares import VariogramSquares
from .objective import Objective
from .parameters import Parameters, checked_free
from .result import Fit
from .search import ROUGH_TOLERANCE, descend, multistart, past_local_optima
from .summary import summary
from .terms import check_can_be_fitted, has_variance
from .vecchia import VecchiaLikelihood, neighbours_for

__all__ = ["METHODS", "Fit", "fit"]

METHODS = ("reml", "ml", "variogram")
#: With up to this number of data, even the comparison of starting points uses the exact likelihood.
_MAX_DATA_FOR_EXACT_SEARCH = 400
#: The subsampled Vecchia likelihood uses this number of data from each phase of the coarse-to-fine order.
_SAMPLED_ROWS = 300
#: The final descent stops when the predicted decrease of the loss is below this, if the objective is exact.
_FINAL_TOLERANCE = 1e-8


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
    """Estimate the parameters of a covariance model, and the mean, from data.

    No starting values are needed: `fit` searches for its own, whatever the units of the data.

    Parameters
    ----------
    model : Model
        The form of the model: built-in models, combined in sums, products and `Coregional`. The given values
        of the free parameters are only one of many starting points. To fit anisotropy, give a term one length
        per axis.
    where : (k, d) array or Domain
        The locations of the data: an array of points, or a `Grid`, a `Globe` or any other domain.
    values : array
        The data: one value per point, or an array of the domain's shape with NaN in its gaps. For `p`
        variables the shape is `(k, p)` or `(p, *domain.shape)`, with NaN where one was not measured.
    free : sequence of str, optional
        The names of the parameters to fit, such as `("length", "variance", "nu")`. Each is fitted in every
        term that has it. The default is the lengths, the variances, and the rotation of each anisotropic
        term. The matrices of a `Coregional` model count as variances. `"error_variance"` fits one error
        variance for all the data; the default includes it if ten or more repeated measurements disagree.
    method : {"reml", "ml", "variogram"}
        Restricted maximum likelihood, which accounts for estimating the mean; maximum likelihood; or weighted
        least squares on the default `stats.empirical_variogram`, with the weights `pairs / lags**2`.
    drift : array, optional
        Functions that are added to the mean with unknown coefficients, with shape `(k, q)` or
        `(*domain.shape, q)`. Each variable has its own coefficients.
    error_variance : float or array
        The known variance of the measurement error. It broadcasts to `values`, or has one entry per variable.
    mean : float or (p,) array, optional
        The constant mean, if it is known. By default it is estimated. A `drift` is added in either case.

    Returns
    -------
    Fit
        The fitted `model`, `mean`, `coefficients` and `error_variance`, with their `standard_errors`, the
        `log_likelihood` and `cross_validate()`. Its `remarks` name any doubtful estimates.

    Notes
    -----
    The data `y` are modelled as Gaussian, with mean `F β` for the constant and drift functions `F`, and
    covariance matrix `K = C + diag(error_variance)`. With `r = y - F β` at the generalised least-squares
    estimate of `β`, `"ml"` minimises `log det K + rᵀ K⁻¹ r`, and `"reml"` adds `log det(Fᵀ K⁻¹ F)`. The
    optimiser is Fisher scoring from the best of some dozens of starting points, so a global optimum is likely
    but not guaranteed. With over 2,500 data, the likelihood is replaced by Vecchia's approximation, in which
    each datum is conditioned on 30 to 60 neighbours.

    In a `Coregional` model, the covariance of variable `i` at `x` and variable `j` at `x'` is
    `Σ B[i, j] c(x - x')`, summed over its matrices `B` and models `c`. Each fitted `B` is positive
    semidefinite, and may be singular. The variance of `c` is not fitted, because `B` already scales it.
    Likewise, only the first factor of a product has its overall variance fitted.

    References
    ----------
    - Vecchia (1988), Estimation and model identification for continuous spatial processes, *J. R. Stat. Soc.
      B* 50.
    - Guinness (2021), Gaussian process learning via Fisher scoring of Vecchia's approximation, *Stat.
      Comput.* 31.

    See Also
    --------
    log_likelihood : The likelihood of any stationary model, with gradients in JAX and PyTorch.
    gpufields.stats.empirical_variogram : The variogram of the data, to compare with the fitted model.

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
    check_can_be_fitted(model, dataset.domain.space_ndim)
    names = checked_free(free, model)
    if (method == "ml" or mean is not None) and not has_variance(model):
        raise ValueError(
            "FractionalBrownian has no variance, and so no likelihood and no known mean: use method 'reml', "
            "and leave mean unset"
        )
    known_mean = _checked_mean(mean, variables_of(model) or ())
    data = prepared(dataset, known_mean, None if free is None else "error_variance" in names)
    data.check_independent()
    given = Parameters(model, names, data)
    if len(data) <= (count := len(given.members) + data.columns.shape[1] - 1):
        raise ValueError(
            f"values has too few data: {len(data)} cannot determine {count} parameters, with those of "
            "the mean. Give more, or name fewer in free"
        )
    with threads.limited(1 if len(data) <= _MAX_DATA_FOR_EXACT_SEARCH else None):
        objective, best = _optimum(given, method)
        likelihood = objective if isinstance(objective, Likelihood) else _likelihood(best, method)
        return summary(objective, likelihood, best.canonical(), method)


def _checked_mean(mean: object, variables: Variables) -> np.ndarray | None:
    if mean is None or not variables:
        return None if mean is None else np.array(checks.real(mean, "mean"))
    means = checks.host_array(in_variable_order(mean, variables, "mean"), "mean")
    if means.shape not in ((), (len(variables),)) or not np.isfinite(means).all():
        raise ValueError(
            f"mean must be one finite number, or {len(variables)} for the variables; got {means}"
        )
    return means


def _optimum(given: Parameters, method: str) -> tuple[Objective, Parameters]:
    """Return the final objective and the parameters that minimise it.

    With many data, a cheap subsampled likelihood gets close first, so that the full one needs few steps.
    """
    data = given.data

    def sampled(near: Parameters, neighbours: int) -> Likelihood:
        return VecchiaLikelihood(data, method == "reml", near.model, neighbours, _SAMPLED_ROWS)

    if method == "variogram" or (data.is_exact and len(data) <= _MAX_DATA_FOR_EXACT_SEARCH):
        objective = VariogramSquares(given) if method == "variogram" else _likelihood(given, method)
        best = multistart(objective, given)
    else:
        near = multistart(sampled(given, neighbours_for(data) // 2), given).parameters
        # Choose the neighbours again, since they depend on the anisotropy, which is now roughly known.
        objective = _likelihood(near, method) if data.is_exact else sampled(near, neighbours_for(data))
        best = descend(objective, near, ROUGH_TOLERANCE)
    near = past_local_optima(objective, best).parameters
    if data.is_exact or method == "variogram":
        return objective, descend(objective, near, _FINAL_TOLERANCE).parameters
    objective = _likelihood(near, method)
    return objective, descend(objective, near, ROUGH_TOLERANCE).parameters


def _likelihood(near: Parameters, method: str) -> Likelihood:
    """The likelihood of all the data. Vecchia's chooses its neighbours with the anisotropy of `near`."""
    if near.data.is_exact:
        return DenseLikelihood(near.data, method == "reml")
    return VecchiaLikelihood(near.data, method == "reml", near.model, neighbours_for(near.data))
