"""The prior's mean at the data: its interpolation, and whether they contradict a default of 0."""

import itertools
import math
from typing import Self

import numpy as np

from ..._support.arrays import Array, LibraryArray, Shape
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
    def at(cls, cells: np.ndarray, variables: int, shape: Shape) -> Self:
        last = np.subtract(shape, 1)
        inside = np.clip(cells, 0, last)
        low = np.floor(inside)
        index, weights = [], []
        for corner in itertools.product((0, 1), repeat=len(shape)):
            index.append(np.ravel_multi_index(tuple(np.minimum(low + corner, last).astype(int).T), shape))
            weights.append(np.where(corner, inside - low, 1 - (inside - low)).prod(axis=1))
        of_variables = [np.array(index) + variable * math.prod(shape) for variable in range(variables)]
        return cls(np.hstack(of_variables), np.tile(weights, variables))

    def read(self, ops: ArrayOps, mean: LibraryArray) -> LibraryArray:
        xp = ops.xp
        corners = xp.take(xp.reshape(mean, (-1,)), xp.reshape(self.index, (-1,)))
        return xp.sum(xp.reshape(corners, self.weights.shape) * self.weights, axis=0)
