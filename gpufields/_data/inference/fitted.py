"""The base class of `Fit`, which lets samplers accept a fit in place of `model` and `mean`.

It is separate so that `likelihood`, which the fitting code imports, can use it too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._models.base import Model, checked_model
from ..._support.arguments.types import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A covariance model, and the mean `mean + drift @ coefficients`."""

    model: Model
    #: The constant mean: a float, or an array with one entry per variable.
    mean: Any
    coefficients: np.ndarray


def model_and_mean(
    model: object, mean: ArrayLike | None, has_drift: bool = False, ndim: int = 0
) -> tuple[Model, ArrayLike | None]:
    """Check the argument `model`, and return the model and the mean. A `Fit` supplies a missing mean.

    The fitted means of several variables get `ndim` trailing axes, so that they broadcast against a field.
    """
    if not isinstance(model, FittedModel):
        return checked_model(model), mean
    if mean is None and len(model.coefficients) and not has_drift:
        raise ValueError(
            "model is a Fit with a drift, so its mean varies: give mean=fit.mean + drift @ fit.coefficients, "
            "or pass fit.model and condition it with the drift"
        )
    if mean is None:
        mean = model.mean.reshape(-1, *[1] * ndim) if np.ndim(model.mean) else model.mean
    return model.model, mean
