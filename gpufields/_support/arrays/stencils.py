"""Boxes of a lattice, each with weights that are a product over its axes."""

import math
from typing import NamedTuple

from .protocol import LibraryArray, Shape

#: The side of a box. It is a whole number of vectors on any processor.
TAPS = 16


class Stencils(NamedTuple):
    #: The flat position of each box's first point. No box leaves the lattice.
    first: LibraryArray
    #: Its shape is `(axes, boxes, TAPS)`.
    weights: LibraryArray
    lattice: Shape

    @property
    def strides(self) -> list[int]:
        """Of the axes but the last."""
        return [math.prod(self.lattice[axis + 1 :]) for axis in range(len(self.lattice) - 1)]
