"""Where data lie, relative to the points of a field. Conditioning measures in *cells* on a grid.

Elsewhere there are no cells, and the same arrays hold Cartesian coordinates.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._domains.irregular import (
    Domain,
    Irregular,
    are_outside,
    check_latitudes,
    dimensions_of,
    in_space,
    nearest_in,
    positions_of,
    usual_spacing,
)
from ..._support.arrays import Shape
from .mean import MeanReader
from .points import checked_points, is_grid_point, read_points, snapped
from .values import refuse

#: On a globe, a datum within this share of the radius of a point is at that point. It is 6 mm on the Earth.
_ON_GLOBE = 1e-9


class Locator(ABC):
    domain: Domain
    #: It gives the model its units, and any periods.
    units: Grid
    #: About the distance between neighbouring points, in cells.
    resolution: float

    @abstractmethod
    def read(self, points: object) -> np.ndarray:
        """The user's points in cells. One that is a point of the field but for round-off becomes that."""

    @abstractmethod
    def snapped(self, cells: np.ndarray) -> tuple[np.ndarray, float]:
        """The nearest points of the field, and the farthest move in coordinates."""

    @abstractmethod
    def holds(self, cells: np.ndarray) -> np.ndarray:
        """Which are points of the field."""

    @abstractmethod
    def index_of(self, cells: np.ndarray, block: Shape) -> np.ndarray:
        """For points of the field: the flat index of each one's block."""

    @abstractmethod
    def cells_of(self, index: np.ndarray) -> np.ndarray:
        """The points at those flat indices."""

    @abstractmethod
    def mean_reader(self, cells: np.ndarray, variables: int) -> MeanReader: ...

    @abstractmethod
    def lacks_mean(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Which points off the field get only a guess from `mean_reader`, given a mean for each variable."""

    @property
    @abstractmethod
    def corners(self) -> np.ndarray:
        """Two opposite ones of the box around the field's points."""


@dataclass(frozen=True)
class _OnGrid(Locator):
    domain: Grid
    resolution = 1.0

    @property
    def units(self) -> Grid:  # type: ignore[override]
        return self.domain

    def read(self, points: object) -> np.ndarray:
        return read_points(self.domain, points)

    def snapped(self, cells: np.ndarray) -> tuple[np.ndarray, float]:
        return snapped(self.domain, cells)

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return is_grid_point(self.domain, cells)

    def index_of(self, cells: np.ndarray, block: Shape) -> np.ndarray:
        blocks = tuple(np.floor_divide(self.domain.shape, block))
        return np.asarray(np.ravel_multi_index(tuple((cells // block).astype(int).T), blocks))

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(index, self.domain.shape), axis=1).astype(float)

    def mean_reader(self, cells: np.ndarray, variables: int) -> MeanReader:
        return MeanReader.at(cells, variables, self.domain.shape)

    def lacks_mean(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Whether each datum lies beyond the outermost cells, along an axis on which the mean varies."""
        varies = [np.ptp(means, axis=axis).any() for axis in range(1, means.ndim)]
        return np.asarray(((abs(cells - np.clip(cells, *self.corners)) > 0.5) & varies).any(axis=1))

    @property
    def corners(self) -> np.ndarray:
        return self.cells_of(np.array([0, self.domain.size - 1]))


@dataclass(frozen=True)
class _AtPlaces(Locator):
    domain: Irregular

    @property
    def units(self) -> Grid:  # type: ignore[override]
        return Grid((1,) * dimensions_of(self.domain))

    @functools.cached_property
    def resolution(self) -> float:  # type: ignore[override]
        return usual_spacing(positions_of(self.domain))

    def read(self, points: object) -> np.ndarray:
        radius, given = self.domain.radius, checked_points(points, self.domain)
        if radius:
            check_latitudes(given[:, 1], "the second column of points")
        cells = in_space(given, radius)
        if radius and isinstance(self.domain, Globe):
            distances, index = nearest_in(self.domain, cells)
            cells[distances <= _ON_GLOBE * radius] = self.cells_of(index[distances <= _ON_GLOBE * radius])
        return cells

    def snapped(self, cells: np.ndarray) -> tuple[np.ndarray, float]:
        distances, index = nearest_in(self.domain, cells)
        farthest = float(distances.max(initial=0))
        refuse(
            are_outside(self.domain, cells),
            f"points in {{}} lie outside {self.domain}, and would move by up to {farthest:.3g}: "
            "leave snap unset, to use them where they are",
        )
        return self.cells_of(index), farthest

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray((self.cells_of(nearest_in(self.domain, cells)[1]) == cells).all(axis=1))

    def index_of(self, cells: np.ndarray, block: Shape) -> np.ndarray:
        return nearest_in(self.domain, cells)[1]

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        return positions_of(self.domain)[index]

    def mean_reader(self, cells: np.ndarray, variables: int) -> MeanReader:
        """The mean is that of the nearest point."""
        index = np.arange(variables)[:, None] * self.domain.size + nearest_in(self.domain, cells)[1]
        return MeanReader(index.reshape(1, -1), np.ones((1, index.size)))

    def lacks_mean(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        return np.full(len(cells), np.ptp(means.reshape(len(means), -1), axis=1).any())

    @property
    def corners(self) -> np.ndarray:
        positions = positions_of(self.domain)
        return np.array([positions.min(axis=0), positions.max(axis=0)])


def locator_for(domain: Domain) -> Locator:
    return _OnGrid(domain) if isinstance(domain, Grid) else _AtPlaces(domain)
