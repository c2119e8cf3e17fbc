"""The free parameters of a model, and the coordinates in which the optimiser moves them.

A *step* is a change of one parameter, scaled so that 1 is a large change. For a rotation it is an angle in
radians. For a positive parameter it is the change in `log(value + floor)`, where only variances have a
*floor*, which lets them reach 0 and come back. Entry `(i, j)` of a `Coregional` matrix moves linearly, in
units of the geometric mean of the entries `(i, i)` and `(j, j)`, each plus its floor.

A *structure* is one summand of the model, with its matrix, and a *term* is a built-in model within it.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ...._models.base import (
    Model,
    Product,
    Sum,
    Variables,
    all_parts,
    has_several_lengths,
    terms_of,
    weight_keyword,
    weight_of,
)
from ...._models.coregional import Coregional
from .data import Distances, FitData
from .terms import (
    SHAPES,
    BuiltIn,
    axes_of,
    built_in_terms,
    lengths_of,
    rebuilt,
    with_axes,
    with_lengths,
    with_weight,
)

#: The lower bound of a length, as a fraction of the data's spacing.
_MIN_LENGTH_IN_SPACINGS = 0.01
#: The upper bound of a length, in diameters of the data.
_MAX_LENGTH_IN_DIAMETERS = 10
#: The upper bound on a periodic grid, where the periodic images of a longer length would be slow to sum.
_MAX_PERIODIC_LENGTH_IN_DIAMETERS = 1
#: A variance's floor is the value that would add this fraction to the variogram between neighbouring data.
_FLOOR_SHARE = 1e-3
#: Eigenvalues of `relative_matrices` below this are set to 0.
_MIN_EIGENVALUE = 1e-7


class Parameter(NamedTuple):
    """One free parameter, with its current value and its bounds."""

    #: The index of the term in `Parameters.terms`, or for a matrix entry the index of the structure.
    term: int
    #: "variance", "length", "angle", one of `SHAPES`, "matrix" or "error_variance".
    kind: str
    value: float
    low: float
    high: float
    #: The principal axis of a length, the two principal axes that an angle rotates, or the row and column of
    #: a matrix entry.
    axes: tuple[int, ...] = ()
    floor: float = 0.0
    #: The change per unit step for angles and matrix entries, which move linearly. It is 0 for the others.
    slope: float = 0.0

    @property
    def unit(self) -> float:
        """The derivative of the value with respect to the step."""
        return self.slope or self.value + self.floor

    @property
    def bounds(self) -> tuple[float, float]:
        """The steps that reach `low` and `high`."""
        if self.slope:
            return self.low, self.high
        return math.log((self.low + self.floor) / self.unit), math.log((self.high + self.floor) / self.unit)

    def after(self, step: float) -> float:
        """The value after `step`, for a parameter that moves on the logarithmic scale."""
        if step <= self.bounds[0] + 1e-12:  # let a variance reach exactly 0 despite round-off
            return self.low
        return min(self.value + self.unit * math.expm1(step), self.high)

    def moved(self, term: BuiltIn, step: float) -> BuiltIn:
        """Return `term` with this parameter moved by `step`."""
        if self.kind == "angle":
            axes, plane, cos, sin = axes_of(term), list(self.axes), math.cos(step), math.sin(step)
            axes[:, plane] = axes[:, plane] @ [[cos, -sin], [sin, cos]]
            return with_axes(term, axes)
        if self.kind == "length":
            lengths = lengths_of(term)
            lengths[self.axes] = self.after(step)
            return with_lengths(term, lengths)
        keyword = weight_keyword(term) if self.kind == "variance" else self.kind
        return dataclasses.replace(term, **{keyword: self.after(step)})


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """One point of the search: the model `Σ matrices[k] * structures[k]`, and which keywords are `free`."""

    structures: tuple[Model, ...]
    matrices: tuple[np.ndarray, ...]
    #: The names of the variables, or `()` if there is only one.
    variables: Variables
    free: frozenset[str]
    data: FitData
    #: The fitted error variance, which is added to any known one.
    error_variance: float = 0.0
    #: The variance among repeated measurements, or 0 if there are none.
    variance_of_repeats: float = 0.0

    @functools.cached_property
    def terms(self) -> tuple[BuiltIn, ...]:
        """The built-in terms of all the structures, in order."""
        return tuple(term for structure in self.structures for term, _ in built_in_terms(structure))

    @functools.cached_property
    def structure_of(self) -> list[int]:
        """The index of each term's structure."""
        return [k for k, structure in enumerate(self.structures) for _ in built_in_terms(structure)]

    @functools.cached_property
    def has_free_variance(self) -> list[bool]:
        """Whether the variance of each term is fitted."""
        pairs = (x for structure in self.structures for x in built_in_terms(structure, bool(self.variables)))
        return [can_be_fitted and "variance" in self.free for _, can_be_fitted in pairs]

    @functools.cached_property
    def has_product(self) -> bool:
        """Whether the model has a product. Infinite lengths then mark ignored axes, which do not rotate."""
        return any(isinstance(part, Product) for each in self.structures for part in all_parts(each))

    @property
    def has_free_matrices(self) -> bool:
        return bool(self.variables) and "variance" in self.free

    @functools.cached_property
    def relative_matrices(self) -> np.ndarray:
        """The matrices, with each entry divided by its change per unit step."""
        return np.asarray(self.matrices / self._matrix_units)

    @functools.cached_property
    def _matrix_units(self) -> np.ndarray:
        floors = self._floors / np.maximum(self._near_variograms, 1e-12)[:, None]
        deviations = np.sqrt(np.einsum("kii->ki", self.matrices) + floors)
        return np.asarray(deviations[:, :, None] * deviations[:, None])

    @functools.cached_property
    def _near_variograms(self) -> list[float]:
        return list(map(self._near_variogram, self.structures))

    @functools.cached_property
    def _floors(self) -> np.ndarray:
        """The floors' contribution to the variogram between neighbouring data, per variable."""
        near = np.einsum("k,kii->i", self._near_variograms, self.matrices)
        near += self.data.error_variances + self.error_variance
        return _FLOOR_SHARE * np.where(near, near, self.data.variances)

    @functools.cached_property
    def members(self) -> list[Parameter]:
        """The free parameters. A value outside its bounds is clipped to them."""
        members = [
            each._replace(value=min(max(each.value, each.low), each.high))
            for index in range(len(self.terms))
            for each in self._of_term(index)
            if each.kind in self.free
        ]
        for k, matrix in enumerate(self.matrices if self.has_free_matrices else ()):
            for entry in itertools.combinations_with_replacement(range(len(matrix)), 2):
                slope = self._matrix_units[k][entry]
                members.append(Parameter(k, "matrix", matrix[entry], -math.inf, math.inf, entry, slope=slope))
        if "error_variance" in self.free:
            floor = _FLOOR_SHARE * self.variance_of_repeats or self._floors.min()
            members.append(Parameter(0, "error_variance", self.error_variance, 0.0, math.inf, floor=floor))
        return members

    @property
    def model(self) -> Model:
        if self.variables:
            names = [name for name in self.variables if isinstance(name, str)]
            return Coregional(list(zip(self.matrices, self.structures)), names=names or None)
        return Sum(terms=self.structures) if len(self.structures) > 1 else self.structures[0]

    @property
    def bounds(self) -> np.ndarray:
        """The bounds of the steps, with shape `(2, parameters)`: lower, then upper."""
        return np.reshape([each.bounds for each in self.members], (-1, 2)).T

    def with_terms(self, terms: Iterable[BuiltIn]) -> Self:
        """A copy with new built-in terms, given in the order of `self.terms`."""
        remaining = iter(terms)
        return dataclasses.replace(self, structures=tuple(rebuilt(x, remaining) for x in self.structures))

    def structure_with(self, index: int, term: BuiltIn) -> Model:
        """The structure that contains term `index`, with that term replaced by `term`."""
        terms = (*self.terms[:index], term, *self.terms[index + 1 :])
        return self.with_terms(terms).structures[self.structure_of[index]]

    def scaled(self, factor: float) -> Self:
        """A copy with the covariance and the fitted error variance multiplied by `factor`."""
        point = dataclasses.replace(self, error_variance=factor * self.error_variance)
        if self.variables:
            return dataclasses.replace(point, matrices=tuple(factor * each for each in self.matrices))
        return dataclasses.replace(point, structures=tuple(factor * each for each in self.structures))

    def moved(self, steps: Any = 0.0) -> Self:
        """A copy with each free parameter moved by its step. Steps of 0 only clip to the bounds."""
        terms, changes, error_variance = list(self.terms), np.zeros(np.shape(self.matrices)), 0.0
        for each, step in zip(self.members, np.broadcast_to(steps, len(self.members))):
            if each.kind == "matrix":
                changes += step * self.direction(each)
            elif each.kind == "error_variance":
                error_variance = each.after(step)
            else:
                terms[each.term] = each.moved(terms[each.term], step)
        point = dataclasses.replace(self.with_terms(terms), error_variance=error_variance)
        if not self.has_free_matrices:
            return point
        values, vectors = np.linalg.eigh(self.relative_matrices + changes)
        roots = vectors * np.sqrt(np.where(values > _MIN_EIGENVALUE, values, 0))[:, None]
        return dataclasses.replace(point, matrices=tuple(roots @ roots.mT * self._matrix_units))

    def direction(self, parameter: Parameter) -> np.ndarray:
        """The derivative of `relative_matrices` with respect to the step of `parameter`."""
        direction = np.zeros(np.shape(self.matrices))
        if parameter.kind == "matrix":
            direction[parameter.term][parameter.axes] = direction[parameter.term][parameter.axes[::-1]] = 1
        return direction

    def distances(self, model: Model) -> Distances:
        """The data's spacing and extent, along the axes on which the term or structure `model` depends."""
        axes = range(len(self.data.extent))
        if not self.has_product:
            return self.data.distances((True,) * len(axes))
        terms = terms_of(model, len(axes))
        return self.data.distances(tuple(any(term.varies_along(axis) for term in terms) for axis in axes))

    def rotating_axes(self, term: BuiltIn) -> list[int]:
        """The principal axes of `term` that take part in a fitted rotation."""
        return [axis for axis, x in enumerate(lengths_of(term)) if x < math.inf or not self.has_product]

    def name(self, parameter: Parameter) -> str:
        """The parameter's name in the result, such as "Nugget.variance" or "Exponential[1].length[0]"."""
        term, keyword = self.terms[parameter.term], parameter.kind
        if keyword == "error_variance":
            return keyword
        if keyword == "matrix":
            return f"{self.matrix_name(parameter.term)}{list(parameter.axes)}"
        if keyword == "variance":
            keyword = weight_keyword(term)
        elif keyword == "length" and has_several_lengths(term):
            keyword = f"length{list(parameter.axes)}"
        elif keyword == "angle" and len(term.length) > 2:
            keyword = f"rotation{list(parameter.axes)}"
        return self._prefix(parameter.term) + keyword

    def matrix_name(self, structure: int) -> str:
        """The name of a structure's matrix, which is prefixed with the structure's first term."""
        return self._prefix(self.structure_of.index(structure)) + "matrix"

    def _prefix(self, index: int) -> str:
        """The prefix that identifies term `index` in a name. It is empty if the model has only one term."""
        if len(self.terms) == 1:
            return ""
        kind = type(self.terms[index])
        alike = [i for i, other in enumerate(self.terms) if type(other) is kind]
        return f"{kind.__name__}{[alike.index(index)] if len(alike) > 1 else ''}."

    def _near_variogram(self, structure: Model) -> float:
        """The average variogram of a structure between neighbouring data."""
        return float(structure.variogram(self.distances(structure).nearest_lags[:50]).mean())

    def _of_term(self, index: int) -> Iterator[Parameter]:
        """Yield the parameters of term `index` with their bounds. The caller selects the free ones."""
        term, data = self.terms[index], self.data
        lengths, (_, spacing, extent, diameter) = lengths_of(term), self.distances(term)
        # If the axes have different units, the spacing along one may be far below the typical distance.
        shortest = _MIN_LENGTH_IN_SPACINGS * min(spacing, extent[extent > 0].min() / math.sqrt(len(data)))
        is_periodic = any(data.domain.locator.periods)
        longest = diameter * (_MAX_PERIODIC_LENGTH_IN_DIAMETERS if is_periodic else _MAX_LENGTH_IN_DIAMETERS)
        # A power law's first length is redundant with its scale, so it is skipped.
        for axis in np.flatnonzero(np.isfinite(lengths)).tolist()[weight_keyword(term) == "scale" :]:
            yield Parameter(index, "length", lengths[axis], shortest, longest, (axis,))
        if self.has_free_variance[index]:
            effect = self._near_variogram(self.structure_with(index, with_weight(term, 1)))
            if self.structures[self.structure_of[index]] is not term:
                effect -= self._near_variogram(self.structure_with(index, with_weight(term, 0)))
            effects = effect * self.matrices[self.structure_of[index]].diagonal()
            floor = (self._floors / np.maximum(effects, 1e-12)).min()
            yield Parameter(index, "variance", weight_of(term), 0.0, math.inf, floor=floor)
        # In more than two dimensions `term.angle` is 0, so the angles are relative to the term's `rotation`.
        for plane in itertools.combinations(self.rotating_axes(term), 2):
            yield Parameter(index, "angle", term.angle, -math.inf, math.inf, plane, slope=1.0)
        for keyword, (low, high) in SHAPES.items():
            if hasattr(term, keyword):
                yield Parameter(index, keyword, getattr(term, keyword), low, high)
