"""Taking a model apart for fitting, and putting it together with new parameters.

A *term* is a built-in model, such as `Matern`. The model is a sum of *structures*, each of which is a term or
a product of terms or of their sums. In a `Coregional` model each structure is multiplied by a matrix over the
variables, and may itself be a sum.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np

from ...._models.base import (
    Model,
    Product,
    Sum,
    all_parts,
    summands,
    terms_of,
    traced_parameters,
    weight_keyword,
)
from ...._models.catalogue import BUILT_IN
from ...._models.coregional import Coregional
from ...._models.terms import RadialTerm
from ...._models.varying import is_varying

#: An instance of a class in `BUILT_IN`. Its dataclass fields are its parameters.
BuiltIn: TypeAlias = Any
#: What a term's variance means. It is in the data's units, or relative to that of a "fixed" term.
Role: TypeAlias = Literal["absolute", "fixed", "relative"]


def check_can_be_fitted(model: Model, ndim: int) -> None:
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
    for _, structure in structures_of(model):
        for own in terms_of(structure, ndim):
            if isinstance(own, RadialTerm) and own.is_constant:
                raise ValueError(
                    f"one data set cannot tell the constant term {own.model} from the mean: fit the model "
                    "without it, and add it afterwards"
                )


def structures_of(model: Model) -> list[tuple[Any, Model]]:
    """The pairs `(matrix, structure)`. For one variable, each matrix is `[[1]]`."""
    return [pair for each in summands(model) for pair in getattr(each, "structures", [([[1.0]], each)])]


def built_in_terms(model: Model, role: Role) -> Iterator[tuple[BuiltIn, Role]]:
    """Yield the terms within sums and products, each with the role of its variance. The first gets `role`.

    Only the product of the factors' variances is identifiable. So if a matrix or an earlier factor multiplies
    a model, that model's first term keeps its given variance.
    """
    if isinstance(model, Sum):
        for k, term in enumerate(model.terms):
            yield from built_in_terms(term, "relative" if k and role == "fixed" else role)
    elif isinstance(model, Product):
        for k, factor in enumerate(model.factors):
            yield from built_in_terms(factor, "fixed" if k else role)
    else:
        yield model, role


def rebuilt(model: Model, terms: Iterator[BuiltIn]) -> BuiltIn:
    """Rebuild `model` with its built-in terms replaced, in order, by the next items of `terms`."""
    if isinstance(model, Sum):
        return Sum(terms=tuple(rebuilt(each, terms) for each in model.terms))
    if isinstance(model, Product):
        return Product(factors=tuple(rebuilt(each, terms) for each in model.factors))
    return next(terms)


def has_variance(model: Model) -> bool:
    """Whether the model has a finite variance. A power law has a scale instead."""
    return all(weight_keyword(part) == "variance" for part in all_parts(model))


def lengths_of(term: BuiltIn) -> np.ndarray:
    return np.array(getattr(term, "length", ()), float, ndmin=1)


def axes_of(term: BuiltIn) -> np.ndarray:
    """The principal axes of an anisotropic term, as the columns of a matrix."""
    own: Any = terms_of(term, len(term.length)).members[0]
    return np.array(own.axes or np.eye(len(term.length)))


def orientation_keywords(axes: np.ndarray) -> dict[str, Any]:
    """The keywords that give a term these principal axes. In 2-D they become an angle in `[-π/2, π/2)`."""
    if len(axes) > 2:
        return {"rotation": axes}
    angle = (math.atan2(axes[1, 0], axes[0, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return {"angle": angle, "rotation": None}


def longest_first(term: BuiltIn) -> BuiltIn:
    """An equivalent term whose finite lengths are in decreasing order, with its axes permuted to match."""
    lengths = lengths_of(term)
    if len(finite := np.flatnonzero(np.isfinite(lengths))) < 2:
        return term
    order = np.arange(len(lengths))
    order[finite] = finite[np.argsort(-lengths[finite], kind="stable")]
    axes = axes_of(term)[:, order]
    axes[:, finite[-1]] *= np.sign(np.linalg.det(axes))
    return dataclasses.replace(term, length=lengths[order], **orientation_keywords(axes + 0.0))
