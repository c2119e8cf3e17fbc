"""The kriging equations, before they are solved in any way."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.places import Places
from ..observations.sites import Sites

#: The round-off of a Cholesky pivot, for each site in the factor and relative to the variance.
PIVOT_ROUND_OFF = 1e-15
#: From rows of covariances with the sites, to the contrasts that krige them and the variances explained.
Explain = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Tightest(NamedTuple):
    """The site that the others come closest to determining, and its variance given them."""

    site: int = 0
    variance: float = math.inf


@dataclass(frozen=True, eq=False)
class Equations:
    """A residual at the sites is explained by their covariances, with weights that give 0 for each function.

    What those leave of the residual is drift, whose coefficients are `rest[base] @ level`.
    """

    model: DataCovariance
    sites: Sites
    basis: Basis
    #: For each variable, its variance; or its largest variogram, if it has none.
    scales: np.ndarray
    #: The error of the plan's covariances, relative to those.
    plan_error: float

    @functools.cached_property
    def covariance(self) -> DataCovariance:
        """The model in the form that keeps most digits."""
        return self.model.from_variogram() if self.basis.has_constant else self.model

    @functools.cached_property
    def functions(self) -> np.ndarray:
        """The drift's, with a row for each site."""
        return self.basis(self.sites.drift, self.sites.places.variable)

    @functools.cached_property
    def site_scales(self) -> np.ndarray:
        return self.scales[self.sites.places.variable]

    @functools.cached_property
    def base(self) -> np.ndarray:
        """As many sites as there are functions: precise ones that determine the coefficients well."""
        if not self.functions.shape[1]:
            return np.zeros(0, int)
        relative_errors = self.sites.error_variance / np.where(self.site_scales, self.site_scales, 1)
        _, order = scipy.linalg.qr(self.functions.T / np.sqrt(1 + relative_errors), mode="r", pivoting=True)
        return order[: self.functions.shape[1]]

    @functools.cached_property
    def level(self) -> np.ndarray:
        return np.linalg.inv(self.functions[self.base]).T

    @functools.cached_property
    def with_level(self) -> np.ndarray:
        """The covariance of each site with the combinations in `level`, measurement errors included."""
        with_base = self.covariance.between(self.sites.places, self.sites.places[self.base])
        with_base[self.base, np.arange(len(self.base))] += self.sites.error_variance[self.base]
        return with_base @ self.level

    def weights(self, places: Places, drift: np.ndarray, explain: Explain) -> tuple[np.ndarray, np.ndarray]:
        """For each of those places, its kriging weights on the sites and its kriging variance."""
        covariances = self.covariance.between(places, self.sites.places)
        functions = self.basis(drift, places.variable)
        weights, explained = explain(covariances - functions @ self.with_level.T)
        weights[:, self.base] += functions @ self.level.T
        variance = self.covariance(places, places) + self.added_by_base(covariances[:, self.base], functions)
        return weights, np.maximum(variance - explained, 0)

    def added_by_base(self, with_base: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """What the field's variance gains if the drift that the base sites give it is taken away.

        The contrasts then explain some of the whole.
        """
        of_level = self.level.T @ self.with_level[self.base]
        return ((functions @ of_level - 2 * with_base @ self.level) * functions).sum(axis=1)

    def floor(self, size: int) -> float:
        """The least relative variance of a site given the others, in a factor of that size.

        Below the plan's own error, the plan and the model would disagree on what the data imply.
        """
        return max(self.plan_error, PIVOT_ROUND_OFF * size)

    def singular(self, sites: np.ndarray, floor: float) -> ValueError:
        variance = floor * self.site_scales[sites].max()
        return ValueError(
            f"the kriging system is singular: the model and the other data fix {self.sites.name(sites)} to a "
            f"variance below {variance:.1e}. Thin the data, add a Nugget, or give an error_variance of "
            f"{100 * variance:.0e} or more"
        )
