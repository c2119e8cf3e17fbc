"""The free parameters of a model, and the steps by which the optimiser moves them.

All steps are of about one size. That of a rotation is an angle in radians, and any other is the change in a
logarithm. A variance has a small floor added first, so that it can reach 0 and come back. The entry `(i, j)`
of a matrix moves linearly, in units of the geometric mean of the entries `(i, i)` and `(j, j)` with floors.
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

#: The lower bound of a length, as a share of the data's spacing.
_MIN_LENGTH_IN_SPACINGS = 0.01
#: The upper bound of a length, in diameters of the data.
_MAX_LENGTH_IN_DIAMETERS = 10
#: The same on a periodic grid, where the images of a longer length would take long to sum.
_MAX_PERIODIC_LENGTH_IN_DIAMETERS = 1
#: A variance's floor would add this share to the variogram between neighbouring data.
_FLOOR_SHARE = 1e-3
#: An eigenvalue of a matrix, in the units of its steps, is set to 0 below this.
_MIN_EIGENVALUE = 1e-7


class Parameter(NamedTuple):
    """One free parameter, with its present value and its bounds."""

    #: The index of its term in `Parameters.terms`; for an entry of a matrix, that of its structure.
    term: int
    #: "variance", "length", "angle", one of `SHAPES`, "matrix" or "error_variance".
    kind: str
    value: float
    low: float
    high: float
    #: For a length, its principal axis. For an angle, the two principal axes that span its plane. For an
    #: entry of a matrix, its row and column.
    axes: tuple[int, ...] = ()
    floor: float = 0.0
    #: The change per step of a parameter that moves linearly, as angles and matrices do; else 0.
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
        """The value of a parameter that moves by its logarithm, after that step."""
        if step <= self.bounds[0] + 1e-12:  # despite round-off, a variance reaches exactly 0
            return self.low
        return min(self.value + self.unit * math.expm1(step), self.high)

    def moved(self, term: BuiltIn, step: float) -> BuiltIn:
        """Its term after that step."""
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
    """One point of the search: a sum of structures, whose keywords in `free` are fitted to the data."""

    structures: tuple[Model, ...]
    matrices: tuple[np.ndarray, ...]
    #: The names of several variables, or `()` for a model of one.
    variables: Variables
    free: frozenset[str]
    data: FitData
    #: The fitted error variance, which adds to any that is known.
    error_variance: float = 0.0
    #: The variance among repeated measurements, or 0 if there are none.
    variance_of_repeats: float = 0.0

    @functools.cached_property
    def terms(self) -> tuple[BuiltIn, ...]:
        """The built-in terms of all the structures, in turn."""
        return tuple(term for structure in self.structures for term, _ in built_in_terms(structure))

    @functools.cached_property
    def structure_of(self) -> list[int]:
        """The index of each term's structure."""
        return [k for k, structure in enumerate(self.structures) for _ in built_in_terms(structure)]

    @functools.cached_property
    def has_free_variance(self) -> list[bool]:
        """For each term."""
        pairs = (x for structure in self.structures for x in built_in_terms(structure, bool(self.variables)))
        return [can_be_fitted and "variance" in self.free for _, can_be_fitted in pairs]

    @functools.cached_property
    def has_product(self) -> bool:
        """If so, infinite lengths mark the axes that a term ignores, such as time, and those never rotate."""
        return any(isinstance(part, Product) for each in self.structures for part in all_parts(each))

    @property
    def has_free_matrices(self) -> bool:
        return bool(self.variables) and "variance" in self.free

    @functools.cached_property
    def relative_matrices(self) -> np.ndarray:
        """The matrices in the units of their steps."""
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
        """For each variable, what a variance's floor adds to the variogram between neighbouring data."""
        near = np.einsum("k,kii->i", self._near_variograms, self.matrices)
        near += self.data.error_variances + self.error_variance
        return _FLOOR_SHARE * np.where(near, near, self.data.variances)

    @functools.cached_property
    def members(self) -> list[Parameter]:
        """The free parameters. One that is out of its range counts as the nearer bound."""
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
        """The smallest steps in the first row, and the largest in the second."""
        return np.reshape([each.bounds for each in self.members], (-1, 2)).T

    def with_terms(self, terms: Iterable[BuiltIn]) -> Self:
        remaining = iter(terms)
        return dataclasses.replace(self, structures=tuple(rebuilt(x, remaining) for x in self.structures))

    def structure_with(self, index: int, term: BuiltIn) -> Model:
        """The structure that holds the term `index`, with another term in its place."""
        terms = (*self.terms[:index], term, *self.terms[index + 1 :])
        return self.with_terms(terms).structures[self.structure_of[index]]

    def scaled(self, factor: float) -> Self:
        """The point whose covariances and fitted error variance are that many times as large."""
        point = dataclasses.replace(self, error_variance=factor * self.error_variance)
        if self.variables:
            return dataclasses.replace(point, matrices=tuple(factor * each for each in self.matrices))
        return dataclasses.replace(point, structures=tuple(factor * each for each in self.structures))

    def moved(self, steps: Any = 0.0) -> Self:
        """The point after those steps. Steps of 0 only bring the parameters within their bounds."""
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
        """The derivative of `relative_matrices` with respect to its step."""
        direction = np.zeros(np.shape(self.matrices))
        if parameter.kind == "matrix":
            direction[parameter.term][parameter.axes] = direction[parameter.term][parameter.axes[::-1]] = 1
        return direction

    def distances(self, model: Model) -> Distances:
        """The data's distances along the axes that count for a term or a structure."""
        axes = range(len(self.data.extent))
        if not self.has_product:
            return self.data.distances((True,) * len(axes))
        terms = terms_of(model, len(axes))
        return self.data.distances(tuple(any(term.varies_along(axis) for term in terms) for axis in axes))

    def rotating_axes(self, term: BuiltIn) -> list[int]:
        """The principal axes that a free rotation moves."""
        return [axis for axis, x in enumerate(lengths_of(term)) if x < math.inf or not self.has_product]

    def name(self, parameter: Parameter) -> str:
        """Its name in the result, such as "length", "Nugget.variance" or "Exponential[1].length[0]"."""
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
        """A matrix is named for the first term of its structure."""
        return self._prefix(self.structure_of.index(structure)) + "matrix"

    def _prefix(self, index: int) -> str:
        """The start of the names of a term's parameters."""
        if len(self.terms) == 1:
            return ""
        kind = type(self.terms[index])
        alike = [i for i, other in enumerate(self.terms) if type(other) is kind]
        return f"{kind.__name__}{[alike.index(index)] if len(alike) > 1 else ''}."

    def _near_variogram(self, structure: Model) -> float:
        """A structure's variogram between neighbouring data."""
        return float(structure.variogram(self.distances(structure).nearest_lags[:50]).mean())

    def _of_term(self, index: int) -> Iterator[Parameter]:
        """A term's parameters, free or not."""
        term, data = self.terms[index], self.data
        lengths, (_, spacing, extent, diameter) = lengths_of(term), self.distances(term)
        # Along an axis in other units, the data may be much closer than their distances tell.
        shortest = _MIN_LENGTH_IN_SPACINGS * min(spacing, extent[extent > 0].min() / math.sqrt(len(data)))
        is_periodic = any(data.domain.locator.periods)
        longest = diameter * (_MAX_PERIODIC_LENGTH_IN_DIAMETERS if is_periodic else _MAX_LENGTH_IN_DIAMETERS)
        # A power law's scale does the work of one of its lengths.
        for axis in np.flatnonzero(np.isfinite(lengths)).tolist()[weight_keyword(term) == "scale" :]:
            yield Parameter(index, "length", lengths[axis], shortest, longest, (axis,))
        if self.has_free_variance[index]:
            effect = self._near_variogram(self.structure_with(index, with_weight(term, 1)))
            if self.structures[self.structure_of[index]] is not term:
                effect -= self._near_variogram(self.structure_with(index, with_weight(term, 0)))
            effects = effect * self.matrices[self.structure_of[index]].diagonal()
            floor = (self._floors / np.maximum(effects, 1e-12)).min()
            yield Parameter(index, "variance", weight_of(term), 0.0, math.inf, floor=floor)
        # In over two dimensions `angle` is 0, so the angles count from the term's own `rotation`.
        for plane in itertools.combinations(self.rotating_axes(term), 2):
            yield Parameter(index, "angle", term.angle, -math.inf, math.inf, plane, slope=1.0)
        for keyword, (low, high) in SHAPES.items():
            if hasattr(term, keyword):
                yield Parameter(index, keyword, getattr(term, keyword), low, high)
