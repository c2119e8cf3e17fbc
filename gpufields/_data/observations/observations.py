"""What was measured, where, and how precisely: all that kriging and likelihoods need but the values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support.arguments.rows import name_rows
from ..._support.arrays.rows import distinct_rows
from .places import Places

#: The largest relative difference between exact values that repeat a location.
SAME_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements of any variables, at points or over blocks of any domain. Arrays have a row per datum."""

    places: Places
    error_variance: np.ndarray
    #: The user's drift functions, with a column per function.
    drift: np.ndarray
    #: Describes some rows in the user's terms, for error messages.
    name: Callable[[np.ndarray], str] = name_rows

    def __len__(self) -> int:
        return len(self.places)

    def merged(self) -> "Sites":
        """Merge repeated measurements, whose precision-weighted mean is as informative as they are."""
        places, errors, name = self.places, self.error_variance, self.name
        rows = (
            [places.is_linear.cumsum() * places.is_linear] if places.is_linear.any() else []
        )  # all distinct
        firsts, site_of_datum = distinct_rows([places.channel, *rows, *places.cells.T, *self.drift.T])
        min_error = np.full(len(firsts), np.inf)
        np.minimum.at(min_error, site_of_datum, errors)
        # Relative to the site's best measurement; beside an exact one, the others count for nothing.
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
    """Observations with a row per distinct location, sorted by channel and then by position."""

    #: Per original datum: its site, its weight in the site's value, and whether it has no error.
    site_of_datum: np.ndarray
    share: np.ndarray
    is_exact: np.ndarray

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """The value at each site, from the value of each datum."""
        return np.bincount(self.site_of_datum, self.share * values, len(self))

    def check_repeats(self, values: np.ndarray, name: Callable[[np.ndarray], str]) -> None:
        """Raise unless the exact data at each site agree. `name` describes some of the data."""
        agrees = np.isclose(values, self.averaged(values)[self.site_of_datum], rtol=SAME_VALUE, atol=0)
        if len(clashing := self.site_of_datum[self.is_exact & ~agrees]):
            data = np.flatnonzero(self.is_exact & np.isin(self.site_of_datum, clashing))
            raise ValueError(
                f"conflicting duplicates: {name(data)} give different values at the same point, where any "
                "model has one, even with a Nugget. Keep one, average them, or give an error_variance"
            )
