"""Repeated measurements at one location, which differ only by their errors."""

from dataclasses import replace

import numpy as np

from ...observations.observations import SAME_VALUE
from ..dataset import Dataset

#: By default the error variance is fitted given this many repeats. Fewer are more likely mistakes.
_MIN_REPEATS = 10
#: A known error variance is refused if repeats scatter by over this many of its standard deviations.
_MAX_SCATTER = 5


def deviations_of_repeats(dataset: Dataset) -> tuple[np.ndarray, int]:
    """Each datum less the average at its location; and the number of data less that of locations."""
    values = dataset.values[dataset.is_known]
    if dataset.grid:
        return np.zeros(len(values)), 0
    sites = dataset.observations.merged()
    deviations = values - sites.averaged(values)[sites.site_of_datum]
    return np.where(abs(deviations) > SAME_VALUE * abs(values), deviations, 0), len(values) - len(sites)


def needs_error_variance(dataset: Dataset) -> bool:
    """Whether the data were given as exact, though enough repeats differ to show that they are not."""
    deviations, repeats = deviations_of_repeats(dataset)
    is_exact = not dataset.observations.error_variance.any()
    return is_exact and min(repeats, int(np.count_nonzero(deviations))) >= _MIN_REPEATS


def with_known_errors(dataset: Dataset) -> Dataset:
    """The data without exact repeats. Raises if any repeats contradict the given error variance."""
    try:
        dataset = dataset.without_repeats()
    except ValueError as error:
        raise ValueError(f'{error}. To have that fitted, name "error_variance" in free') from None
    (deviations, repeats), errors = deviations_of_repeats(dataset), dataset.observations.error_variance
    if (deviations[errors > 0] ** 2 / errors[errors > 0]).sum() > _MAX_SCATTER**2 * repeats:
        raise ValueError(
            f"error_variance is {errors.mean():.3g}, but values at the same point differ with a variance of "
            f'{deviations @ deviations / repeats:.3g}: correct it, or name "error_variance" in free'
        )
    return dataset


def with_unknown_errors(dataset: Dataset) -> tuple[Dataset, float]:
    """The data with no known errors, and the variance among their repeats, or 0 if none differ."""
    if np.ptp(dataset.observations.error_variance):
        raise ValueError(
            'error_variance differs between the data, but with "error_variance" in free one is fitted for '
            "all: leave out one of the two"
        )
    dataset = replace(dataset, error_variance=np.zeros(dataset.values.shape))
    deviations, repeats = deviations_of_repeats(dataset)
    if not deviations.any():  # repeats that all agree are copies, as at a pole
        return dataset.without_repeats(), 0.0
    return dataset, float(deviations @ deviations / repeats)
