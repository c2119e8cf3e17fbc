"""`Fit`, the result of `fit`, with its cross-validation and printed summary."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._domains.grid import Grid
from ...._errors import ConvergenceError, OutOfReachError
from ...._support.machine import threads
from ..dataset import read_dataset, spread
from ..fitted import FittedModel
from ..likelihood import log_likelihood
from . import vecchia
from .data import FitData
from .gaussian import DenseLikelihood
from .objective import Covariances
from .parameters import Parameters
from .terms import has_variance

#: Printing a fit computes its exact log-likelihood for up to this number of data, which takes a second or
#: two.
_MAX_DATA_TO_PRINT_EXACTLY = 5000


class CrossValidation(NamedTuple):
    """The leave-one-out `errors` and their kriging `variances`, as `Fit.cross_validate` returns them."""

    errors: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """A fitted model and mean, as returned by `fit`. Print it for a summary.

    `Sampler`, `sample` and `log_likelihood` accept it in place of a model, and then use its mean too.

    Attributes
    ----------
    model : Model
        The fitted covariance model.
    mean : float, or (p,) array for `p` variables
        The constant part of the mean. The whole mean is `mean + drift @ coefficients`.
    coefficients : (q,) array, or (q, p) for `p` variables
        The coefficients of the drift functions.
    error_variance : float or array
        The variance of the measurement error, as fitted or as given. It is not included in `model`.
    standard_errors : dict
        The standard error of each estimate, by name. It is NaN for a parameter on a bound, and infinite for
        one that the data do not determine.
    exact : bool
        False if the fit maximised Vecchia's approximate likelihood, as it does for large data sets.
    remarks : tuple of str
        Notes on that approximation, and on parameters that reached a bound or are poorly determined.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid(200)
    >>> fit = gf.fit(gf.Exponential(), grid, gf.sample(gf.Exponential(length=5), grid, seed=0, mean=50))
    >>> round(gf.sample(fit, grid, seed=1, count=100).mean())
    50
    """

    standard_errors: dict[str, float]
    exact: bool
    remarks: tuple[str, ...]
    _method: str
    #: The log-likelihood that the fit computed, which is Vecchia's unless the fit is `exact`. For a model
    #: with no finite variance it is the restricted log-likelihood, or NaN in a fit that 0.1.0 stored.
    _own_log_likelihood: float
    #: The estimates, with the same keys as `standard_errors`.
    _estimates: dict[str, float]
    #: NumPy copies of the arguments `where`, `values`, `drift` and `error_variance`.
    _data: tuple[Grid | np.ndarray, np.ndarray, np.ndarray, np.ndarray]

    @property
    def error_variance(self) -> float | np.ndarray:
        """The variance of the measurement error: a float, or an array if different values were given."""
        _, values, _, errors = self._data
        at_data = errors[~np.isnan(values)]
        return errors.copy() if np.ptp(at_data) else float(at_data[0])

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of the data under the fitted model and mean, unrestricted even for "reml".

        If the fit is not `exact`, the first access calls `gf.log_likelihood`, and falls back on Vecchia's
        approximation if there are too many data for that. The value is NaN for `FractionalBrownian`.
        """
        if not has_variance(self.model):
            return math.nan
        if self.exact:
            return self._own_log_likelihood
        where, values, drift, error_variance = self._arguments()
        try:
            return float(log_likelihood(self, where, values, None, error_variance, drift).value)
        except (OutOfReachError, MemoryError, ConvergenceError):
            return self._own_log_likelihood

    def cross_validate(self) -> CrossValidation:
        """Compute the leave-one-out kriging errors under the fitted model.

        Each datum is predicted from all the others, including other variables and repeats at the same point.
        The mean is estimated again each time, unless it was given to `fit`. If the fit is not `exact`, the
        prediction instead uses the 30 to 60 nearest data and the fitted mean.

        Returns
        -------
        errors, variances : arrays with the shape of the values
            Each datum minus its prediction, and the variance of that difference, which includes the datum's
            `error_variance`. If the model is right, `errors**2 / variances` averages 1.

        Examples
        --------
        >>> import gpufields as gf
        >>> grid = gf.Grid(200)
        >>> fit = gf.fit(gf.Exponential(), grid, gf.sample(gf.Exponential(length=5), grid, seed=0))
        >>> errors, variances = fit.cross_validate()
        >>> bool(0.8 < (errors**2 / variances).mean() < 1.2)
        True
        """
        where, values, drift, error_variance = self._arguments()
        dataset = read_dataset(where, values, 1, self.model, error_variance, drift)
        is_mean_fitted = any(name.startswith("mean") for name in self._estimates)
        data = FitData(dataset, None if is_mean_fitted else np.asarray(self.mean))
        with threads.limited(None):
            if self.exact:
                parameters = Parameters(self.model, frozenset(), data)
                both = DenseLikelihood(data, is_restricted=True).left_out(Covariances(parameters, False))
            else:
                trend = dataset.trend(self.coefficients) + np.ravel(self.mean)[data.variable]
                both = vecchia.left_out(data, self.model, dataset.values[dataset.is_known] - trend)
        return CrossValidation(*(spread(rows, self._data[1]) for rows in both))

    def _arguments(self) -> tuple[Any, ...]:
        """Convert `_data` to arguments of `read_dataset`.

        In `_data`, `values` keeps the user's shape, `(k, p)` at points or `(p, *shape)` on a domain, and the
        drift is repeated for each variable. Except on a grid, `where` lists one position per known value.
        """
        where, values, drift, errors = self._data
        if not isinstance(where, np.ndarray):
            return where, values, drift[0] if np.ndim(self.mean) else drift, errors
        index = np.nonzero(~np.isnan(values))
        listed, errors = values[index], errors[index]
        if np.ndim(self.mean):  # several variables: each row holds one value, and NaN for the others
            is_own = index[0 if values.ndim > 2 else 1][:, None] == np.arange(len(self.mean))
            listed, errors = np.where(is_own, listed[:, None], np.nan), errors[:, None]
        return where, listed, drift[index], errors

    def __repr__(self) -> str:
        count, width = np.isfinite(self._data[1]).sum(), max(map(len, self._estimates), default=0)
        lines = [f"Fit by {self._method!r} to {count} data: {self.model}"]
        for name, estimate in self._estimates.items():
            error = self.standard_errors[name]
            text = f"{estimate:.6g}" + ("" if np.isnan(error) else f" +- {error:.3g}")
            if name.startswith("mean") and not has_variance(self.model):
                text = "not defined, since the model describes only differences"
            lines.append(f"  {name:{width}}  {text}")
        if not has_variance(self.model):
            kind = "restricted" if self.exact else "approximate restricted"
            if not math.isnan(self._own_log_likelihood):
                lines.append(f"  {kind} log-likelihood {self._own_log_likelihood:.4f}")
        elif count <= _MAX_DATA_TO_PRINT_EXACTLY or "log_likelihood" in vars(self):
            lines.append(f"  log-likelihood {self.log_likelihood:.4f}")
        else:
            lines.append(f"  approximate log-likelihood {self._own_log_likelihood:.4f}")
        return "\n".join([*lines, *(f"  {remark}" for remark in self.remarks)])
