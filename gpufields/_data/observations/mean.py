"""The prior's mean at the data: its interpolation, and whether they contradict a default of 0."""

import math

import numpy as np

from ..._domains.base import Locator
from ..._operators.matrix import SparseMatrix
from ..._operators.operator import Steps
from ..._support.arrays.host import HOST

#: An unstated mean of 0 is refused if the data's average is over this many standard deviations from it.
_MAX_DEVIATIONS = 4


def check_zero_mean(values: np.ndarray, variances: np.ndarray, subject: str, remedy: str) -> None:
    """Raise if values with those variances are implausible under a mean of 0, however they correlate."""
    if not len(values):
        return
    average, deviation = values.mean(), math.sqrt(np.mean(variances))
    if abs(average) > _MAX_DEVIATIONS * deviation:
        raise ValueError(
            f"no mean was given, so it would be 0, but {subject} average {average:.4g} and the model's "
            f"standard deviation is {deviation:.3g}: {remedy} (mean=0 if it really is 0)"
        )


def mean_reader(locator: Locator, cells: np.ndarray, variables: int) -> SparseMatrix:
    """The map from a field to its interpolant at the cells, which are listed for each variable in turn."""
    (index, weights), size = locator.interpolation(cells), locator.domain.size
    columns = np.vstack([index.T + variable * size for variable in range(variables)])
    return SparseMatrix.of(columns, np.tile(weights, variables).T, variables * size)


def mean_at(locator: Locator, cells: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The interpolated mean, with a row per cell and a column per variable."""
    variables = mean.size // locator.domain.size
    values = mean_reader(locator, cells, variables).times(Steps(HOST), mean[None])
    return np.asarray(values).reshape(variables, len(cells)).T
