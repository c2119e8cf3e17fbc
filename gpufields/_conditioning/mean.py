"""A known mean at any places: interpolated linearly between grid points, and held constant beyond them."""

import itertools
import math
from typing import Self

import numpy as np

from .._arrays import Array, LibraryArray, Shape
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node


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
