"""The free parameters of a model, and the steps by which the optimiser moves them.

All steps are of about one size. That of a rotation is an angle in radians, and any other is the change in a
logarithm. A variance has a small floor added first, so that it can reach 0 and come back.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ...._models.base import Model, Sum, has_several_lengths, weight_keyword, weight_of
from .data import FitData
from .terms import SHAPES, BuiltIn, axes_of, lengths_of, with_axes, with_lengths, with_weight

#: The lower bound of a length, as a share of the data's spacing.
_MIN_LENGTH_IN_SPACINGS = 0.01
#: The upper bound of a length, in diameters of the data.
_MAX_LENGTH_IN_DIAMETERS = 10
#: The same on a periodic grid, where the images of a longer length would take long to sum.
_MAX_PERIODIC_LENGTH_IN_DIAMETERS = 1
#: A variance's floor would add this share to the variogram between neighbouring data.
_FLOOR_SHARE = 1e-3


class Parameter(NamedTuple):
    """One free parameter, with its present value and its bounds."""

    #: The index of its term in the sum.
    term: int
    #: "variance", "length", "angle" or one of `SHAPES`.
    kind: str
    value: float
    low: float
    high: float
    #: For a length, its principal axis. For an angle, the two principal axes that span its plane.
    axes: tuple[int, ...] = ()
    floor: float = 0.0

    @property
    def unit(self) -> float:
        """The derivative of the value with respect to the step."""
        return 1.0 if self.kind == "angle" else self.value + self.floor

    @property
    def bounds(self) -> tuple[float, float]:
        """The steps that reach `low` and `high`."""
        if self.kind == "angle":
            return self.low, self.high
        return math.log((self.low + self.floor) / self.unit), math.log((self.high + self.floor) / self.unit)

    def moved(self, term: BuiltIn, step: float) -> BuiltIn:
        """Its term after that step."""
        if self.kind == "angle":
            axes, plane, cos, sin = axes_of(term), list(self.axes), math.cos(step), math.sin(step)
            axes[:, plane] = axes[:, plane] @ [[cos, -sin], [sin, cos]]
            return with_axes(term, axes)
        value = min(self.value + self.unit * math.expm1(step), self.high)
        if step <= self.bounds[0] + 1e-12:  # despite round-off, a variance reaches exactly 0
            value = self.low
        if self.kind == "length":
            lengths = lengths_of(term)
            lengths[self.axes] = value
            return with_lengths(term, lengths)
        keyword = weight_keyword(term) if self.kind == "variance" else self.kind
        return dataclasses.replace(term, **{keyword: value})


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """One point of the search: a sum of terms, whose keywords in `free` are fitted to the data."""

    terms: tuple[BuiltIn, ...]
    free: frozenset[str]
    data: FitData

    @functools.cached_property
    def members(self) -> list[Parameter]:
        """The free parameters. One that is out of its range counts as the nearer bound."""
        lags = self.data.nearest_lags[:50]
        unit_variograms = np.array([with_weight(term, 1).variogram(lags).mean() for term in self.terms])
        variogram = (
            unit_variograms @ list(map(weight_of, self.terms)) + self.data.observations.error_variance.mean()
        )
        floors = _FLOOR_SHARE * (variogram or self.data.variance) / np.maximum(unit_variograms, 1e-12)
        return [
            each._replace(value=min(max(each.value, each.low), each.high))
            for index, term in enumerate(self.terms)
            for each in _all_parameters(index, term, floors[index], self.data)
            if each.kind in self.free
        ]

    @property
    def model(self) -> Model:
        return Sum(terms=self.terms) if len(self.terms) > 1 else self.terms[0]

    @property
    def bounds(self) -> np.ndarray:
        """The smallest steps in the first row, and the largest in the second."""
        return np.reshape([each.bounds for each in self.members], (-1, 2)).T

    def with_terms(self, terms: Iterable[BuiltIn]) -> Self:
        return dataclasses.replace(self, terms=tuple(terms))

    def moved(self, steps: Any = 0.0) -> Self:
        """The point after those steps. Steps of 0 only bring the parameters within their bounds."""
        terms = list(self.terms)
        for each, step in zip(self.members, np.broadcast_to(steps, len(self.members))):
            terms[each.term] = each.moved(terms[each.term], step)
        return self.with_terms(terms)

    def name(self, parameter: Parameter) -> str:
        """Its name in the result, such as "length", "Nugget.variance" or "Exponential[1].length[0]"."""
        term, keyword = self.terms[parameter.term], parameter.kind
        if keyword == "variance":
            keyword = weight_keyword(term)
        elif keyword == "length" and has_several_lengths(term):
            keyword = f"length{list(parameter.axes)}"
        elif keyword == "angle" and len(term.length) > 2:
            keyword = f"rotation{list(parameter.axes)}"
        if len(self.terms) == 1:
            return keyword
        alike = [i for i, other in enumerate(self.terms) if type(other) is type(term)]
        return f"{type(term).__name__}{[alike.index(parameter.term)] if len(alike) > 1 else ''}.{keyword}"


def _all_parameters(index: int, term: BuiltIn, floor: float, data: FitData) -> Iterator[Parameter]:
    lengths = lengths_of(term)
    # Along an axis in other units, the data may be much closer than their distances tell.
    closest = min(data.spacing, data.extent[data.extent > 0].min() / math.sqrt(len(data)))
    shortest = _MIN_LENGTH_IN_SPACINGS * closest
    longest = (
        _MAX_PERIODIC_LENGTH_IN_DIAMETERS if any(data.domain.locator.periods) else _MAX_LENGTH_IN_DIAMETERS
    )
    # A power law's scale does the work of one of its lengths.
    for axis in np.flatnonzero(np.isfinite(lengths)).tolist()[weight_keyword(term) == "scale" :]:
        yield Parameter(index, "length", lengths[axis], shortest, longest * data.diameter, (axis,))
    yield Parameter(index, "variance", weight_of(term), 0.0, math.inf, floor=floor)
    # In over two dimensions `angle` is 0, so the angles count from the term's own `rotation`.
    for plane in itertools.combinations(range(len(lengths)), 2):
        yield Parameter(index, "angle", term.angle, -math.inf, math.inf, plane)
    for keyword, (low, high) in SHAPES.items():
        if hasattr(term, keyword):
            yield Parameter(index, keyword, getattr(term, keyword), low, high)
