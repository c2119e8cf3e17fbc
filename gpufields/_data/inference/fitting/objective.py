"""The interface of the functions that a fit minimises, and the model's derivatives, which all of them use."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._models.base import Model, weight_of
from ...._models.catalogue import BUILT_IN
from ...._models.terms import Lags
from ...._support.arrays import total
from ...observations.covariance import DataCovariance
from .data import FitData
from .parameters import Parameter, Parameters
from .terms import with_weight

#: The step of central differences. Their error is smooth, unlike round-off, so it may be the larger one.
_STEP = 1e-4
#: A term with no variance gets a random level, whose variance is this many times its largest variogram.
_VAGUE_LEVEL = 100


class Score(NamedTuple):
    """An objective's value at one point. The defaults stand for a singular covariance matrix."""

    parameters: Parameters
    loss: float = math.inf
    #: The loss's gradient with respect to the steps of the free parameters.
    gradient: np.ndarray = np.zeros(0)
    #: A positive semidefinite approximation of its Hessian.
    curvature: np.ndarray = np.zeros((0, 0))
    #: The factor on the whole model that would lower the loss most.
    factor: float = 1.0


class Objective(ABC):
    @abstractmethod
    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        """Without derivatives it is quicker, and the gradient is empty."""


class Covariances:
    """The data's covariance and, if they are wanted, its derivatives with respect to each step.

    Each is a sum of kernels, which are functions of the lag, times matrices over the variables. The
    parameters of one matrix share their kernel, so it is evaluated once.
    """

    def __init__(self, parameters: Parameters, derivatives: bool) -> None:
        self._parameters, free = parameters, parameters.members if derivatives else []
        weights, units = zip(*map(_weight_and_unit, parameters.structures))
        self.kernels = [_kernel(unit, parameters.data) for unit in units]
        self._matrices = [weight * matrix for weight, matrix in zip(weights, parameters.matrices)]
        #: For the covariance and then each derivative: its pairs of a kernel's index and a matrix.
        self._sums = [list(enumerate(self._matrices)), *([self._derivative(each)] for each in free)]
        #: For the same, what the fitted error variance adds to each datum's variance.
        self.error_variances = [parameters.error_variance]
        self.error_variances += [each.unit * (each.kind == "error_variance") for each in free]
        self.count = 1 + len(free)

    def combined(self, values: Sequence[np.ndarray] | np.ndarray, pairs: Any) -> Iterator[np.ndarray]:
        """The `count` arrays, from the kernels' values. `pairs` is `i * p + j` for variables `i` and `j`."""
        return (total(values[k] * matrix.take(pairs) for k, matrix in each) for each in self._sums)

    def _derivative(self, parameter: Parameter) -> tuple[int, np.ndarray]:
        parameters = self._parameters
        if parameter.kind == "matrix":
            weight, _ = _weight_and_unit(parameters.structures[parameter.term])
            return parameter.term, weight * parameter.unit * parameters.direction(parameter)[parameter.term]
        if parameter.kind == "error_variance":
            return 0, 0 * parameters.matrices[0]
        term, k = parameters.terms[parameter.term], parameters.structure_of[parameter.term]
        if parameter.kind == "variance" and parameters.structures[k] is term:
            return k, parameter.unit * parameters.matrices[k]
        # The central difference becomes one-sided at a bound. It is of the whole structure, because on a
        # periodic grid a product's covariance is not the product of its factors' covariances.
        steps = np.clip([-_STEP, _STEP], *parameter.bounds)
        moved = (parameters.structure_with(parameter.term, parameter.moved(term, step)) for step in steps)
        below, above = (_kernel(_weight_and_unit(each)[1], parameters.data) for each in moved)
        self.kernels.append(lambda lags: above(lags) - below(lags))
        return len(self.kernels) - 1, self._matrices[k] / (steps[1] - steps[0])


def _weight_and_unit(structure: Model) -> tuple[float, Model]:
    """A lone term's variance or scale, and the term with 1 for it. Any other structure has the weight 1."""
    return (
        (weight_of(structure), with_weight(structure, 1)) if type(structure) in BUILT_IN else (1, structure)
    )


def _kernel(model: Model, data: FitData) -> Callable[[Lags], np.ndarray]:
    """The covariance of a model of one variable, at lags in cells."""
    kernel = DataCovariance.of_model(model, data.domain).parts[0].kernel
    if not kernel.from_variogram:
        return kernel
    level = vague_variance(model, data)
    return lambda lags: kernel(lags) + level


def vague_variance(model: Model, data: FitData) -> np.ndarray:
    """The covariance of a random level that turns the model's variogram into a covariance at the data."""
    return np.asarray(_VAGUE_LEVEL * model.variogram(np.diag(data.extent)).sum(axis=0))
