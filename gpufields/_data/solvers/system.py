"""The kriging equations, which a solver is built from."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._support.arrays.rows import slabs
from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.observations import Observations
from ..observations.places import Places

#: The round-off of a Cholesky pivot, per site in the factor and relative to the variance.
PIVOT_ROUND_OFF = 1e-15
#: Maps each row `c` of covariances with the sites to `K⁻¹ c` and `cᵀ K⁻¹ c`.
Solve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class KrigingSystem:
    """`K w + F b = r` and `Fᵀ w = 0`, for a residual `r` at the sites and the drift functions `F`.

    Weights with `Fᵀ w = 0` are called contrasts. Once `w` is known, `b` is `(r - K w)[base] @ drift_fit`.
    """

    model: DataCovariance
    sites: Observations
    basis: Basis
    #: Per variable, its variance; or its largest variogram, if it has no variance.
    scales: np.ndarray
    #: The error of the plan's covariances, relative to the largest scale.
    plan_error: float = 0.0

    @functools.cached_property
    def covariance(self) -> DataCovariance:
        """The model in the form that keeps most digits."""
        return self.model.from_variogram() if self.basis.has_constant else self.model

    @functools.cached_property
    def functions(self) -> np.ndarray:
        """The matrix `F`, with a row per site."""
        return self.basis(self.sites.drift, self.sites.places.variable)

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """Per site, how much it magnifies its variable. That is 1 but for linear observations."""
        return np.ones(len(self.sites))

    @functools.cached_property
    def site_scales(self) -> np.ndarray:
        return self.scales[self.sites.places.variable] * self.gains**2

    def among(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix between two lists of sites, without measurement errors."""
        return self.covariance.between(self.sites.places[rows], self.sites.places[columns])

    def with_sites(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Per place, its covariances with the sites and its own variance."""
        return self.covariance.between(places, self.sites.places), self.covariance(places, places)

    def relative(self, variances: np.ndarray) -> np.ndarray:
        """Variances at the sites, as fractions of their scales."""
        return variances / np.where(self.site_scales, self.site_scales, 1)

    @functools.cached_property
    def base(self) -> np.ndarray:
        """One site per drift function: precise sites that determine the coefficients well."""
        if not self.functions.shape[1]:
            return np.zeros(0, int)
        weighted = self.functions.T / self.gains / np.sqrt(1 + self.relative(self.sites.error_variance))
        return scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: self.functions.shape[1]]

    @functools.cached_property
    def drift_fit(self) -> np.ndarray:
        """The matrix from values at the base sites to the coefficients of the drift through them."""
        return np.linalg.inv(self.functions[self.base]).T

    @functools.cached_property
    def with_drift(self) -> np.ndarray:
        """The covariance of each site with those coefficients, measurement errors included."""
        with_base = self.among(np.arange(len(self.sites)), self.base)
        with_base[self.base, np.arange(len(self.base))] += self.sites.error_variance[self.base]
        return with_base @ self.drift_fit

    def contrasts(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites outside the base, and their covariance matrix once the base's drift is subtracted."""
        others = np.delete(np.arange(len(self.sites)), self.base)
        matrix, functions = self.among(others, others), self.functions[others]
        matrix[np.diag_indices(len(others))] += self.sites.error_variance[others]
        half = self.with_drift[others] - functions @ (self.drift_fit.T @ self.with_drift[self.base]) / 2
        for rows in slabs(len(others) if len(self.base) else 0, len(others)):
            matrix[rows] -= functions[rows] @ half.T + half[rows] @ functions.T
        return others, matrix

    def weights(self, places: Places, drift: np.ndarray, solve: Solve) -> tuple[np.ndarray, np.ndarray]:
        """Per place, its kriging weights on the sites and its kriging variance."""
        covariances, own = self.with_sites(places)
        functions = self.basis(drift, places.variable)
        weights, reduction = solve(covariances - functions @ self.with_drift.T)
        weights[:, self.base] += functions @ self.drift_fit.T
        variance = own + self.added_by_base(covariances[:, self.base], functions)
        return weights, np.maximum(variance - reduction, 0)

    def added_by_base(self, with_base: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """The variance that the field gains when the drift through the base sites is subtracted from it.

        The contrasts then remove part of the total.
        """
        of_drift = self.drift_fit.T @ self.with_drift[self.base]
        return ((functions @ of_drift - 2 * with_base @ self.drift_fit) * functions).sum(axis=1)

    def floor(self, size: int) -> float:
        """The smallest relative pivot that is accepted in a factor of that size.

        Below the plan's own error, the plan and the model would disagree on what the data imply.
        """
        return max(self.plan_error, PIVOT_ROUND_OFF * size)

    def singular(self, sites: np.ndarray, floor: float) -> np.linalg.LinAlgError:
        variance = floor * self.site_scales[sites].max()
        return np.linalg.LinAlgError(
            f"the kriging system is singular: the model and the other data fix {self.sites.name(sites)} to a "
            f"variance below {variance:.1e}. Thin the data, add a Nugget, or give an error_variance of "
            f"{100 * variance:.0e} or more"
        )
