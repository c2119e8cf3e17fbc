"""Piecewise polynomial interpolation from Chebyshev nodes to the points of a grid axis, with error bounds.

A smooth field is drawn cheaply at a few nodes and then interpolated. The axis is divided into equal
intervals, the *panels*, and each has its own nodes. Positions are in grid cells.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._operators.axes import Panels


@dataclass(frozen=True)
class Nodes:
    """`order` Chebyshev nodes on each panel of an axis of `size` points.

    With `order=0` there is no interpolation, and the nodes are the grid points themselves.
    """

    size: int
    panels: int = 1
    order: int = 0

    @property
    def width(self) -> int:
        """The number of grid points per panel."""
        return math.ceil(self.size / self.panels)

    @property
    def span(self) -> int:
        """The number of points that the panels cover. The last panel may overhang the axis."""
        return self.width * self.panels

    @property
    def count(self) -> int:
        return self.panels * self.order or self.size

    @property
    def positions(self) -> np.ndarray:
        if not self.order:
            return np.arange(float(self.size))
        within = (chebyshev.chebpts1(self.order) + 1) * (self.width - 1) / 2
        return (np.arange(self.panels)[:, None] * self.width + within).ravel()

    def weights(self, x: np.ndarray) -> np.ndarray:
        """The matrix, of shape `(len(x), order)`, that interpolates from the first panel's nodes to `x`."""
        basis = chebyshev.chebvander(2 * x / (self.width - 1) - 1, self.order - 1)
        return basis @ to_coefficients(self.order)

    def to_grid(self) -> Panels | None:
        """The linear map from all nodes to the grid points, or `None` if it is the identity."""
        if not self.order:
            return None
        matrix = self.weights(np.arange(self.width))
        # The matrix is centrosymmetric but for round-off. The CPU kernels are faster if it is exactly so.
        return Panels((matrix + matrix[::-1, ::-1]) / 2, self.panels, self.size)


@functools.lru_cache(maxsize=64)
def to_coefficients(order: int) -> np.ndarray:
    """The matrix from values at Chebyshev nodes to the coefficients of their Chebyshev series."""
    at_nodes = chebyshev.chebvander(chebyshev.chebpts1(order), order - 1)
    return (at_nodes / (at_nodes**2).sum(axis=0)).T  # its columns are orthogonal


def _lebesgue(order: int | np.ndarray) -> np.ndarray:
    """A bound on the Lebesgue constant of Chebyshev nodes: how much interpolation magnifies an error."""
    return 1 + 2 / np.pi * np.log(np.maximum(order, 1))


def magnification(order: int | np.ndarray, ndim: int) -> np.ndarray:
    """A bound on how much the error of interpolating along one coordinate grows in a covariance.

    A covariance depends on `2 * ndim` coordinates. Interpolating along each of the others multiplies the
    error by at most the Lebesgue constant.
    """
    return _lebesgue(order) ** (2 * ndim - 1)


def amplification(nodes: Sequence[Nodes]) -> float:
    """The factor from the sum of the axes' interpolation errors to a bound on the covariance error.

    It is twice the `magnification`, because each axis is interpolated for both points of a pair.
    """
    orders = [axis.order for axis in nodes if axis.order]
    return float(2 * magnification(max(orders), len(orders))) if orders else 0.0


def wave_error(frequency: np.ndarray, axis: Nodes) -> np.ndarray:
    """A bound on the error of interpolating `exp(i w x)`, for frequencies `w` in radians per cell.

    Lagrange's remainder for `q` nodes on a panel of length `l` is `2 (w l / 4)^q / q!`. The error is also at
    most 1 plus the Lebesgue constant.
    """
    root_of_factorial = math.exp(math.lgamma(axis.order + 1) / axis.order)
    base = abs(frequency) * (axis.width - 1) / 4 / root_of_factorial
    largest_base = 2 ** min(1, 1000 / axis.order)  # a larger one could overflow, and gives no useful bound
    remainder = 2 * np.minimum(base, largest_base) ** axis.order
    return np.minimum(remainder, 1 + _lebesgue(axis.order))


def waves_at(positions: np.ndarray, frequencies: np.ndarray) -> Panels:
    """The map from the coefficients of `cas(w x) = cos(w x) + sin(w x)` to their sum at the positions."""
    phases = np.outer(positions, frequencies)
    return Panels.single(np.cos(phases) + np.sin(phases))
