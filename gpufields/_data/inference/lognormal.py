"""Finding the Gaussian field whose exponential has a given mean and covariance `C`.

Its covariance must be `log(1 + C / mean²)`. That function is not always positive definite, so it is checked
on the user's grid.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..._domains.grid import Grid
from ..._embedding.model_power import wave_vectors
from ..._embedding.options import Options
from ..._embedding.problem import Problem
from ..._errors import EmbeddingError
from ..._models.base import Model, terms_of
from ..._models.custom import Custom
from ..._models.spectral import Spectral, SpectralTerm
from ..._operators.operator import Steps
from ..._planner.assembly import field_map_and_report
from ..._support.arrays.host import HOST

#: The advice that ends the error messages.
_REMEDY = "Lower the target's variance or raise mean, add a Nugget, or take a rougher target"


@dataclass(frozen=True)
class LogCovariance:
    """The covariance function `log(1 + C(h) / mean²)`, as a picklable callable for a `Custom` model."""

    target: Model
    mean: float

    def __call__(self, h: np.ndarray) -> np.ndarray:
        return _logarithm(self.target.covariance(h) / self.mean**2)


@dataclass(frozen=True, eq=False, repr=False)
class LogSpectrum:
    """The Gaussian field's tabulated spectrum, as the callable of a `Spectral` model for one grid only."""

    grid: Grid
    power: np.ndarray

    def __call__(self, k: np.ndarray) -> np.ndarray:
        own = wave_vectors(HOST, self.grid, zero_mode=True)
        if k.shape != own.shape or not np.allclose(k, own, rtol=1e-12, atol=0):
            raise ValueError(f"this model holds on {self.grid} alone: call lognormal_model for the new grid")
        return self.power

    def __repr__(self) -> str:
        return f"<the spectrum under a lognormal field on {self.grid}>"


def gaussian_model(target: Model, grid: Grid, mean: float) -> Model:
    """The model of `log X`, where the lognormal field `X` has the covariance `target` and that mean."""
    if all(grid.periodic):
        return _on_torus(target, grid, mean)
    if any(grid.periodic):
        raise ValueError("grid must be periodic on every axis or on none")
    if any(isinstance(term, SpectralTerm) for term in terms_of(target, grid.ndim)):
        raise ValueError("a Spectral target needs a grid that is periodic on every axis")
    _require_one_variable(target.covariance(np.zeros(grid.ndim)).ndim)
    model = Custom(LogCovariance(target, mean))
    try:
        field_map_and_report(_problem(model, grid), model)
    except EmbeddingError as error:
        raise ValueError(
            f"no lognormal field with that covariance was found on this grid. {_REMEDY}. For the Gaussian "
            f"field, {error}"
        ) from None
    return model


def _on_torus(target: Model, grid: Grid, mean: float) -> Model:
    """The Gaussian model on a periodic grid, whose spectrum is the FFT of `log(1 + C / mean²)`."""
    problem = _problem(target, grid)
    field_map, _ = field_map_and_report(problem, target)
    _require_one_variable(len(field_map.variables))
    spike = np.zeros((1, *field_map.shape))
    spike.flat[0] = 1
    relative = np.asarray(field_map.operator.covary(Steps(HOST), spike)).reshape(grid.shape) / mean**2
    if all(isinstance(term, SpectralTerm) and not term.model.zero_mode for term in problem.terms):
        relative += _free_zero_mode(relative)
    logarithm = _logarithm(relative)
    eigenvalues = np.fft.fftn(logarithm).real
    # Setting the negative eigenvalues to 0 changes each covariance by at most `error`.
    error, variance = -np.minimum(eigenvalues, 0).mean(), logarithm.flat[0]
    if error > problem.options.tol * variance:
        raise ValueError(
            f"no lognormal field has that spectrum on this grid: the Gaussian field would need negative "
            f"power, worth {error / variance:.2g} of its variance. {_REMEDY}"
        )
    opposite = np.roll(np.flip(eigenvalues), 1, tuple(range(grid.ndim)))
    return Spectral(LogSpectrum(grid, np.maximum(eigenvalues + opposite, 0) * (math.prod(grid.spacing) / 2)))


def _free_zero_mode(relative: np.ndarray) -> float:
    """The constant to add to `relative = C / mean²` if the target's spectrum has no zero mode.

    The spatial average of a lognormal field cannot be constant. The smallest variance that it can have is the
    one for which the Gaussian field's zero mode vanishes: `mean(log(1 + relative + constant)) = 0`.
    """

    def mean_logarithm(constant: float) -> float:
        return float(np.log(np.maximum(1 + relative + constant, np.finfo(float).tiny)).mean())

    if mean_logarithm(0) >= 0:
        return 0.0
    return float(scipy.optimize.brentq(mean_logarithm, 0, -relative.min(), xtol=1e-18, rtol=1e-15))


def _logarithm(relative: np.ndarray) -> np.ndarray:
    if (relative <= -1).any():
        raise ValueError(
            f"no lognormal field has a covariance below -mean², but the target's reaches "
            f"{relative.min():.3g} times mean²: lower its variance, or raise mean"
        )
    return np.log1p(relative)


def _problem(model: Model, grid: Grid) -> Problem:
    return Problem(terms_of(model, grid.ndim), grid, Options(), HOST, is_open=True)


def _require_one_variable(further_axes: int) -> None:
    if further_axes:
        raise ValueError("target must be a model of one variable")
