"""From measurements to sites: the distinct places where the field was measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.arrays.rows import distinct_rows
from .places import Places

#: Repeated exact values may differ by this much, relatively.
SAME_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Sites:
    """All that conditioning needs of the data but their values. Data that repeat a site are merged."""

    #: They rise by channel, and then by position.
    places: Places
    error_variance: np.ndarray
    #: Its shape is `(sites, p)`.
    drift: np.ndarray
    #: For each datum: its site, its weight in the site's value, and whether it has no error.
    site_of_datum: np.ndarray
    share: np.ndarray
    is_exact: np.ndarray
    #: The user's words for some data.
    name_data: Callable[[np.ndarray], str]

    def __len__(self) -> int:
        return len(self.places)

    def name(self, sites: Any) -> str:
        """The user's rows or cells at those sites."""
        return self.name_data(np.flatnonzero(np.isin(self.site_of_datum, sites)))

    def merged(self, values: np.ndarray) -> np.ndarray:
        """The value at each site, from that of each datum."""
        return np.bincount(self.site_of_datum, self.share * values, len(self))

    def check_repeats(self, values: np.ndarray) -> None:
        """Raise unless the exact data at each site agree."""
        agrees = np.isclose(values, self.merged(values)[self.site_of_datum], rtol=SAME_VALUE, atol=0)
        if len(clashing := self.site_of_datum[self.is_exact & ~agrees]):
            data = np.flatnonzero(self.is_exact & np.isin(self.site_of_datum, clashing))
            raise ValueError(
                f"conflicting duplicates: {self.name_data(data)} give different values at the same point. "
                "Keep one, average them, or give an error_variance"
            )


def merged(places: Places, errors: np.ndarray, drift: np.ndarray, name: Callable[[np.ndarray], str]) -> Sites:
    """Repeated measurements of one site are as informative as their precision-weighted mean."""
    firsts, site_of_datum = distinct_rows([places.channel, *places.cells.T, *drift.T])
    least_error = np.full(len(firsts), np.inf)
    np.minimum.at(least_error, site_of_datum, errors)
    # Relative to the site's best measurement; beside an exact one, the others count for nothing.
    precision = np.divide(least_error[site_of_datum], errors, out=np.ones(len(errors)), where=errors > 0)
    total = np.bincount(site_of_datum, precision, len(firsts))
    return Sites(
        places=places[firsts],
        error_variance=least_error / total,
        drift=drift[firsts],
        site_of_datum=site_of_datum,
        share=precision / total[site_of_datum],
        is_exact=errors == 0,
        name_data=name,
    )
