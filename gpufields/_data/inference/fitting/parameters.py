"""The free parameters of a model as one vector, with their names and bounds.

The model is `Σ matrices[k] * structures[k]`, and a *term* is a built-in model within a structure.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from ...._models.base import (
    Model,
    Product,
    Sum,
    all_parts,
    has_several_lengths,
    terms_of,
    variables_of,
    weight_keyword,
    weight_of,
)
from ...._models.coregional import Coregional
from ...._support.arguments import checks
from .data import FitData
from .terms import (
    BuiltIn,
    Role,
    axes_of,
    built_in_terms,
    lengths_of,
    longest_first,
    orientation_keywords,
    rebuilt,
    structures_of,
)

#: The bounds of each shape parameter.
_SHAPES = {"nu": (0.05, 20.0), "alpha": (0.05, 2.0), "beta": (0.02, 50.0), "hurst": (0.01, 0.99)}
#: Names in `free` that mean the same as another name.
_SYNONYMS = {"scale": "variance", "matrix": "variance", "rotation": "angle"}
#: The lower bound of a length, as a fraction of the data's spacing.
_MIN_LENGTH_IN_SPACINGS = 0.01
#: The upper bound of a length, in diameters of the data.
_MAX_LENGTH_IN_DIAMETERS = 10
#: The upper bound on a periodic grid, where the periodic images of a longer length would be slow to sum.
_MAX_PERIODIC_LENGTH_IN_DIAMETERS = 1


class Parameter(NamedTuple):
    """One free parameter, with its given value and its bounds."""

    #: The name in the result, such as "Nugget.variance" or "Exponential[1].length[0]".
    name: str
    #: "variance", "length", "angle", one of `_SHAPES`, "matrix" or "error_variance".
    kind: str
    #: The index of the term in `Parameters.terms`. A matrix belongs to the first term of its structure.
    term: int
    value: float
    low: float = -math.inf
    high: float = math.inf
    #: The principal axis of a length, the two principal axes that an angle rotates, or the row and column of
    #: a matrix entry. A variance is the entry `(0, 0)`.
    axes: tuple[int, ...] = (0, 0)
    #: Whether the parameter is in the units of the data's variance.
    is_absolute: bool = False


class Parameters:
    """A model's `free` parameters and their `values`, which make one point of the search."""

    def __init__(self, model: Model, free: frozenset[str], data: FitData) -> None:
        self.free, self.data, self.variables = free, data, variables_of(model) or ()
        self._matrices, self._structures = zip(*structures_of(model))
        self._has_product = any(isinstance(part, Product) for part in all_parts(model))
        found = [list(built_in_terms(x, "fixed" if self.variables else "absolute")) for x in self._structures]
        #: The built-in terms with their given parameters, and the role of each one's variance.
        self.terms, roles = zip(*itertools.chain(*found))
        #: The index of each term's structure.
        self.structure_of = np.repeat(range(len(found)), list(map(len, found)))
        of_terms = (each for index, role in enumerate(roles) for each in self._of_term(index, role))
        self.members = [each for each in of_terms if each.kind in free] + list(self._of_whole_model())
        self.kinds = np.array([each.kind for each in self.members], str)
        self.is_absolute = np.array([each.is_absolute for each in self.members], bool)
        self.low, self.high = np.reshape([(each.low, each.high) for each in self.members], (-1, 2)).T
        self.values = np.clip([each.value for each in self.members], self.low, self.high)

        #: The index in `values` of each entry of each structure's matrix, or -1 if the entry is fixed. The
        #: variance of a structure that is a single term counts as its 1 × 1 matrix.
        self.entries = np.full(np.shape(self._matrices), -1)
        for index, each in enumerate(self.members):
            k = self.structure_of[each.term]
            if each.kind == "matrix" or (each.kind == "variance" and len(found[k]) == 1):
                self.entries[k][each.axes] = self.entries[k][each.axes[::-1]] = index
        #: The `entries` of the matrices that must stay positive semidefinite: all of them, or none.
        self.semidefinite = self.entries if "matrix" in self.kinds else self.entries[:0]

    def at(self, values: np.ndarray) -> Self:
        """A copy with other values."""
        point = copy.copy(self)
        point.values = values
        return point

    @property
    def matrices(self) -> np.ndarray:
        """The matrices that `entries` describes."""
        return np.where(self.entries < 0, self._matrices, np.append(self.values, 0)[self.entries])

    @property
    def error_variance(self) -> float:
        """The fitted error variance, which is added to any known one."""
        return float(self.values[self.kinds == "error_variance"].sum())

    def structure(self, k: int, values: np.ndarray) -> Model:
        """Structure `k` at the given `values`."""
        own = np.flatnonzero(self.structure_of == k)
        return rebuilt(self._structures[k], (self._term(index, values) for index in own.tolist()))

    @property
    def model(self) -> Model:
        structures = [self.structure(k, self.values) for k in range(len(self._structures))]
        return self._assembled(structures, self.matrices)

    def unrotated(self) -> Self:
        """A copy in which each term that is free to rotate in every plane lies along the coordinate axes."""
        point, terms = self.at(np.where(self.kinds == "angle", 0, self.values)), list(self.terms)
        for index, term in enumerate(terms if "angle" in self.free else ()):
            if has_several_lengths(term) and not (self._has_product and math.inf in term.length):
                terms[index] = dataclasses.replace(term, angle=0, rotation=None)
        point.terms = tuple(terms)
        return point

    def canonical(self) -> Self:
        """The same point, with each term's longest axis first and interchangeable terms in the user's order.

        Its angles are measured from the fitted principal axes.
        """
        terms = [self._term(index, self.values) for index in range(len(self.terms))]
        remaining = map(longest_first, terms) if {"length", "angle"} <= self.free else iter(terms)
        found, order = [rebuilt(x, remaining) for x in self._structures], np.arange(len(self._structures))
        keys = [self._fixed_part(each) for each in self._structures]
        for key in set(keys) if {"length", "variance"} <= self.free else ():
            alike = np.flatnonzero([each == key for each in keys])
            given, fitted = ([lengths_of(x[k]).sum() for k in alike] for x in (self._structures, found))
            order[alike[np.argsort(given, kind="stable")]] = alike[np.argsort(fitted, kind="stable")]
        model = self._assembled([found[k] for k in order], self.matrices[order])
        point = type(self)(model, self.free, self.data)
        return point.at(np.where(point.kinds == "error_variance", self.values, point.values))

    def spacing_and_extent(self, term: BuiltIn) -> tuple[float, np.ndarray]:
        """`FitData.spacing_and_extent`, along the axes that `term` depends on if the model has a product."""
        (own,) = terms_of(term, ndim := len(self.data.extent))
        axes = (own.varies_along(axis) or not self._has_product for axis in range(ndim))
        return self.data.spacing_and_extent(tuple(axes))

    def _assembled(self, structures: list[Model], matrices: np.ndarray) -> Model:
        if self.variables:
            names = [name for name in self.variables if isinstance(name, str)]
            return Coregional(list(zip(matrices, structures)), names=names or None)
        return Sum(terms=tuple(structures)) if len(structures) > 1 else structures[0]

    def _term(self, index: int, values: np.ndarray) -> BuiltIn:
        """Term `index` at the `values`. Its angles rotate it by the exponential of a skew matrix."""
        term, lengths = self.terms[index], lengths_of(self.terms[index])
        keywords: dict[str, Any] = {}
        skew = np.zeros((len(lengths),) * 2)
        for each, value in zip(self.members, values.tolist()):
            if each.term != index or each.kind in ("matrix", "error_variance"):
                continue
            if each.kind == "angle":
                skew[each.axes] = term.angle - value
            elif each.kind == "length":
                lengths[each.axes] = value
                keywords["length"] = lengths if isinstance(term.length, tuple) else value
            else:
                keywords[weight_keyword(term) if each.kind == "variance" else each.kind] = value
        if skew.any():
            keywords |= orientation_keywords(axes_of(term) @ scipy.linalg.expm(skew - skew.T))
        return dataclasses.replace(term, **keywords)

    def _fixed_part(self, structure: Model) -> tuple[object, ...]:
        """A key that is equal for structures of the same class with the same fixed parameters."""
        fixed = [
            value for name, value in vars(structure).items() if _SYNONYMS.get(name, name) not in self.free
        ]
        return type(structure), tuple(np.isinf(lengths_of(structure))), *fixed

    def _of_term(self, index: int, role: Role) -> Iterator[Parameter]:
        """Yield the parameters of term `index` with their bounds. The caller selects the free ones."""
        term, prefix = self.terms[index], self._prefix(index)
        lengths, weight, (spacing, extent) = lengths_of(term), weight_of(term), self.spacing_and_extent(term)
        # If the axes have different units, the spacing along one may be far below the typical distance.
        low = _MIN_LENGTH_IN_SPACINGS * min(spacing, extent[extent > 0].min() / math.sqrt(len(self.data)))
        is_periodic = any(self.data.domain.locator.periods)
        diameters = _MAX_PERIODIC_LENGTH_IN_DIAMETERS if is_periodic else _MAX_LENGTH_IN_DIAMETERS
        high, finite = diameters * math.hypot(*extent), np.flatnonzero(np.isfinite(lengths)).tolist()
        # A power law's first length is redundant with its scale, so the search moves only the ratios to it.
        if is_power_law := weight_keyword(term) == "scale":
            low, high = lengths[finite[0]] * low / high, lengths[finite[0]] * high / low
        for axis in finite[is_power_law:]:
            name = prefix + (f"length[{axis}]" if len(lengths) > 1 else "length")
            yield Parameter(name, "length", index, lengths[axis], low, high, (axis,))
        if role != "fixed":
            name = prefix + weight_keyword(term)
            yield Parameter(name, "variance", index, weight, low=0, is_absolute=role == "absolute")
        elif "variance" in self.free and not weight:
            raise ValueError(f"{term} keeps its variance, as a matrix or a factor multiplies it: make that 1")
        # In a product, infinite lengths mark ignored axes, which do not rotate. In more than two dimensions
        # `term.angle` is 0, so the angles are relative to the term's `rotation`.
        for plane in itertools.combinations(finite if self._has_product else range(len(lengths)), 2):
            name = prefix + (f"rotation{list(plane)}" if len(lengths) > 2 else "angle")
            yield Parameter(name, "angle", index, term.angle, axes=plane)
        for keyword, bounds in _SHAPES.items():
            if hasattr(term, keyword):
                yield Parameter(prefix + keyword, keyword, index, getattr(term, keyword), *bounds)

    def _of_whole_model(self) -> Iterator[Parameter]:
        """Yield the entries of the matrices and the error variance, if they are free."""
        for k, matrix in enumerate(self._matrices if self.variables and "variance" in self.free else ()):
            first = self.structure_of.tolist().index(k)
            for i, j in itertools.combinations_with_replacement(range(len(matrix)), 2):
                name = f"{self._prefix(first)}matrix[{i}, {j}]"
                yield Parameter(name, "matrix", first, matrix[i][j], axes=(i, j), is_absolute=True)
        if start := self.data.starting_error_variance:
            yield Parameter("error_variance", "error_variance", 0, start, low=0, is_absolute=True)

    def _prefix(self, index: int) -> str:
        """The prefix that identifies term `index` in a name. It is empty if the model has only one term."""
        if len(self.terms) == 1:
            return ""
        kind = type(self.terms[index])
        alike = [i for i, other in enumerate(self.terms) if type(other) is kind]
        return f"{kind.__name__}{[alike.index(index)] if len(alike) > 1 else ''}."


def checked_free(free: object, model: Model) -> frozenset[str]:
    """Check the argument `free`, and return its names with synonyms resolved."""
    if free is None:
        return frozenset({"length", "variance", "angle"})
    names: Any = [free] if isinstance(free, str) else list(free) if isinstance(free, set) else free
    if not checks.is_sequence(names):
        raise TypeError(f"free must be a sequence of keywords, such as ('length', 'variance'); got {free!r}")
    if any(name in ("angle", "rotation") for name in names) and not has_several_lengths(model):
        raise ValueError(
            "free includes the angle or rotation, but no term has several lengths: give one length per axis, "
            "such as length=(1, 1)"
        )
    keywords = {name for part in all_parts(model) for name in vars(part)} & {
        "length",
        "angle",
        *_SHAPES,
        *_SYNONYMS,
    }
    offered = sorted(keywords | {"variance", "matrix", "error_variance"})
    chosen = (checks.choice(name, "each name in free", offered) for name in names)
    return frozenset(_SYNONYMS.get(name, name) for name in chosen)
