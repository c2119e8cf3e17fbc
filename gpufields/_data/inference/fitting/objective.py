"""What the search asks of a method of fitting, and the model's slopes from which all of them answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._models.terms import Lags
from ...._support.arrays import total
from ...observations.covariance import DataCovariance
from .free_parameters import Unknowns
from .measurements import Measurements
from .terms import BuiltIn, weight_of, with_weight

#: The step of central differences. Their error is smooth, unlike round-off, so it may be the larger one.
_STEP = 1e-4
#: A model with no variance gets a random level, whose variance is this many times its largest variogram.
_VAGUE_LEVEL = 100


class Score(NamedTuple):
    #: It is infinite where the model makes the data's covariance matrix singular.
    loss: float
    #: These two are by the steps of the free numbers. The second is positive semidefinite.
    gradient: np.ndarray
    curvature: np.ndarray
    #: The factor on the whole model that would lower the loss most.
    factor: float


SINGULAR = Score(math.inf, np.zeros(0), np.zeros((0, 0)), 1.0)


class Slopes:
    """The model's covariance at some steps, and its derivative by each if they are wanted."""

    def __init__(
        self, measurements: Measurements, unknowns: Unknowns, steps: np.ndarray, wanted: bool
    ) -> None:
        self.count = len(unknowns) * wanted
        self._unknowns, self._steps, self._measurements = unknowns, steps, measurements
        terms = unknowns.terms_at(steps)
        self._weights = [weight_of(term) for term in terms]
        self._of_terms = [self._of_unit_weight(term) for term in terms]
        self._nudged = {
            j: self._either_side(j) for j in range(self.count) if unknowns.members[j].kind != "variance"
        }

    def __call__(self, lags: Lags) -> list[np.ndarray]:
        """At lags in cells: the covariance, and then the derivatives."""
        of_terms = [function(lags) for function in self._of_terms]
        results = [total(weight * x for weight, x in zip(self._weights, of_terms))]
        for j, unknown in enumerate(self._unknowns.members[: self.count]):
            if j in self._nudged:
                below, above, width = self._nudged[j]
                results.append((above(lags) - below(lags)) * (self._weights[unknown.term] / width))
            else:
                results.append(of_terms[unknown.term] * unknown.slope(self._steps[j]))
        return results

    def _either_side(
        self, j: int
    ) -> tuple[Callable[[Lags], np.ndarray], Callable[[Lags], np.ndarray], float]:
        nudge = _STEP * np.eye(self.count)[j]
        sides = np.clip([self._steps - nudge, self._steps + nudge], *self._unknowns.bounds)
        below, above = (self._unknowns.term_at(self._unknowns.members[j].term, steps) for steps in sides)
        return self._of_unit_weight(below), self._of_unit_weight(above), sides[1, j] - sides[0, j]

    def _of_unit_weight(self, term: BuiltIn) -> Callable[[Lags], np.ndarray]:
        unit = with_weight(term, 1)
        kernel = DataCovariance.of_model(unit, self._measurements.grid).parts[0].kernel
        if not kernel.from_variogram:
            return kernel
        level = vague_level(unit, self._measurements)
        return lambda lags: kernel(lags) + level


def vague_level(term: BuiltIn, measurements: Measurements) -> float:
    return _VAGUE_LEVEL * float(term.variogram(np.diag(measurements.extent)).sum())


class Objective(ABC):
    def __init__(self, measurements: Measurements) -> None:
        self.measurements = measurements

    def score(self, unknowns: Unknowns, steps: np.ndarray | None = None, slopes: bool = True) -> Score:
        """Without slopes it is quicker, and the gradient is empty."""
        steps = np.zeros(len(unknowns)) if steps is None else steps
        return self._score(Slopes(self.measurements, unknowns, steps, slopes))

    @abstractmethod
    def _score(self, slopes: Slopes) -> Score: ...


class Triangle:
    """A symmetric matrix is evaluated on its upper half alone."""

    def __init__(self, size: int) -> None:
        self._rows, self._columns = np.triu_indices(size)
        self._position = np.empty((size, size), np.intp)
        ranks = np.arange(len(self._rows))
        self._position[self._rows, self._columns] = self._position[self._columns, self._rows] = ranks

    def lags(self, cells: np.ndarray) -> list[np.ndarray]:
        """For places with shape `(..., size, d)`."""
        return [x.take(self._rows, -1) - x.take(self._columns, -1) for x in np.moveaxis(cells, -1, 0)]

    def filled(self, half: np.ndarray) -> np.ndarray:
        return half.take(self._position, axis=-1)
