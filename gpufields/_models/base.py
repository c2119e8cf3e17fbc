"""`Model`, the base class of covariance models, with sums, products and functions that inspect a model.

A model holds the user's parameters. `terms_of` expands it into *terms*: the independent summands of its
covariance, which do the arithmetic. A parameter is *traced* if JAX or PyTorch's autograd is tracking it.
Other modules reach a model's private methods only through the functions at the end of this file.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Real
from .._support.arrays import Array, LibraryArray, as_real_array, device_scope, is_traced, namespace
from .terms import Lags, ProductTerm, Scalar, Term, Terms

#: The names of a multivariate model's variables. They are 0, 1, ... unless the user named them.
Variables: TypeAlias = tuple[str | int, ...]


class Model:
    """The base class of covariance models. Models are immutable, and equal if their parameters are equal.

    `a + b` is the nested model, whose field is the sum of independent fields. `2.0 * a` scales the variance,
    and `a * b` is the product of two stationary covariances. For a covariance of your own, use `Custom`
    rather than a subclass.

    Examples
    --------
    >>> import gpufields as gf
    >>> 2 * (gf.Spherical(length=900) + gf.Nugget(variance=0.05))
    Spherical(length=900.0, variance=2.0) + Nugget(variance=0.1)
    """

    #: The highest dimension in which the covariance is positive definite.
    _max_ndim: ClassVar[float] = math.inf
    #: The names of the dataclass fields that hold other models, or parameters that may be traced.
    _traceable: ClassVar[tuple[str, ...]] = ()
    #: The name of the dataclass field that multiplies the covariance.
    _weight_keyword: ClassVar[str] = "variance"
    #: The reason why the model cannot be part of a product, as a phrase that follows "it". Empty if it can
    #: be.
    _why_no_factor: ClassVar[str] = ""
    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    def covariance(self, h: ArrayLike) -> LibraryArray:
        """The covariance `C(h) = Cov(Z(x + h), Z(x))` of the field `Z` at lags `h`.

        Parameters
        ----------
        h : array of shape (..., d)
            Lags: differences of coordinates in `d` dimensions.

        Returns
        -------
        array of shape (...)
            The covariances, on the device of `h`. With `p` variables, the shape is `(..., p, p)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Exponential(length=5, variance=2).covariance([[0, 0], [3, 4]]).round(4)
        array([2.    , 0.7358])
        """
        return self._evaluate(h, _stationary_covariance)

    def variogram(self, h: ArrayLike) -> LibraryArray:
        """The semivariogram `Var(Z(x + h) - Z(x)) / 2` of the field `Z` at lags `h`.

        Parameters
        ----------
        h : array of shape (..., d)
            Lags: differences of coordinates in `d` dimensions.

        Returns
        -------
        array of shape (...)
            The semivariances, on the device of `h`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Spherical(length=10).variogram([[0], [5], [20]])
        array([0.    , 0.6875, 1.    ])
        """
        return self._evaluate(h, Terms.variogram)

    def __add__(self, other: Model) -> Model:
        if not isinstance(other, Model):
            return NotImplemented
        return Sum(terms=(self, other))

    def __radd__(self, other: int) -> Model:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum(models)

    def __mul__(self, factor: Real | Model) -> Model:
        if isinstance(factor, Model):
            return Product(factors=(self, factor))
        return self._scaled(checks.real_or_traced(factor, "the factor of a model", at_least=0))

    __rmul__ = __mul__

    def __repr__(self: Any) -> str:
        shown = [
            f.name for f in dataclasses.fields(self) if not _is_default(getattr(self, f.name), f.default)
        ]
        shown.sort(key=lambda name: name in ("length", "variance", "angle", "rotation"))  # these go last
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    # What a subclass defines

    def _term(self, ndim: int) -> Term:
        """The model's only term in `ndim` dimensions. A model with several overrides `_terms` instead."""
        raise NotImplementedError

    def _terms(self, ndim: int) -> tuple[Term, ...]:
        self._check_ndim(ndim)
        return (self._term(ndim),)

    def _variables(self) -> Variables | None:
        """The names of the variables: `()` if univariate, and `None` if unknown until it is evaluated."""
        return ()

    def _check_ndim(self, ndim: int) -> None:
        if ndim > self._max_ndim:
            raise ValueError(
                f"{type(self).__name__} is a valid model in at most {self._max_ndim} dimension(s), "
                f"not {ndim}: choose another model, such as Matern"
            )

    def _scaled(self: Any, factor: Scalar) -> Model:
        """A copy whose covariance is multiplied by `factor`."""
        return dataclasses.replace(self, **{self._weight_keyword: factor * weight_of(self)})

    # What a subclass uses

    def _set(self, **values: Any) -> None:
        """Store checked parameters in a frozen instance."""
        vars(self).update(values)

    def _evaluate(self, h: object, function: Callable[[Terms, Lags], Array]) -> Array:
        """Check the user's lags `h`, and return `function(terms, lags)` reshaped to their leading axes."""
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
            values = function(terms, [rows[:, k] for k in range(ndim)])
            return xp.reshape(values, (*leading, *values.shape[1:]))


#: The type of `sum(models)`, which a type checker takes to be a model or 0.
ModelLike: TypeAlias = Model | Literal[0]


@dataclass(frozen=True, kw_only=True, repr=False)
class Sum(Model):
    """The nested model `a + b + ...`: the sum of independent fields."""

    terms: tuple[Model, ...]

    _traceable = ("terms",)

    def __post_init__(self) -> None:
        self._set(terms=tuple(summand for model in self.terms for summand in summands(model)))
        self._variables()

    @property
    def variance(self) -> Scalar:
        """The sum of the variances, or `None` if that of a `Spectral` term depends on the grid."""
        variances = [term.variance for term in self.terms]  # type: ignore[attr-defined]
        return None if any(variance is None for variance in variances) else sum(variances)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _terms(self, ndim: int) -> tuple[Term, ...]:
        return tuple(term for summand in self.terms for term in summand._terms(ndim))

    def _scaled(self, factor: Scalar) -> Model:
        return Sum(terms=tuple(summand._scaled(factor) for summand in self.terms))

    def _variables(self) -> Variables | None:
        known = {names for summand in self.terms if (names := summand._variables()) is not None}
        named = {names for names in known if names != tuple(range(len(names)))}
        if len(set(map(len, known))) > 1 or len(named) > 1:
            raise ValueError(
                "the terms of a sum must have the same variables. To add a model of one variable to several, "
                "give it a matrix: + gf.Coregional([(matrix, model)])"
            )
        return next(iter(named or known), None)


@dataclass(frozen=True, kw_only=True, repr=False)
class Product(Model):
    """The model `a * b * ...`, whose covariance is the product of theirs."""

    factors: tuple[Model, ...]

    _traceable = ("factors",)

    def __post_init__(self) -> None:
        flat = (model.factors if isinstance(model, Product) else (model,) for model in self.factors)
        self._set(factors=tuple(itertools.chain(*flat)))
        for model in all_parts(self):
            if model._why_no_factor:
                raise ValueError(
                    f"{type(model).__name__} cannot be part of a product: it {model._why_no_factor}"
                )

    @property
    def variance(self) -> Scalar:
        return math.prod(factor.variance for factor in self.factors)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return " * ".join(f"({model})" if isinstance(model, Sum) else repr(model) for model in self.factors)

    def _terms(self, ndim: int) -> tuple[Term, ...]:
        """Expand the product of sums, with one term for each choice of a term from every factor."""
        terms = []
        for chosen in itertools.product(*(factor._terms(ndim) for factor in self.factors)):
            members = tuple(m for term in chosen for m in getattr(term, "members", [term]))
            terms.append(
                ProductTerm(Product(factors=tuple(checked_model(m.model) for m in members)), members)
            )
        return tuple(terms)

    def _scaled(self, factor: Scalar) -> Model:
        return Product(factors=(self.factors[0]._scaled(factor), *self.factors[1:]))


def checked_model(model: object) -> Model:
    return checks.instance(model, "model", Model, "gf.Matern(nu=1.5, length=10)")


def terms_of(model: Model, ndim: int) -> Terms:
    """The model's terms in `ndim` dimensions. Raise if the model is not valid in that many."""
    return Terms(model._terms(ndim))


def variables_of(model: Model) -> Variables | None:
    """The names of the model's variables: `()` if univariate, and `None` if unknown until it is evaluated."""
    return model._variables()


def weight_keyword(model: Model) -> str:
    """The name of the parameter that multiplies the model: "variance", or "scale" if it has no sill."""
    return model._weight_keyword


def weight_of(model: Model) -> Scalar:
    """The value of the parameter that `weight_keyword` names."""
    return getattr(model, model._weight_keyword)


def contents(value: object, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield `(field name, value)` for a model, each model nested in it, and each traceable parameter."""
    if isinstance(value, tuple):
        for each in value:
            yield from contents(each, name)
        return
    yield name, value
    for field in getattr(value, "_traceable", ()):
        yield from contents(getattr(value, field), field)


def all_parts(model: Model) -> list[Model]:
    """The model itself and every model nested in it."""
    return [value for _, value in contents(model) if isinstance(value, Model)]


def traced_parameters(model: Model) -> list[LibraryArray]:
    return [value for _, value in contents(model) if is_traced(value)]


def with_traced_parameters(model: Model, values: Iterable[Array]) -> Any:
    """A copy of the model with `values` in place of `traced_parameters(model)`, in the same order."""
    remaining = iter(values)

    def replaced(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(replaced, value))
        if names := getattr(value, "_traceable", ()):
            return dataclasses.replace(value, **{name: replaced(getattr(value, name)) for name in names})
        return next(remaining) if is_traced(value) else value

    return replaced(model)


def has_several_lengths(model: Model) -> bool:
    """Whether any part of the model has one length per axis, and so can be anisotropic."""
    return any(isinstance(x := getattr(part, "length", 1), tuple) and len(x) > 1 for part in all_parts(model))


def summands(model: Model) -> tuple[Model, ...]:
    return model.terms if isinstance(model, Sum) else (model,)


def _stationary_covariance(terms: Terms, lags: Lags) -> Array:
    if not terms.stationary:
        raise ValueError("FractionalBrownian has no stationary covariance: use variogram(h)")
    return terms.covariance(lags)


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default
