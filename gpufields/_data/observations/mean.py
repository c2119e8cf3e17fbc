"""The prior mean at the data locations, which kriging subtracts from the data.

The prior mean is a number, or an array on the domain that is interpolated to the data. The argument `cells`
holds the locations, one per row, in the domain's own coordinates: on a grid, cells from its first point.
"""

import math

import numpy as np

from ..._domains.base import Locator
from ..._domains.columns import in_variable_order
from ..._models.base import Variables
from ..._operators.matrix import SparseMatrix
from ..._operators.operator import Steps
from ..._support.arguments import checks
from ..._support.arguments.rows import refuse
from ..._support.arrays import LibraryArray, to_numpy
from ..._support.arrays.host import HOST

#: The default mean of 0 is refused if the data's average is more than this many standard deviations from 0.
_MAX_DEVIATIONS = 4


def check_zero_mean(values: np.ndarray, variances: np.ndarray, subject: str, remedy: str) -> None:
    """Raise if the data's average is implausible under the default mean of 0.

    The standard deviation of the average is at most `sqrt(mean(variances))`, whatever the correlations.
    `subject` names the data in the message, and `remedy` says how to give a mean.
    """
    if not len(values):
        return
    average, deviation = values.mean(), math.sqrt(np.mean(variances))
    if abs(average) > _MAX_DEVIATIONS * deviation:
        raise ValueError(
            f"no mean was given, so it would be 0, but {subject} average {average:.4g} and the model's "
            f"standard deviation is {deviation:.3g}: {remedy} (mean=0 if it really is 0)"
        )


def mean_reader(locator: Locator, cells: np.ndarray, variables: int) -> SparseMatrix:
    """The sparse matrix that interpolates a flat field to `cells`. Its rows go variable by variable."""
    (index, weights), size = locator.interpolation(cells), locator.domain.size
    columns = np.vstack([index.T + variable * size for variable in range(variables)])
    return SparseMatrix.of(columns, np.tile(weights, variables).T, variables * size)


def mean_at(locator: Locator, cells: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The array `mean` interpolated to `cells`, with shape `(points, variables)`."""
    variables = mean.size // locator.domain.size
    values = mean_reader(locator, cells, variables).times(Steps(HOST), mean[None])
    return np.asarray(values).reshape(variables, len(cells)).T


def mean_offsets(
    locator: Locator, variables: Variables, on_field: LibraryArray, cells: np.ndarray, given: object
) -> np.ndarray:
    """The mean that the user has `given` at the points, minus the interpolated prior mean `on_field`.

    The result has a row per point, and a column per variable if there are several. The offset is 0 at the
    domain's own points, and everywhere if `given` is `None`. In that case, points at which the prior mean
    cannot be interpolated are refused.
    """
    count = len(variables) or 1
    shape = (len(cells), count) if variables else (len(cells),)
    if given is None and not np.ndim(on_field):
        return np.zeros(shape)
    is_off_field = ~locator.holds(cells)
    if not is_off_field.any():
        return np.zeros(shape)
    on_field = to_numpy(on_field).astype(float)
    if given is None:
        refuse(
            is_off_field & locator.lacks_mean(cells, on_field.reshape(count, *locator.domain.shape)),
            "the sampler's mean is an array, which has no value at the points in {}: give mean=, with one "
            "value per point",
        )
        return np.zeros(shape)
    at_points = checks.host_array(in_variable_order(given, variables, "mean"), "mean")
    checks.broadcasts(at_points.shape, shape, "mean")
    at_points = np.broadcast_to(at_points, shape).reshape(len(cells), count)
    refuse(~np.isfinite(at_points).all(axis=1), "mean is NaN or infinite in {}: drop or correct them")
    if on_field.ndim:
        on_field = mean_at(locator, cells, on_field)
    return np.where(is_off_field[:, None], at_points - on_field, 0).reshape(shape)
