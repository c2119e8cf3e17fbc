"""Conversion of GSTools' covariance models to those of gpufields, without importing GSTools."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import library
from .base import Model, Sum
from .cauchy import Cauchy
from .compact import Cubic, Spherical, Wendland
from .hole import HoleEffect
from .matern import Matern
from .nugget import Nugget
from .powered import Exponential, Gaussian, PoweredExponential

#: Above this `nu`, GSTools replaces the Matérn model with its Gaussian limit.
_MAX_GSTOOLS_NU = 20
#: The models that have the same name and formula in both libraries.
_SAME_NAME = {kind.__name__: kind for kind in (Exponential, Gaussian, Spherical, Cubic)}


def from_gstools(model: Any) -> Model:
    """Convert a GSTools model to the same covariance, with its anisotropy, rotation, `rescale` and nugget.

    Parameters
    ----------
    model : gstools.CovModel
        `Exponential`, `Gaussian`, `Matern`, `Stable`, `Rational`, `Spherical`, `Cubic`, `Nugget`, or a sum
        of them. Special cases of others also convert: `HyperSpherical` in 3-D, `SuperSpherical` with
        `nu=1`, `JBessel` with `nu=0.5` and `TPLSimple` with `nu=2`.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        If the model has no counterpart, or is on a sphere.

    Examples
    --------
    >>> import gstools
    >>> import gpufields as gf
    >>> gf.from_gstools(gstools.Exponential(dim=2, var=2, len_scale=[8, 4], angles=0.5, nugget=0.1))
    Exponential(length=(8.0, 4.0), angle=0.5, variance=2.0) + Nugget(variance=0.1)
    """
    if not all(hasattr(model, name) for name in ("len_rescaled", "latlon", "main_axes")):
        raise TypeError(f"model must be a GSTools model, such as gstools.Matern(dim=2); got {model!r}")
    if model.latlon:
        raise ValueError(
            "model has latlon=True, but in gpufields the sphere belongs to the domain: convert the same "
            "model with dim=3 and latlon=False, and draw it on gf.Globe or gf.Points.on_sphere with "
            f"radius={model.geo_scale:g}"
        )
    is_sum = library(model) == "gstools" and type(model).__name__ in ("SumModel", "Nugget")
    terms = [_converted(term) for term in (model.models if is_sum else [model])]
    if model.nugget or not terms:
        terms.append(Nugget(variance=model.nugget))
    return terms[0] if len(terms) == 1 else Sum(terms=tuple(terms))


def _converted(term: Any) -> Model:
    """Convert one GSTools model that is not a sum, without its nugget."""
    kind, factor = _counterpart(term)
    length = factor * term.len_rescaled
    if (term.anis == 1).all():
        return kind(length=length, variance=term.var)
    lengths = tuple(length * np.array([1, *term.anis]))
    if term.dim == 2 or not term.angles.any():
        return kind(length=lengths, variance=term.var, angle=term.angles[0])
    return kind(length=lengths, variance=term.var, rotation=term.main_axes().T)


def _counterpart(term: Any) -> tuple[Callable[..., Model], float]:
    """The constructor of the matching model, and the ratio of its `length` to GSTools' `len_rescaled`."""
    name, nu = type(term).__name__, getattr(term, "nu", None)
    match name if library(term) == "gstools" else None:  # a user's subclass may have another formula
        case "Exponential" | "Gaussian" | "Spherical" | "Cubic":
            return _SAME_NAME[name], 1.0
        case "Matern" if term.nu > _MAX_GSTOOLS_NU:
            return Gaussian, 2.0
        case "Matern":
            return functools.partial(Matern, nu=term.nu), math.sqrt(2)
        case "Stable":
            return functools.partial(PoweredExponential, alpha=term.alpha), 1.0
        case "Rational":
            return functools.partial(Cauchy, alpha=2, beta=2 * term.alpha), math.sqrt(term.alpha)
        case "HyperSpherical" if term.dim == 3:
            return Spherical, 1.0
        case "SuperSpherical" if nu == 1:
            return Spherical, 1.0
        case "JBessel" if nu == 0.5:
            return HoleEffect, 1.0
        case "TPLSimple" if nu == 2:
            return functools.partial(Wendland, smoothness=0), 1.0
    raise ValueError(
        f"model has {name}{'' if nu is None else f' with nu={nu:g}'}, which has no counterpart in gpufields: "
        "use gf.Custom(lambda h: model.cov_spatial(h.reshape(-1, model.dim).T).reshape(h.shape[:-1])), "
        "plus a Nugget if it has one"
    )
