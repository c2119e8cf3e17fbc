"""The interface of the losses that a fit minimises, and the derivatives of the covariance that they need."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._models.base import Model, terms_of
from ...._models.terms import Lags
from ...._support.arrays import total
from ...observations.covariance import DataCovariance
from ...observations.kernel import KrigingCovariance
from .data import FitData
from .parameters import Parameters

#: The relative step for central differences. It is fairly large, because smooth truncation error harms the
#: search less than round-off does.
_STEP = 1e-4
#: A power-law term gets a random constant, whose variance is this multiple of its variogram across the data.
_DIFFUSE_FACTOR = 100


class Score(NamedTuple):
    """The loss and its derivatives at some parameters. The defaults mean a singular covariance matrix."""

    parameters: Parameters
    loss: float = math.inf
    #: The gradient of the loss with respect to the free parameters.
    gradient: np.ndarray = np.zeros(0)
    #: A positive semidefinite approximation of the Hessian, such as the Fisher information.
    information: np.ndarray = np.zeros((0, 0))
    #: The factor by which scaling the whole covariance would lower the loss most.
    factor: float = 1.0
    #: The loss after that scaling.
    scaled_loss: float = math.inf


class Objective(ABC):
    """A loss as a function of the model's parameters."""

    @abstractmethod
    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        """Evaluate the loss. `derivatives=False` is quicker, and leaves the gradient empty."""


class Covariances:
    """The model's covariance and, optionally, its derivative with respect to each free parameter.

    Each of these is a sum `Σ kernel(lag) B`, where `B` is a `p × p` matrix over the variables. All the
    entries of one `Coregional` matrix share a kernel, so that kernel is evaluated only once.
    """

    def __init__(self, parameters: Parameters, derivatives: bool) -> None:
        free, self._parameters = range(len(parameters.members) if derivatives else 0), parameters
        #: The values at which the kernels are evaluated. A variance that counts as a matrix is 1 here.
        self._values = parameters.values.copy()
        self._values[parameters.entries[parameters.entries >= 0]] = 1
        self._matrices = parameters.matrices
        self.kernels = [self._kernel(k, self._values) for k in range(len(self._matrices))]
        #: The pairs `(kernel index, B)` of the covariance, and then those of each derivative.
        self._sums = [list(enumerate(self._matrices)), *([self._derivative(index)] for index in free)]
        #: The fitted error variance, and then its derivative for each free parameter.
        self.error_variances = [parameters.error_variance, *(parameters.kinds[free] == "error_variance")]
        self.count = 1 + len(free)

    def combined(self, values: Sequence[np.ndarray] | np.ndarray, pairs: Any) -> Iterator[np.ndarray]:
        """Yield the covariance and then each derivative, given the `values` of all the kernels.

        `pairs` holds `i * p + j` for each lag, where `i` and `j` are the two variables.
        """
        return (total(values[k] * matrix.take(pairs) for k, matrix in each) for each in self._sums)

    def _derivative(self, index: int) -> tuple[int, np.ndarray]:
        """The pair `(kernel index, B)` for the derivative by parameter `index`. This may append a kernel."""
        parameters, member, value = self._parameters, self._parameters.members[index], self._values[index]
        k = parameters.structure_of[member.term]
        if (is_entry := parameters.entries[k] == index).any() or member.kind == "error_variance":
            return k, is_entry
        # Use a central difference, or a one-sided one at a bound. Take it of the whole structure, because on
        # a periodic grid a product's covariance is not the product of its factors' covariances.
        step = _STEP if member.kind == "angle" else _STEP * value
        if member.kind == "variance":  # the structure is linear in it, and a long step avoids cancellation
            step = 1 + self._values.max()
        ends = np.clip([value - step, value + step], member.low, member.high)
        below, above = (
            self._kernel(k, np.r_[self._values[:index], x, self._values[index + 1 :]]) for x in ends
        )
        self.kernels.append(lambda lags: above(lags) - below(lags))
        return len(self.kernels) - 1, self._matrices[k] / (ends[1] - ends[0])

    def _kernel(self, k: int, values: np.ndarray) -> Callable[[Lags], np.ndarray]:
        """The covariance function of structure `k` at these values, for lags measured in cells."""
        model, data = self._parameters.structure(k, values), self._parameters.data
        terms, locator = terms_of(model, len(data.extent)), data.domain.locator
        if any(locator.periods):
            kernel = DataCovariance.of_model(model, data.domain).parts[0].kernel
        else:  # the same, without the set-up of neighbour searches
            kernel = KrigingCovariance(terms, locator.cell_size, not terms.stationary)
        if not kernel.from_variogram:
            return kernel
        constant = diffuse_variance(model, data)
        return lambda lags: kernel(lags) + constant


def diffuse_variance(model: Model, data: FitData) -> np.ndarray:
    """The variance of a random constant, large enough to turn minus the variogram into a covariance."""
    return np.asarray(_DIFFUSE_FACTOR * model.variogram(np.diag(data.extent)).sum(axis=0))
