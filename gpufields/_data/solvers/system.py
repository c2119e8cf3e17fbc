"""The universal kriging equations, with the drift eliminated so that a positive definite system remains.

A *site* is a distinct data location. With `q` drift functions, `q` *base* sites are chosen, and the drift
that interpolates the values there is subtracted from the field. The remainders at the other sites are
*contrasts*: they do not depend on the drift's coefficients, and can be used as in simple kriging.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._support.arrays.rows import slabs
from ..observations.covariance import DataCovariance
from ..observations.drift import NO_DRIFT, Basis
from ..observations.observations import Observations
from ..observations.places import Places

#: The round-off error of a Cholesky pivot, relative to the variance and per row of the matrix.
PIVOT_ROUND_OFF = 1e-15


@dataclass(frozen=True, eq=False)
class KrigingSystem:
    """The equations `K w + F b = r` and `Fᵀ w = 0`, for the weights `w` and drift coefficients `b`.

    `K` is the covariance matrix of the sites, `F` holds the drift functions there, and `r` is the data minus
    the known mean. Once `w` is known, `b = (r - K w)[base] @ drift_fit`.
    """

    model: DataCovariance
    sites: Observations
    basis: Basis = NO_DRIFT
    #: The error bound of the covariances with which fields are drawn, relative to the largest of `scales`.
    plan_error: float = 0.0

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """The variance of each variable, or its largest variogram value if it has no finite variance."""
        cells = np.vstack([self.sites.places.cells, self.model.locator.corners])
        return np.sum(
            [matrix.diagonal() * kernel.scale(cells) for matrix, kernel in self.model.parts], axis=0
        )

    @functools.cached_property
    def covariance(self) -> DataCovariance:
        """The covariance to use: minus the variogram if the drift has a constant, which is more accurate."""
        return self.model.from_variogram() if self.basis.has_constant else self.model

    @functools.cached_property
    def functions(self) -> np.ndarray:
        """The matrix `F`, with a row per site."""
        return self.basis(self.sites.drift, self.sites.places.variable)

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """The factor by which each observation scales its variable: 1, except for linear observations."""
        return np.ones(len(self.sites))

    @functools.cached_property
    def site_scales(self) -> np.ndarray:
        """The typical variance of each site's observation."""
        return self.scales[self.sites.places.variable] * self.gains**2

    def among(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix between two lists of sites, without measurement errors."""
        return self.covariance.between(self.sites.places[rows], self.sites.places[columns])

    def with_sites(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of the targets `places` with the sites (a row each), and their variances."""
        return self.covariance.between(places, self.sites.places), self.covariance(places, places)

    def relative(self, variances: np.ndarray) -> np.ndarray:
        """Variances at the sites, as fractions of `site_scales`."""
        return variances / np.where(self.site_scales, self.site_scales, 1)

    @functools.cached_property
    def base(self) -> np.ndarray:
        """The base sites, chosen by pivoted QR so that they have small errors and determine `b` well."""
        if not self.functions.shape[1]:
            return np.zeros(0, int)
        weighted = self.functions.T / self.gains / np.sqrt(1 + self.relative(self.sites.error_variance))
        return scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: self.functions.shape[1]]

    @functools.cached_property
    def drift_fit(self) -> np.ndarray:
        """The matrix `F[base]⁻ᵀ`: `x[base] @ drift_fit` are the coefficients that interpolate `x` there."""
        return np.linalg.inv(self.functions[self.base]).T

    @functools.cached_property
    def with_drift(self) -> np.ndarray:
        """The covariances of the data with `data[base] @ drift_fit`, with shape `(sites, q)`."""
        with_base = self.among(np.arange(len(self.sites)), self.base)
        with_base[self.base, np.arange(len(self.base))] += self.sites.error_variance[self.base]
        return with_base @ self.drift_fit

    def contrasts(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites outside the base, and the covariance matrix of their contrasts."""
        others = np.delete(np.arange(len(self.sites)), self.base)
        matrix, functions = self.among(others, others), self.functions[others]
        matrix[np.diag_indices(len(others))] += self.sites.error_variance[others]
        half = self.with_drift[others] - functions @ (self.drift_fit.T @ self.with_drift[self.base]) / 2
        for rows in slabs(len(others) if len(self.base) else 0, len(others)):
            matrix[rows] -= functions[rows] @ half.T + half[rows] @ functions.T
        return others, matrix

    def targets(self, places: Places, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the contrast at each of `places`: its covariances with the sites, its variance, and `f`."""
        (covariances, variances), functions = self.with_sites(places), self.basis(drift, places.variable)
        if len(self.base):
            variances = variances + self.added_by_base(covariances[:, self.base], functions)
            covariances -= functions @ self.with_drift.T
        return covariances, variances, functions

    def added_by_base(self, with_base: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """The change in the field's variance when the drift through the base sites is subtracted.

        Kriging from the contrasts then reduces the resulting variance. Both arguments have a row per target:
        its covariances with the base sites, and its drift functions.
        """
        of_drift = self.drift_fit.T @ self.with_drift[self.base]
        return ((functions @ of_drift - 2 * with_base @ self.drift_fit) * functions).sum(axis=1)

    def floor(self, size: int) -> float:
        """The smallest acceptable Cholesky pivot for a matrix of that size, relative to the variance.

        A pivot below `plan_error` is refused too, since the drawn fields would not match the model that
        closely.
        """
        return max(self.plan_error, PIVOT_ROUND_OFF * size)

    def singular(self, sites: np.ndarray, floor: float) -> np.linalg.LinAlgError:
        """The error to raise when the pivots of `sites` fall below `floor`."""
        variance = floor * self.site_scales[sites].max()
        return np.linalg.LinAlgError(
            f"the kriging system is singular: the model and the other data fix {self.sites.name(sites)} to a "
            f"variance below {variance:.1e}. Thin the data, add a Nugget, or give an error_variance of "
            f"{100 * variance:.0e} or more"
        )
