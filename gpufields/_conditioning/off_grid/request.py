"""What a joint law is built from, and what comes back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Shape
from ..._embedding.lattices import Placement
from ..._embedding.problem import Problem
from ..joint import Joint
from ..kernel import KrigingCovariance


@dataclass(frozen=True, eq=False)
class Request:
    #: The prior's, but on the lattice where that is refined.
    problem: Problem
    #: The covariance; minus the variogram only if the model has none.
    kernel: KrigingCovariance
    #: Where the sites are, in cells.
    cells: np.ndarray
    #: What `tol` is relative to.
    scale: float
    progress: bool
    #: Where the user's grid lies within the problem's.
    placement: Placement

    @property
    def budget(self) -> float:
        """The largest error that any covariance of the joint law may have."""
        return self.problem.options.tol * self.scale


class BuiltJoint(NamedTuple):
    #: Its arrays are float64, on the host.
    joint: Joint
    #: A bound on the error of its covariances.
    error: float
    #: These go into the report.
    method: str
    torus: Shape | None
    details: tuple[str, ...]
