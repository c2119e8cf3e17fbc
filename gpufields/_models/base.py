"""What every model shares, and sums of models."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .. import _checks
from .._arrays import Array, as_real_array, device_scope, is_traced, namespace

#: One array of coordinates an axis. They broadcast against each other.
Lags = Sequence[Array]


class Model:
    """A covariance model. `a + b` is the nested model and `2.0 * a` scales the variance."""

    _stationary: ClassVar[bool] = True
    _max_ndim: ClassVar[float] = math.inf
    _traceable: ClassVar[tuple[str, ...]] = ()
    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    def covariance(self, h: Array) -> Array:
        """The covariance at lags of shape `(..., d)`, as an array of shape `(...)`."""
        if not all(term._stationary for term in self._terms):
            raise ValueError("FractionalBrownian has no stationary covariance: use variogram(h)")
        return self._at(h, self._covariance)

    def variogram(self, h: Array) -> Array:
        """The semivariogram at lags of shape `(..., d)`, as an array of shape `(...)`."""
        return self._at(h, self._variogram)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return Sum(terms=(self, other))

    def __radd__(self, other: Any) -> "Model":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum(models)

    def __mul__(self, factor: float) -> "Model":
        if isinstance(factor, Model):
            return NotImplemented
        return self._scaled(_checks.real_or_traced(factor, "the factor of a model", at_least=0))

    __rmul__ = __mul__

    def _at(self, h: Array, function: Callable[[Lags], Array]) -> Array:
        xp, h = as_real_array(h, "h")
        if h.ndim == 0 or h.shape[-1] == 0:
            raise ValueError(f"h must have shape (..., d), got {h.shape}; for distances use r[..., None]")
        self._check_ndim(h.shape[-1])
        if traced := self._traced():
            xp = namespace(traced[0])
            h = xp.asarray(h)
        with np.errstate(over="ignore", under="ignore"), device_scope(h):
            flat = xp.reshape(h, (math.prod(h.shape[:-1]), h.shape[-1]))
            return xp.reshape(function([flat[:, k] for k in range(h.shape[-1])]), h.shape[:-1])

    @property
    def _terms(self) -> tuple["Model", ...]:
        return (self,)

    def _covariance(self, lags: Lags) -> Array:
        raise NotImplementedError

    def _variogram(self, lags: Lags) -> Array:
        return self._covariance([0 * lag[(slice(0, 1),) * lag.ndim] for lag in lags]) - self._covariance(lags)

    def _is_even(self, ndim: int) -> bool:
        """Whether the covariance is known to be even in each coordinate."""
        return True

    def _check_ndim(self, ndim: int) -> None:
        if ndim > self._max_ndim:
            raise ValueError(
                f"{type(self).__name__} is a valid model in at most {self._max_ndim} dimension(s), "
                f"not {ndim}: choose another model, such as Matern"
            )

    def _scaled(self, factor: Any) -> "Model":
        return self._replace(variance=factor * vars(self)["variance"])

    def _replace(self: Any, **changes: Any) -> Any:
        return dataclasses.replace(self, **changes)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _traced(self) -> list[Array]:
        """The parameters that a JAX transform is tracing."""
        values = [getattr(term, name) for term in self._terms for name in term._traceable]
        flat = [v for value in values for v in (value if isinstance(value, tuple) else (value,))]
        return [v for v in flat if is_traced(v)]

    def _map_traced(self, function: Callable[[Array], Array]) -> Self:
        """The model with `function` applied to each of `_traced()`, in order."""

        def mapped(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(mapped, value))
            return function(value) if is_traced(value) else value

        return self._replace(**{name: mapped(getattr(self, name)) for name in self._traceable})

    def __repr__(self: Any) -> str:
        shown = [f for f in dataclasses.fields(self) if not _is_default(getattr(self, f.name), f.default)]
        shown.sort(key=lambda f: f.name in ("length", "variance", "angle", "rotation"))
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in shown)})"


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


@dataclass(frozen=True, kw_only=True, repr=False)
class Sum(Model):
    """The nested model `a + b + ...`: the sum of independent fields."""

    terms: tuple[Model, ...]

    def __post_init__(self) -> None:
        self._set(terms=tuple(term for model in self.terms for term in model._terms))

    @property
    def variance(self) -> Any:
        """The sill of a stationary sum."""
        return sum(term.variance for term in self.terms)  # type: ignore[attr-defined]

    @property
    def _terms(self) -> tuple[Model, ...]:
        return self.terms

    def _covariance(self, lags: Lags) -> Array:
        return sum(term._covariance(lags) for term in self.terms)

    def _variogram(self, lags: Lags) -> Array:
        return sum(term._variogram(lags) for term in self.terms)

    def _is_even(self, ndim: int) -> bool:
        return all(term._is_even(ndim) for term in self.terms)

    def _check_ndim(self, ndim: int) -> None:
        for term in self.terms:
            term._check_ndim(ndim)

    def _scaled(self, factor: Any) -> Model:
        return Sum(terms=tuple(term._scaled(factor) for term in self.terms))

    def _map_traced(self, function: Callable[[Array], Array]) -> Self:
        return self._replace(terms=tuple(term._map_traced(function) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def checked_model(model: Any) -> Model:
    return _checks.instance(model, "model", Model, "gf.Matern(nu=1.5, length=10)")
