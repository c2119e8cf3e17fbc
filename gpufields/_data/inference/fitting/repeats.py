"""Repeated measurements at one location, whose differences reveal the variance of the measurement error."""

from dataclasses import replace

import numpy as np

from ...observations.observations import DUPLICATE_RTOL
from ..dataset import Dataset

#: The error variance is fitted by default from this number of repeats on. Fewer are more likely mistakes.
_MIN_REPEATS = 10
#: A given error variance is refused if repeats scatter by more than this multiple of its square root.
_MAX_SCATTER = 5


def deviations_of_repeats(dataset: Dataset) -> tuple[np.ndarray, int]:
    """Return each datum minus the average at its location, and the degrees of freedom of those deviations."""
    values = dataset.values[dataset.is_known]
    if dataset.grid:
        return np.zeros(len(values)), 0
    sites = dataset.observations.merged()
    deviations = values - sites.averaged(values)[sites.site_of_datum]
    return np.where(abs(deviations) > DUPLICATE_RTOL * abs(values), deviations, 0), len(values) - len(sites)


def needs_error_variance(dataset: Dataset) -> bool:
    """Whether the data have no error variance, but enough repeats disagree to show that they need one."""
    deviations, repeats = deviations_of_repeats(dataset)
    is_exact = not dataset.observations.error_variance.any()
    return is_exact and min(repeats, int(np.count_nonzero(deviations))) >= _MIN_REPEATS


def with_known_errors(dataset: Dataset) -> Dataset:
    """Drop the repeats among exact data. Raises if any repeats contradict the given error variance."""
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
    """Return the data with zero known error variance, and the variance among repeats (0 if none differ)."""
    if np.ptp(dataset.observations.error_variance):
        raise ValueError(
            'error_variance differs between the data, but with "error_variance" in free one is fitted for '
            "all: leave out one of the two"
        )
    dataset = replace(dataset, error_variance=np.zeros(dataset.values.shape))
    deviations, repeats = deviations_of_repeats(dataset)
    if not deviations.any():  # identical repeats are mere copies, as at a globe's pole
        return dataset.without_repeats(), 0.0
    return dataset, float(deviations @ deviations / repeats)
