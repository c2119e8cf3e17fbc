"""What every model shares, and sums of models. Only this module calls the underscore methods of a model."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, Real
from .._arrays import Array, as_real_array, device_scope, is_traced, namespace
from .terms import Lags, Term, Terms


class Model:
    """A covariance model: immutable, and equal to another with the same parameters.

    `a + b` is the nested model, the sum of independent fields. `2.0 * a` scales the variance. For a
    covariance of your own, use `Custom` rather than a subclass.

    Examples
    --------
    >>> import gpufields as gf
    >>> 2 * (gf.Spherical(length=900) + gf.Nugget(variance=0.05))
    Spherical(length=900.0, variance=2.0) + Nugget(variance=0.1)
    """

    #: The most dimensions in which the covariance is valid.
    _max_ndim: ClassVar[float] = math.inf
    #: The parameters that JAX may trace.
    _traceable: ClassVar[tuple[str, ...]] = ()
    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    def covariance(self, h: ArrayLike) -> Array:
        """The covariance at lags `h`.

        Parameters
        ----------
        h : array of shape (..., d)
            Differences of coordinates.

        Returns
        -------
        array of shape (...)
            On the device of `h`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Exponential(length=5, variance=2).covariance([[0, 0], [3, 4]]).round(4)
        array([2.    , 0.7358])
        """
        return self._evaluate(h, _stationary_covariance)

    def variogram(self, h: ArrayLike) -> Array:
        """The semivariogram at lags `h`: half the variance of the field's differences.

        Parameters
        ----------
        h : array of shape (..., d)
            Differences of coordinates.

        Returns
        -------
        array of shape (...)
            On the device of `h`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Spherical(length=10).variogram([[0], [5], [20]])
        array([0.    , 0.6875, 1.    ])
        """
        return self._evaluate(h, Terms.variogram)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return Sum(terms=(self, other))

    def __radd__(self, other: int) -> "Model":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum(models)

    def __mul__(self, factor: Real) -> "Model":
        if isinstance(factor, Model):
            return NotImplemented
        factor = checks.real_or_traced(factor, "the factor of a model", at_least=0)
        return _joined(self, [summand._scaled(factor) for summand in _summands(self)])

    __rmul__ = __mul__

    def __repr__(self: Any) -> str:
        shown = [
            f.name for f in dataclasses.fields(self) if not _is_default(getattr(self, f.name), f.default)
        ]
        shown.sort(key=lambda name: name in ("length", "variance", "angle", "rotation"))  # its own come first
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    # What a subclass defines

    def _term(self, ndim: int) -> Term:
        """The model's arithmetic in that many dimensions."""
        raise NotImplementedError

    def _check_ndim(self, ndim: int) -> None:
        if ndim > self._max_ndim:
            raise ValueError(
                f"{type(self).__name__} is a valid model in at most {self._max_ndim} dimension(s), "
                f"not {ndim}: choose another model, such as Matern"
            )

    def _scaled(self: Any, factor: Any) -> "Model":
        return dataclasses.replace(self, variance=factor * self.variance)

    # What a subclass uses

    def _set(self, **values: Any) -> None:
        """Store checked parameters in a frozen instance."""
        vars(self).update(values)

    def _evaluate(self, h: Any, function: Callable[[Terms, Lags], Array]) -> Array:
        h = as_real_array(h, "h")
        if h.ndim == 0 or h.shape[-1] == 0:
            raise ValueError(f"h must have shape (..., d), got {h.shape}; for distances use r[..., None]")
        *leading, ndim = h.shape
        terms = terms_of(self, ndim)
        if traced := traced_parameters(self):
            h = namespace(traced[0]).asarray(h)
        xp = namespace(h)
        with np.errstate(over="ignore", under="ignore"), device_scope(h):
            rows = xp.reshape(h, (math.prod(leading), ndim))
            return xp.reshape(function(terms, [rows[:, k] for k in range(ndim)]), tuple(leading))


#: A type checker takes `sum(models)` to be a model or 0.
ModelLike: TypeAlias = Model | Literal[0]


@dataclass(frozen=True, kw_only=True, repr=False)
class Sum(Model):
    """The nested model `a + b + ...`: the sum of independent fields."""

    terms: tuple[Model, ...]

    def __post_init__(self) -> None:
        self._set(terms=tuple(summand for model in self.terms for summand in _summands(model)))

    @property
    def variance(self) -> Any:
        """The sill of a stationary sum."""
        return sum(term.variance for term in self.terms)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def checked_model(model: Any) -> Model:
    return checks.instance(model, "model", Model, "gf.Matern(nu=1.5, length=10)")


def terms_of(model: Model, ndim: int) -> Terms:
    """The model as the planner sees it. Raises if it does not suit that many dimensions."""
    for summand in _summands(model):
        summand._check_ndim(ndim)
    return Terms(tuple(summand._term(ndim) for summand in _summands(model)))


def traceable_parameters(model: Model) -> list[tuple[str, Any]]:
    """The name and value of each number that JAX may trace; one length an axis counts as several."""
    found = []
    for summand in _summands(model):
        for name in summand._traceable:
            value = getattr(summand, name)
            found += [(name, number) for number in (value if isinstance(value, tuple) else (value,))]
    return found


def traced_parameters(model: Model) -> list[Array]:
    return [value for _, value in traceable_parameters(model) if is_traced(value)]


def with_traced_parameters(model: Model, values: Iterable[Array]) -> Model:
    """The model with `values` in the places of `traced_parameters(model)`."""
    remaining = iter(values)

    def replaced(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(replaced, value))
        return next(remaining) if is_traced(value) else value

    def rebuilt(summand: Any) -> Model:
        changes = {name: replaced(getattr(summand, name)) for name in summand._traceable}
        return dataclasses.replace(summand, **changes)

    return _joined(model, [rebuilt(summand) for summand in _summands(model)])


def _summands(model: Model) -> tuple[Model, ...]:
    return model.terms if isinstance(model, Sum) else (model,)


def _joined(original: Model, summands: list[Model]) -> Model:
    return Sum(terms=tuple(summands)) if isinstance(original, Sum) else summands[0]


def _stationary_covariance(terms: Terms, lags: Lags) -> Array:
    if not terms.stationary:
        raise ValueError("FractionalBrownian has no stationary covariance: use variogram(h)")
    return terms.covariance(lags)


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default
