"""Polynomial interpolation from Chebyshev nodes to the points of an axis."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._operators.axes import Panels


@dataclass(frozen=True)
class Nodes:
    """`order` nodes on each of `panels` equal runs of an axis; with `order=0`, the points themselves."""

    size: int
    panels: int = 1
    order: int = 0

    @property
    def width(self) -> int:
        return math.ceil(self.size / self.panels)

    @property
    def span(self) -> int:
        """The points that the panels cover: the last may overhang the axis."""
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
        """The matrix from the first panel's nodes to positions `x` within it."""
        basis = chebyshev.chebvander(2 * x / (self.width - 1) - 1, self.order - 1)
        return basis @ to_coefficients(self.order)

    def to_grid(self) -> Panels | None:
        """The interpolation, as a component's map along this axis."""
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
    """A bound on how much interpolation at Chebyshev nodes magnifies an error."""
    return 1 + 2 / np.pi * np.log(np.maximum(order, 1))


def magnification(order: int | np.ndarray, ndim: int) -> np.ndarray:
    """A bound on how much the error of interpolating along one axis grows in a covariance.

    A pair of points is interpolated along `2 * ndim` coordinates, and each of the others magnifies it.
    """
    return _lebesgue(order) ** (2 * ndim - 1)


def amplification(nodes: Sequence[Nodes]) -> float:
    """One axis's interpolation error counts for both points of a pair, magnified by every other map."""
    orders = [axis.order for axis in nodes if axis.order]
    return float(2 * magnification(max(orders), len(orders))) if orders else 0.0


def wave_error(frequency: np.ndarray, axis: Nodes) -> np.ndarray:
    """A bound on the error of interpolating exp(i w x): Lagrange's remainder, or else Lebesgue's constant."""
    root_of_factorial = math.exp(math.lgamma(axis.order + 1) / axis.order)
    base = abs(frequency) * (axis.width - 1) / 4 / root_of_factorial
    largest_base = 2 ** min(1, 1000 / axis.order)  # a larger one could overflow, and gives no useful bound
    remainder = 2 * np.minimum(base, largest_base) ** axis.order
    return np.minimum(remainder, 1 + _lebesgue(axis.order))


def waves_at(positions: np.ndarray, frequencies: np.ndarray) -> Panels:
    """The map from the coefficients of `cas(w x) = cos(w x) + sin(w x)` to their sum at the positions."""
    phases = np.outer(positions, frequencies)
    return Panels.single(np.cos(phases) + np.sin(phases))
