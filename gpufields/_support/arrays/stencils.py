"""Tensor-product stencils, which interpolate from a regular lattice to scattered points.

The value at a point is a weighted sum over a box of `TAPS` lattice points per axis. Each weight is a product
of one factor per axis. `ArrayOps.read_stencils` computes these sums.
"""

import math
from typing import NamedTuple

from .protocol import LibraryArray, Shape

#: The number of lattice points along each side of a box. It is a multiple of every processor's SIMD width.
TAPS = 16


class Stencils(NamedTuple):
    """One box and its weights for each scattered point."""

    #: The flat index in the lattice of each box's first point. Every box lies wholly within the lattice.
    first: LibraryArray
    #: The factors of the weights along each axis, with shape `(axes, boxes, TAPS)`.
    weights: LibraryArray
    #: The shape of the lattice.
    lattice: Shape

    @property
    def strides(self) -> list[int]:
        """The step in the flat index along each axis except the last, whose step is 1."""
        return [math.prod(self.lattice[axis + 1 :]) for axis in range(len(self.lattice) - 1)]
