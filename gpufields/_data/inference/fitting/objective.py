"""The interface of the functions that a fit minimises, and the model's derivatives, which all of them use."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._models.base import Model, weight_of
from ...._models.terms import Lags
from ...._support.arrays import total
from ...observations.covariance import DataCovariance
from .data import FitData
from .parameters import Parameter, Parameters
from .terms import BuiltIn, with_weight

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
    """The model's covariance and, if they are wanted, its derivatives with respect to each step."""

    def __init__(self, parameters: Parameters, derivatives: bool) -> None:
        self._terms, self._data = parameters.terms, parameters.data
        self._of_terms = [_with_unit_weight(term, self._data) for term in self._terms]
        self._free = parameters.members if derivatives else []
        self._differences = {each: self._difference(each) for each in self._free if each.kind != "variance"}
        self.count = 1 + len(self._free)

    def __call__(self, lags: Lags) -> list[np.ndarray]:
        """The `count` arrays at lags in cells: the covariance, and then the derivatives."""
        of_terms = [function(lags) for function in self._of_terms]
        derivatives = (
            of_terms[each.term] * each.unit if each.kind == "variance" else self._differences[each](lags)
            for each in self._free
        )
        return [total(weight_of(term) * x for term, x in zip(self._terms, of_terms)), *derivatives]

    def _difference(self, parameter: Parameter) -> Callable[[Lags], np.ndarray]:
        """The central difference quotient, which becomes one-sided at a bound."""
        term, steps = self._terms[parameter.term], np.clip([-_STEP, _STEP], *parameter.bounds)
        below, above = (_with_unit_weight(parameter.moved(term, step), self._data) for step in steps)
        return lambda lags: (above(lags) - below(lags)) * (weight_of(term) / (steps[1] - steps[0]))


def _with_unit_weight(term: BuiltIn, data: FitData) -> Callable[[Lags], np.ndarray]:
    """The term's covariance function for a variance or a scale of 1."""
    unit = with_weight(term, 1)
    kernel = DataCovariance.of_model(unit, data.domain).parts[0].kernel
    if not kernel.from_variogram:
        return kernel
    level = vague_variance(unit, data)
    return lambda lags: kernel(lags) + level


def vague_variance(model: Model, data: FitData) -> float:
    """The variance of a random level that turns the model's variogram into a covariance at the data."""
    return _VAGUE_LEVEL * float(model.variogram(np.diag(data.extent)).sum())
