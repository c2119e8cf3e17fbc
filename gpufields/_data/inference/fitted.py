"""The part of a `Fit` that stands in for the arguments `model` and `mean`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._models.base import Model, checked_model
from ..._support.arguments.types import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A covariance model, and the mean `mean + drift @ coefficients`."""

    model: Model
    #: A float, or an array with one for each variable.
    mean: Any
    coefficients: np.ndarray


def model_and_mean(
    model: object, mean: ArrayLike | None, has_drift: bool = False, ndim: int = 0
) -> tuple[Model, ArrayLike | None]:
    """Check the argument `model`. If it is a `Fit`, the fitted mean replaces a `mean` of `None`.

    The means of several variables get `ndim` more axes, for those of a field.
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
