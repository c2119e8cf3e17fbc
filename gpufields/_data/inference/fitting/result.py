"""What `fit` returns."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._domains.grid import Grid
from ...._errors import ConvergenceError, OutOfReachError
from ...._models.base import variables_of
from ...._support.machine import threads
from ..dataset import read_dataset, spread
from ..fitted import FittedModel
from ..likelihood import log_likelihood
from . import vecchia
from .data import FitData
from .gaussian import DenseLikelihood
from .objective import Covariances
from .parameters import Parameters
from .terms import checked_structures, has_variance

#: Printing a fit computes its exact log-likelihood for up to this many data, which takes a second or two.
_MAX_DATA_TO_PRINT_EXACTLY = 5000


class CrossValidation(NamedTuple):
    """The leave-one-out `errors` and their kriging `variances`, as `Fit.cross_validate` returns them."""

    errors: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """A fitted model and mean. Print it for a summary.

    `Sampler`, `sample` and `log_likelihood` take it in place of a model, and then use its mean too.

    Attributes
    ----------
    model : Model
    mean : float, or (p,) array for `p` variables
        The field's mean is this plus `drift @ coefficients`.
    coefficients : (q,) array, or (q, p) for `p` variables
    error_variance : float or array
        The fitted variance of measurement error, or else the one that was given. It is no part of `model`.
    standard_errors : dict
        By name. One is NaN for a parameter on a bound, and infinite if the data say nothing of it.
    exact : bool
        False if the fit maximised Vecchia's approximate likelihood, as it does for large data sets.
    remarks : tuple of str
        They tell of that approximation, and of parameters that ran to a bound or are not determined.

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
    #: The log-likelihood as the fit computed it, which is Vecchia's unless the fit is `exact`. For a model
    #: with no variance it is the restricted one, or NaN in older pickles.
    _own_log_likelihood: float
    #: The estimates, by the names of their standard errors.
    _estimates: dict[str, float]
    #: Plain copies of the arguments `where`, `values`, `drift` and `error_variance`.
    _data: tuple[Grid | np.ndarray, np.ndarray, np.ndarray, np.ndarray]

    @property
    def error_variance(self) -> float | np.ndarray:
        """The variance of measurement error: a float, unless it was given and differs between the data."""
        _, values, _, errors = self._data
        at_data = errors[~np.isnan(values)]
        return errors.copy() if np.ptp(at_data) else float(at_data[0])

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The data's log-likelihood under this model and mean, whatever the method.

        If the fit is not `exact`, first use calls `gf.log_likelihood`; for more data than that can take, it
        is Vecchia's approximation. It is NaN for `FractionalBrownian`.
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
        """Predict each datum from the others, with the fitted model and a mean that is estimated anew.

        Other variables and repeats at the datum's point are among those others. A `mean` that was given to
        `fit` stays as it is. If the fit is not `exact`, each datum is predicted from its 30 to 60 nearest
        others and the fitted mean.

        Returns
        -------
        errors, variances : arrays with the shape of the values
            Each datum less its prediction; and the kriging variance of that, with the datum's own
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
                structures = checked_structures(self.model, dataset.domain.space_ndim)
                parameters = Parameters(*structures, variables_of(self.model) or (), frozenset(), data)
                both = DenseLikelihood(data, is_restricted=True).left_out(Covariances(parameters, False))
            else:
                trend = dataset.trend(self.coefficients) + np.ravel(self.mean)[data.variable]
                both = vecchia.left_out(data, self.model, dataset.values[dataset.is_known] - trend)
        return CrossValidation(*(spread(rows, self._data[1]) for rows in both))

    def _arguments(self) -> tuple[Any, ...]:
        """`_data` as arguments. Scattered points were kept once for each known value, in the same order."""
        where, values, drift, errors = self._data
        if not isinstance(where, np.ndarray):
            return where, values, drift[0] if np.ndim(self.mean) else drift, errors
        index = np.nonzero(~np.isnan(values))
        listed, errors = values[index], errors[index]
        if np.ndim(self.mean):  # each row gets one variable's value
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
