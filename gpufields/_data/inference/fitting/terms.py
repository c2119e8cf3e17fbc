"""The terms of the model that is fitted, and which of their keywords are free."""

import dataclasses
import math
from typing import Any, TypeAlias

import numpy as np

from ...._models.base import Model, has_several_lengths, summands, terms_of, traced_parameters, weight_keyword
from ...._models.catalogue import BUILT_IN
from ...._models.terms import RadialTerm
from ...._support.arguments import checks

#: One of `BUILT_IN`, whose fields are its keywords.
BuiltIn: TypeAlias = Any
Summands: TypeAlias = tuple[BuiltIn, ...]
#: The range of each keyword that shapes a correlation.
SHAPES = {"nu": (0.05, 20.0), "alpha": (0.05, 2.0), "beta": (0.02, 50.0), "hurst": (0.01, 0.99)}
#: Keywords that a fit treats as another.
_SYNONYMS = {"scale": "variance", "rotation": "angle"}
_DEFAULT = frozenset({"length", "variance", "angle"})


def checked_summands(model: Model, ndim: int) -> Summands:
    for term in summands(model):
        if type(term) not in BUILT_IN:
            raise ValueError(
                f"fit takes a sum of built-in models of one variable, but model has a {type(term).__name__}: "
                "maximise gf.log_likelihood yourself"
            )
    if traced_parameters(model):
        raise TypeError("model has traced parameters: give fit plain numbers, or use gf.log_likelihood")
    for own in terms_of(model, ndim):
        if isinstance(own, RadialTerm) and own.is_constant:
            raise ValueError(
                f"one data set cannot tell the constant term {own.model} from the mean: fit the model "
                "without it, and add it afterwards"
            )
    return summands(model)


def checked_free(free: object, terms: Summands) -> frozenset[str]:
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
    offered |= {"variance"}
    chosen = (checks.choice(name, "each name in free", sorted(offered)) for name in names)
    return frozenset(_SYNONYMS.get(name, name) for name in chosen)


def with_weight(term: BuiltIn, weight: float) -> BuiltIn:
    return dataclasses.replace(term, **{weight_keyword(term): weight})


def lengths_of(term: BuiltIn) -> np.ndarray:
    return np.array(getattr(term, "length", ()), float, ndmin=1)


def with_lengths(term: BuiltIn, lengths: np.ndarray | float) -> BuiltIn:
    """The term with those lengths in place of its finite ones."""
    new = np.where(np.isinf(lengths_of(term)), math.inf, lengths).tolist()
    return dataclasses.replace(term, length=tuple(new) if isinstance(term.length, tuple) else new[0])


def axes_of(term: BuiltIn) -> np.ndarray:
    """The principal axes of a term with several lengths, as columns."""
    own: Any = terms_of(term, len(term.length)).members[0]
    return np.array(own.axes or np.eye(len(term.length)))


def with_axes(term: BuiltIn, axes: np.ndarray) -> BuiltIn:
    if len(axes) > 2:
        return dataclasses.replace(term, rotation=axes)
    angle = (math.atan2(axes[1, 0], axes[0, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return dataclasses.replace(term, angle=angle, rotation=None)


def in_usual_form(found: Summands, given: Summands, free: frozenset[str]) -> Summands:
    """The same model, with each term's longest axis first, and like terms in the order of their hints."""
    terms = [_longest_first(term) if {"length", "angle"} <= free else term for term in found]
    if {"length", "variance"} <= free:
        kinds = [_fixed_part(term, free) for term in given]
        for kind in set(kinds):
            alike = [i for i, each in enumerate(kinds) if each == kind]
            by_length = sorted((terms[i] for i in alike), key=lambda term: lengths_of(term).sum())
            for i, term in zip(sorted(alike, key=lambda i: lengths_of(given[i]).sum()), by_length):
                terms[i] = term
    return tuple(terms)


def _longest_first(term: BuiltIn) -> BuiltIn:
    lengths = lengths_of(term)
    if len(lengths) < 2 or np.isinf(lengths).any():
        return term
    order = np.argsort(-lengths, kind="stable")
    axes = axes_of(term)[:, order]
    axes[:, -1] *= np.sign(np.linalg.det(axes))
    return with_axes(with_lengths(term, lengths[order]), axes)


def _fixed_part(term: BuiltIn, free: frozenset[str]) -> tuple[object, ...]:
    """A key that is equal for terms which can exchange their fitted parameters."""
    fixed = [value for name, value in vars(term).items() if _SYNONYMS.get(name, name) not in free]
    return type(term), tuple(np.isinf(lengths_of(term))), *fixed
