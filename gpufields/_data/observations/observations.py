"""The locations, error variances and drift of some data: all that kriging needs except their values.

Repeated exact measurements would make the covariance matrix singular, so repeats are merged into one *site*.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support.arguments.rows import name_rows
from ..._support.arrays.rows import distinct_rows
from .places import Places

#: The relative tolerance within which exact data at the same location must agree.
DUPLICATE_RTOL = 1e-12


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements of any variables, at points or over blocks of any domain. Arrays have a row per datum."""

    #: The variable, support and location of each datum.
    places: Places
    error_variance: np.ndarray
    #: The user's drift functions at the data, with shape `(data, functions)`.
    drift: np.ndarray
    #: A function from row indices to their description in an error message, such as "rows 3 and 7".
    name: Callable[[np.ndarray], str] = name_rows

    def __len__(self) -> int:
        return len(self.places)

    def merged(self) -> "Sites":
        """Merge data with the same variable, support, location and drift into one site.

        The site's value is their precision-weighted mean, which is a sufficient statistic. Its error variance
        is `1 / Σ (1 / error_variance)`.
        """
        places, errors, name = self.places, self.error_variance, self.name
        # Each linear observation gets a key of its own, so that none is merged.
        rows = [places.is_linear.cumsum() * places.is_linear] if places.is_linear.any() else []
        firsts, site_of_datum = distinct_rows([places.channel, *rows, *places.cells.T, *self.drift.T])
        min_error = np.full(len(firsts), np.inf)
        np.minimum.at(min_error, site_of_datum, errors)
        # Precisions are relative to the site's best datum. If that is exact, noisy data get a weight of 0.
        precision = np.divide(min_error[site_of_datum], errors, out=np.ones(len(errors)), where=errors > 0)
        total = np.bincount(site_of_datum, precision, len(firsts))
        return Sites(
            places=places[firsts],
            error_variance=min_error / total,
            drift=self.drift[firsts],
            name=lambda sites: name(np.flatnonzero(np.isin(site_of_datum, sites))),
            site_of_datum=site_of_datum,
            share=precision / total[site_of_datum],
            is_exact=errors == 0,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Sites(Observations):
    """Merged observations, with one row per site, sorted by variable and support and then by location."""

    #: The index of the site of each original datum.
    site_of_datum: np.ndarray
    #: The weight of each original datum in its site's value.
    share: np.ndarray
    #: Whether each original datum has an error variance of 0.
    is_exact: np.ndarray

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """The precision-weighted mean at each site of `values`, which has one entry per original datum."""
        return np.bincount(self.site_of_datum, self.share * values, len(self))

    def check_repeats(self, values: np.ndarray, name: Callable[[np.ndarray], str]) -> None:
        """Raise unless the exact data at each site agree. `name` describes data indices for the message."""
        agrees = np.isclose(values, self.averaged(values)[self.site_of_datum], rtol=DUPLICATE_RTOL, atol=0)
        if len(clashing := self.site_of_datum[self.is_exact & ~agrees]):
            data = np.flatnonzero(self.is_exact & np.isin(self.site_of_datum, clashing))
            raise ValueError(
                f"conflicting duplicates: {name(data)} give different values at the same point. A field has "
                "only one value there, even with a Nugget. Keep one, average them, or give an error_variance"
            )
