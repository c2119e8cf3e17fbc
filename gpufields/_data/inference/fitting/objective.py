"""The interface of the losses that a fit minimises, and the derivatives of the covariance that they need.

Derivatives are with respect to *steps*, the optimiser's rescaled coordinates, which `parameters` defines.
"""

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

#: The step for central differences. It is fairly large, because smooth truncation error harms the search less
#: than round-off does.
_STEP = 1e-4
#: A power-law term gets a random constant, whose variance is this multiple of its variogram across the data.
_DIFFUSE_FACTOR = 100


class Score(NamedTuple):
    """The loss and its derivatives at some parameters. The defaults mean a singular covariance matrix."""

    parameters: Parameters
    loss: float = math.inf
    #: The gradient of the loss with respect to the steps of the free parameters.
    gradient: np.ndarray = np.zeros(0)
    #: A positive semidefinite approximation of the Hessian, such as the Fisher information.
    curvature: np.ndarray = np.zeros((0, 0))
    #: The factor by which scaling the whole covariance would lower the loss most.
    factor: float = 1.0


class Objective(ABC):
    """A loss as a function of the model's parameters."""

    @abstractmethod
    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        """Evaluate the loss. `derivatives=False` is quicker, and leaves the gradient empty."""


class Covariances:
    """The model's covariance and, optionally, its derivative with respect to each free parameter's step.

    Each of these is a sum `Σ kernel(lag) B`, where `B` is a `p × p` matrix over the variables. All the
    entries of one `Coregional` matrix share a kernel, so that kernel is evaluated only once.
    """

    def __init__(self, parameters: Parameters, derivatives: bool) -> None:
        self._parameters, free = parameters, parameters.members if derivatives else []
        weights, units = zip(*map(_weight_and_unit, parameters.structures))
        self.kernels = [_kernel(unit, parameters.data) for unit in units]
        self._matrices = [weight * matrix for weight, matrix in zip(weights, parameters.matrices)]
        #: The pairs `(kernel index, B)` of the covariance, and then those of each derivative.
        self._sums = [list(enumerate(self._matrices)), *([self._derivative(each)] for each in free)]
        #: The fitted error variance, and then its derivative for each free parameter.
        self.error_variances = [parameters.error_variance]
        self.error_variances += [each.unit * (each.kind == "error_variance") for each in free]
        self.count = 1 + len(free)

    def combined(self, values: Sequence[np.ndarray] | np.ndarray, pairs: Any) -> Iterator[np.ndarray]:
        """Yield the covariance and then each derivative, given the `values` of all the kernels.

        `pairs` holds `i * p + j` for each lag, where `i` and `j` are the two variables.
        """
        return (total(values[k] * matrix.take(pairs) for k, matrix in each) for each in self._sums)

    def _derivative(self, parameter: Parameter) -> tuple[int, np.ndarray]:
        """The pair `(kernel index, B)` for one derivative. This may append a kernel."""
        parameters = self._parameters
        if parameter.kind == "matrix":
            weight, _ = _weight_and_unit(parameters.structures[parameter.term])
            return parameter.term, weight * parameter.unit * parameters.direction(parameter)[parameter.term]
        if parameter.kind == "error_variance":
            return 0, 0 * parameters.matrices[0]
        term, k = parameters.terms[parameter.term], parameters.structure_of[parameter.term]
        if parameter.kind == "variance" and parameters.structures[k] is term:
            return k, parameter.unit * parameters.matrices[k]
        # Use a central difference, or a one-sided one at a bound. Take it of the whole structure, because on
        # a periodic grid a product's covariance is not the product of its factors' covariances.
        steps = np.clip([-_STEP, _STEP], *parameter.bounds)
        moved = (parameters.structure_with(parameter.term, parameter.moved(term, step)) for step in steps)
        below, above = (_kernel(_weight_and_unit(each)[1], parameters.data) for each in moved)
        self.kernels.append(lambda lags: above(lags) - below(lags))
        return len(self.kernels) - 1, self._matrices[k] / (steps[1] - steps[0])


def _weight_and_unit(structure: Model) -> tuple[float, Model]:
    """Split a single term into its variance (or scale) and a unit term. Others get the weight 1."""
    return (
        (weight_of(structure), with_weight(structure, 1)) if type(structure) in BUILT_IN else (1, structure)
    )


def _kernel(model: Model, data: FitData) -> Callable[[Lags], np.ndarray]:
    """The covariance function of a model of one variable, for lags measured in cells."""
    kernel = DataCovariance.of_model(model, data.domain).parts[0].kernel
    if not kernel.from_variogram:
        return kernel
    constant = diffuse_variance(model, data)
    return lambda lags: kernel(lags) + constant


def diffuse_variance(model: Model, data: FitData) -> np.ndarray:
    """The variance of a random constant, large enough to turn minus the variogram into a covariance."""
    return np.asarray(_DIFFUSE_FACTOR * model.variogram(np.diag(data.extent)).sum(axis=0))
