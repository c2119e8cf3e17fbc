"""What a joint law is built from, and what comes back."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Shape, mesh
from ..._embedding.problem import Problem
from ..joint import Joint
from ..kernel import Kernel


class Placement(NamedTuple):
    """The user's grid within a lattice: its point `i` is at `first + steps @ i`."""

    shape: Shape
    first: np.ndarray
    steps: np.ndarray

    @classmethod
    def whole(cls, shape: Shape) -> "Placement":
        return cls(shape, np.zeros(len(shape), int), np.eye(len(shape), dtype=int))

    @property
    def is_sheared(self) -> bool:
        return not np.array_equal(self.steps, np.diag(abs(self.steps.diagonal())))

    def within(self, lattice: Shape, origin: Shape) -> tuple[tuple[range, ...], np.ndarray | None]:
        """`Interpolated.window` and `.grid_index`, for a larger lattice that starts at that point."""
        first, steps = self.first - origin, self.steps.diagonal()
        if not self.is_sheared:
            window = map(range, first.tolist(), (first + steps * self.shape).tolist(), steps.tolist())
            return tuple(side for side, n in zip(window, lattice) if n > 1), None
        strides = np.array([math.prod(lattice[axis + 1 :]) for axis in range(len(lattice))])
        along_axes = [stride * np.arange(n) for stride, n in zip(strides @ self.steps, self.shape)]
        return tuple(map(range, self.shape)), (strides @ first + sum(mesh(along_axes))).ravel()


@dataclass(frozen=True, eq=False)
class Request:
    #: The prior's, but on the lattice where that is refined.
    problem: Problem
    #: The covariance; minus the variogram only if the model has none.
    kernel: Kernel
    #: Of the sites.
    cells: np.ndarray
    #: What `tol` is relative to.
    scale: float
    progress: bool
    #: Within the problem's grid.
    placement: Placement

    @property
    def budget(self) -> float:
        """The largest error that any covariance of the joint law may have."""
        return self.problem.options.tol * self.scale


class Built(NamedTuple):
    #: In float64, on the host.
    joint: Joint
    #: A bound on the error of its covariances.
    error: float
    #: For the report.
    method: str
    torus: Shape | None
    details: tuple[str, ...]
