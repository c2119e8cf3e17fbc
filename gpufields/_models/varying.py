"""`Varying`, a non-stationary model whose parameters are maps: arrays with a value per grid point.

This file validates and stores the maps. `_multiscale/varying` draws the fields.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._support.arguments import checks
from .._support.arrays import fingerprint, library
from .._support.arrays.labelled import decoded
from .base import Model, all_parts, terms_of, traced_parameters, variables_of
from .terms import Lags, Scalar, Term, Terms


class Varying(Model):
    """A non-stationary model whose parameters, such as its length, angle or variance, vary over a `Grid`.

    Parameters
    ----------
    function : callable
        Takes one point's `parameters` as keywords, and returns the stationary model at that point. A model
        class, such as `Matern`, is such a function.
    **parameters : float, array or tuple
        A number, or a map that broadcasts to a field's shape. An xarray is aligned by its labels. A tuple
        holds a number or a map per axis, as in `length=(major_map, 10)`.

    Notes
    -----
    Each point filters one white noise with the square root of its own model's spectrum. With `S_x(k)` the
    spectrum of the model at `x` on the grid's infinite lattice, the covariance of `x` and `y` is the average
    over `k` of `sqrt(S_x(k) S_y(k)) exp(i k (x - y))`. So two points with equal parameters have that model's
    stationary covariance. `tol` is relative to the largest variance.

    Examples
    --------
    >>> import numpy as np, gpufields as gf
    >>> model = gf.Varying(gf.Matern, nu=1.5, length=np.linspace(2, 6, 200))
    >>> model
    Varying(Matern, nu=1.5, length=<map of shape (200,), from 2 to 6>)
    >>> gf.sample(model + gf.Nugget(variance=0.1), gf.Grid((50, 200)), seed=0, tol=1e-6).shape
    (50, 200)
    """

    function: Callable[..., Model]
    parameters: dict[str, Any]
    #: The number by which the model has been multiplied.
    factor: float
    #: The arrays among the parameters, under names such as "angle" or "length[0]".
    maps: dict[str, Any]

    _why_no_factor = "is not stationary. Multiply the models within its function instead"

    def __init__(self, function: Callable[..., Model], /, **parameters: Any) -> None:
        if not callable(function):
            raise TypeError(f"Varying takes a function of keywords, such as gf.Matern; got {function!r}")
        self._set(function=function, factor=1.0, maps={}, parameters=parameters)
        self._set(parameters=_with_each(self, self._checked))
        for extreme in np.min, np.max:  # raise now if the function refuses the maps' extreme values
            model_at(self, {name: extreme(np.asarray(x)).item() for name, x in self.maps.items()})

    def _checked(self, name: str, value: Any) -> Any:
        """Convert a parameter to a number or a read-only array, and record an array in `maps`.

        Integers stay integers, so that the function can use them to look up a zone's parameters.
        """
        labelled = decoded(value) if library(value) == "xarray" else None
        array = checks.host_array(value if labelled is None else labelled.values, name)
        if array.ndim and not (array.size and np.isfinite(array).all()):
            gaps = np.argwhere(~np.isfinite(array))
            found = f"{len(gaps)} NaN or infinite, the first at {gaps[0].tolist()}" if array.size else "none"
            raise ValueError(f"the map of {name} needs a finite value at every point, but has {found}")
        if "int" in str(getattr(value, "dtype", type(value))) and (array % 1 == 0).all():
            array = array.astype(int)
        if not array.ndim:
            return array.item()
        array.flags.writeable = False
        self.maps[name] = array if labelled is None else labelled.copy(data=array).drop_attrs(deep=False)
        return self.maps[name]

    @functools.cached_property
    def digest(self) -> Hashable:
        """A hashable summary of the factor and the parameters, in which each map is replaced by its hash."""

        def digest(name: str, x: Any) -> Any:
            labels = [(dim, x[dim].values.tobytes()) for dim in getattr(x, "dims", ())]
            return (x.shape, fingerprint(np.asarray(x)), *labels) if name in self.maps else x

        return self.factor, *sorted(_with_each(self, digest).items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Varying) and (self.function, self.digest) == (other.function, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)  # the function may be unhashable

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}: make another Varying")

    def __repr__(self) -> str:
        def brief(name: str, x: Any) -> str:
            low, high = np.min(np.asarray(x)), np.max(np.asarray(x))
            return f"<map of shape {x.shape}, from {low:.4g} to {high:.4g}>" if name in self.maps else str(x)

        shown = [f"{name}={text}".replace("'", "") for name, text in _with_each(self, brief).items()]
        text = f"Varying({', '.join([getattr(self.function, '__name__', '<function>'), *shown])})"
        return text if self.factor == 1 else f"{self.factor} * {text}"

    def _scaled(self, factor: Scalar) -> Model:
        return varying_from(self.function, self.parameters, self.factor * checks.real(factor, "the factor"))

    def _term(self, ndim: int) -> VaryingTerm:
        return VaryingTerm(self, ndim)


def model_at(varying: Varying, values: Mapping[str, float]) -> Model:
    """The stationary model for one value of each map. `values` has the same keys as `varying.maps`."""
    keywords = _with_each(varying, values.get)
    try:
        model = varying.function(**keywords)
    except (ValueError, ArithmeticError, LookupError) as error:
        shown = ", ".join(f"{name}={value}" for name, value in keywords.items())
        raise ValueError(f"Varying has no valid model at {shown}: {error}") from error
    is_plain = isinstance(model, Model) and variables_of(model) == () and not traced_parameters(model)
    if not is_plain or is_varying(model):
        raise TypeError(
            "the function of Varying must return a stationary model of one variable, with plain numbers "
            f"for parameters; got {model!r}"
        )
    return model if varying.factor == 1 else varying.factor * model


def _with_each(varying: Varying, function: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The parameters, with `function(name, value)` in place of each number and each map."""

    def visit(name: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(visit(f"{name}[{k}]", x) for k, x in enumerate(value))
        return function(name, value)

    return {name: visit(name, value) for name, value in varying.parameters.items()}


def is_varying(model: Model) -> bool:
    """Whether the model is, or contains, a `Varying`."""
    return any(isinstance(part, Varying) for part in all_parts(model))


def varying_from(function: Callable[..., Model], parameters: dict[str, Any], factor: float) -> Varying:
    """`factor * Varying(function, **parameters)`."""
    model = Varying(function, **parameters)
    vars(model).update(factor=factor)
    return model


@dataclass(frozen=True, eq=False)
class VaryingTerm(Term):
    """The term of a `Varying` model. It is not a function of the lag, so `covariance` raises."""

    model: Varying
    ndim: int

    @property
    def stand_in(self) -> Terms:
        """The stationary model at the medians of the maps, which serves to precondition kriging."""
        medians = {name: np.quantile(x, 0.5, method="higher").item() for name, x in self.model.maps.items()}
        return terms_of(model_at(self.model, medians), self.ndim)

    def covariance(self, lags: Lags) -> NoReturn:
        raise ValueError(
            "a Varying model has no covariance as a function of the lag, so only gf.Sampler on a Grid takes "
            "it: give a stationary model here, or use that sampler's covary() for covariances"
        )
