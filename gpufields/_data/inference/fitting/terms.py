"""Taking a model apart for fitting, and putting it together with new parameters.

A *term* is a built-in model, such as `Matern`. The model is a sum of *structures*, each of which is a term or
a product of terms or of their sums. In a `Coregional` model each structure is multiplied by a matrix over the
variables, and may itself be a sum.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from ...._models.base import (
    Model,
    Product,
    Sum,
    all_parts,
    has_several_lengths,
    summands,
    terms_of,
    traced_parameters,
    weight_keyword,
)
from ...._models.catalogue import BUILT_IN
from ...._models.coregional import Coregional
from ...._models.terms import RadialTerm
from ...._models.varying import is_varying
from ...._support.arguments import checks

#: An instance of a class in `BUILT_IN`. Its dataclass fields are its parameters.
BuiltIn: TypeAlias = Any
Summands: TypeAlias = tuple[BuiltIn, ...]
#: The bounds of each shape parameter.
SHAPES = {"nu": (0.05, 20.0), "alpha": (0.05, 2.0), "beta": (0.02, 50.0), "hurst": (0.01, 0.99)}
#: Names in `free` that mean the same as another name.
_SYNONYMS = {"scale": "variance", "matrix": "variance", "rotation": "angle"}
#: The parameters that are fitted by default.
_DEFAULT = frozenset({"length", "variance", "angle"})


def checked_structures(model: Model, ndim: int) -> tuple[tuple[Model, ...], tuple[np.ndarray, ...]]:
    """Check that the model can be fitted, and return its structures and matrices (`[[1]]` if univariate)."""
    if is_varying(model):
        raise ValueError("fit cannot estimate a Varying model: fit a stationary one to each region's data")
    for part in all_parts(model):
        if type(part) not in (*BUILT_IN, Sum, Product, Coregional):
            raise ValueError(
                f"fit takes built-in models, in sums, products and Coregional, but model has a "
                f"{type(part).__name__}: maximise gf.log_likelihood yourself"
            )
    if traced_parameters(model):
        raise TypeError("model has traced parameters: give fit plain numbers, or use gf.log_likelihood")
    pairs = [pair for each in summands(model) for pair in getattr(each, "structures", [([[1.0]], each)])]
    for _, structure in pairs:
        for own in terms_of(structure, ndim):
            if isinstance(own, RadialTerm) and own.is_constant:
                raise ValueError(
                    f"one data set cannot tell the constant term {own.model} from the mean: fit the model "
                    "without it, and add it afterwards"
                )
    return tuple(structure for _, structure in pairs), tuple(np.array(matrix) for matrix, _ in pairs)


def built_in_terms(model: Model, is_multiplied: bool = False) -> list[tuple[BuiltIn, bool]]:
    """List the terms within sums and products, each with whether its variance can be fitted.

    Only the product of the factors' variances is identifiable. So if a matrix or an earlier factor multiplies
    a model (`is_multiplied`), that model's first term keeps its given variance.
    """
    if isinstance(model, Sum):
        return [
            x for k, term in enumerate(model.terms) for x in built_in_terms(term, is_multiplied and not k)
        ]
    if isinstance(model, Product):
        return [
            x for k, each in enumerate(model.factors) for x in built_in_terms(each, is_multiplied or k > 0)
        ]
    return [(model, not is_multiplied)]


def rebuilt(model: Model, terms: Iterator[BuiltIn]) -> Model:
    """Rebuild `model` with its built-in terms replaced, in order, by the next items of `terms`."""
    if isinstance(model, Sum):
        return Sum(terms=tuple(rebuilt(each, terms) for each in model.terms))
    if isinstance(model, Product):
        return Product(factors=tuple(rebuilt(each, terms) for each in model.factors))
    term: Model = next(terms)
    return term


def checked_free(free: object, terms: Summands) -> frozenset[str]:
    """Check the argument `free`, and return its names with synonyms resolved."""
    if free is None:
        return _DEFAULT
    names: Any = [free] if isinstance(free, str) else list(free) if isinstance(free, set) else free
    if not checks.is_sequence(names):
        raise TypeError(f"free must be a sequence of keywords, such as ('length', 'variance'); got {free!r}")
    offered = {field.name for term in terms for field in dataclasses.fields(term)} - {"smoothness"}
    if any(name in ("angle", "rotation") for name in names) and not any(map(has_several_lengths, terms)):
        raise ValueError(
            "free includes the angle or rotation, but no term has several lengths: give one length per axis, "
            "such as length=(1, 1)"
        )
    offered |= {"variance", "matrix", "error_variance"}
    chosen = (checks.choice(name, "each name in free", sorted(offered)) for name in names)
    return frozenset(_SYNONYMS.get(name, name) for name in chosen)


def has_variance(model: Model) -> bool:
    """Whether the model has a finite variance. A power law has a scale instead."""
    return all(weight_keyword(part) == "variance" for part in all_parts(model))


def with_weight(term: BuiltIn, weight: float) -> BuiltIn:
    """A copy of the term with a new variance, or for a power law a new scale."""
    return dataclasses.replace(term, **{weight_keyword(term): weight})


def lengths_of(term: BuiltIn) -> np.ndarray:
    return np.array(getattr(term, "length", ()), float, ndmin=1)


def with_lengths(term: BuiltIn, lengths: np.ndarray | float) -> BuiltIn:
    """A copy of the term with new lengths. Infinite lengths stay infinite."""
    new = np.where(np.isinf(lengths_of(term)), math.inf, lengths).tolist()
    return dataclasses.replace(term, length=tuple(new) if isinstance(term.length, tuple) else new[0])


def axes_of(term: BuiltIn) -> np.ndarray:
    """The principal axes of an anisotropic term, as the columns of a matrix."""
    own: Any = terms_of(term, len(term.length)).members[0]
    return np.array(own.axes or np.eye(len(term.length)))


def with_axes(term: BuiltIn, axes: np.ndarray) -> BuiltIn:
    """A copy of the term with new principal axes. In 2-D they become an angle in `[-π/2, π/2)`."""
    if len(axes) > 2:
        return dataclasses.replace(term, rotation=axes)
    angle = (math.atan2(axes[1, 0], axes[0, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return dataclasses.replace(term, angle=angle, rotation=None)


def canonical_order(found: tuple[Model, ...], given: tuple[Model, ...], free: frozenset[str]) -> list[int]:
    """A permutation of `found` in which interchangeable terms rank by length as they do in `given`."""
    order = list(range(len(found)))
    kinds = [_fixed_part(each, free) if type(each) in BUILT_IN else i for i, each in enumerate(given)]
    for kind in set(kinds) if {"length", "variance"} <= free else ():
        alike = [i for i, each in enumerate(kinds) if each == kind]
        by_hint, by_length = (sorted(alike, key=lambda i: lengths_of(x[i]).sum()) for x in (given, found))
        for i, j in zip(by_hint, by_length):
            order[i] = j
    return order


def longest_first(term: BuiltIn) -> BuiltIn:
    """An equivalent term whose finite lengths are in decreasing order, with its axes permuted to match."""
    lengths = lengths_of(term)
    if len(finite := np.flatnonzero(np.isfinite(lengths))) < 2:
        return term
    order = np.arange(len(lengths))
    order[finite] = finite[np.argsort(-lengths[finite], kind="stable")]
    axes = axes_of(term)[:, order]
    axes[:, finite[-1]] *= np.sign(np.linalg.det(axes))
    return with_axes(with_lengths(term, lengths[order]), axes + 0.0)


def _fixed_part(term: BuiltIn, free: frozenset[str]) -> tuple[object, ...]:
    """A key that is equal for terms of the same class with the same fixed parameters."""
    fixed = [value for name, value in vars(term).items() if _SYNONYMS.get(name, name) not in free]
    return type(term), tuple(np.isinf(lengths_of(term))), *fixed
