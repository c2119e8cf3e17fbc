"""The prior's mean at the data: its interpolation, and whether they contradict a default of 0."""

import math
from typing import Self

import numpy as np

from ..._domains.base import Locator
from ..._support.arrays import Array, LibraryArray
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node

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


class MeanReader(Node):
    """The corners of each place's cell, as flat positions and weights with shape `(corners, places)`.

    There are all the places for each variable in turn.
    """

    index: Array
    weights: Array

    @classmethod
    def at(cls, locator: Locator, cells: np.ndarray, variables: int) -> Self:
        index, weights = locator.interpolation(cells)
        of_variables = [index + variable * locator.domain.size for variable in range(variables)]
        return cls(np.hstack(of_variables), np.tile(weights, variables))

    def read(self, ops: ArrayOps, mean: LibraryArray) -> LibraryArray:
        xp = ops.xp
        corners = xp.take(xp.reshape(mean, (-1,)), xp.reshape(self.index, (-1,)))
        return xp.sum(xp.reshape(corners, self.weights.shape) * self.weights, axis=0)
