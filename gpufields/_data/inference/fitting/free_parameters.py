"""The free numbers of a model, as the optimiser sees them: steps away from that model, all of about one size.

A turn is in radians, and the rest are logarithms. A variance has a small floor added first, so that it can
reach 0 and come back.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from ...._models.base import has_several_lengths
from .measurements import Measurements
from .terms import (
    SHAPES,
    BuiltIn,
    Summands,
    axes_of,
    lengths_of,
    weight_keyword,
    weight_of,
    with_axes,
    with_lengths,
    with_weight,
)

#: A length lies between this share of the data's spacing and this many of their diameters.
_SHORTEST, _LONGEST = 0.01, 10
#: The images of a longer one would take long to sum.
_LONGEST_IF_PERIODIC = 1
#: A variance's floor adds this share to the variogram between neighbours.
_FLOOR = 1e-3


class Unknown(NamedTuple):
    term: int
    #: It is "variance", "length", "angle" or one of `SHAPES`.
    kind: str
    #: Which of the term's lengths, or of the planes between its axes.
    position: int
    value: float
    low: float
    high: float
    floor: float = 0.0

    def moved(self, step: float) -> float:
        if self.kind == "angle":
            return step
        if step <= self.step_to(self.low) + 1e-12:
            return self.low
        return min(self.value + (self.value + self.floor) * math.expm1(step), self.high)

    def step_to(self, value: float) -> float:
        return value if self.kind == "angle" else math.log((value + self.floor) / (self.value + self.floor))

    def slope(self, step: float) -> float:
        return 1.0 if self.kind == "angle" else (self.value + self.floor) * math.exp(step)


@dataclass(frozen=True, eq=False)
class Unknowns:
    terms: Summands
    members: tuple[Unknown, ...]

    @classmethod
    def of(cls, terms: Summands, free: frozenset[str], measurements: Measurements) -> Self:
        """A free number that is out of its range counts as the nearer end."""
        lags = measurements.nearest_lags[:50]
        of_unit = np.array([with_weight(term, 1).variogram(lags).mean() for term in terms])
        whole = of_unit @ [weight_of(term) for term in terms] + measurements.error_variance.mean()
        floors = _FLOOR * (whole or measurements.variance) / np.maximum(of_unit, 1e-12)
        members = (
            unknown._replace(value=min(max(unknown.value, unknown.low), unknown.high))
            for i, term in enumerate(terms)
            for unknown in _unknowns_of(i, term, floors[i], measurements)
            if unknown.kind in free
        )
        return cls(terms, tuple(members))

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self.members)

    @property
    def bounds(self) -> np.ndarray:
        """The least steps, and the greatest."""
        return np.reshape([(each.step_to(each.low), each.step_to(each.high)) for each in self], (-1, 2)).T

    def terms_at(self, steps: np.ndarray) -> Summands:
        return tuple(self.term_at(i, steps) for i in range(len(self.terms)))

    def term_at(self, index: int, steps: np.ndarray) -> BuiltIn:
        term, lengths, turns = self.terms[index], lengths_of(self.terms[index]), []
        for unknown, step in zip(self, steps):
            if unknown.term != index:
                continue
            if unknown.kind == "variance":
                term = with_weight(term, unknown.moved(step))
            elif unknown.kind == "length":
                lengths[unknown.position] = unknown.moved(step)
                term = with_lengths(term, lengths)
            elif unknown.kind == "angle":
                turns.append(step)
            else:
                term = dataclasses.replace(term, **{unknown.kind: unknown.moved(step)})
        if not turns:
            return term
        skew = np.zeros((len(lengths),) * 2)
        skew[np.triu_indices(len(lengths), 1)] = turns
        return with_axes(term, axes_of(term) @ scipy.linalg.expm(skew.T - skew))

    def estimate(self, unknown: Unknown) -> float:
        """Its value in the model. A rotation has three or more numbers, which count from the model's own."""
        return float(self.terms[unknown.term].angle) if unknown.kind == "angle" else unknown.value

    def name(self, unknown: Unknown) -> str:
        """Such as "length", "Nugget.variance" or "Exponential[1].length[0]"."""
        term, keyword = self.terms[unknown.term], unknown.kind
        if keyword == "variance":
            keyword = weight_keyword(term)
        elif keyword == "length" and has_several_lengths(term):
            keyword = f"length[{unknown.position}]"
        elif keyword == "angle" and len(term.length) > 2:
            keyword = f"rotation{list(_planes(term)[unknown.position])}"
        if len(self.terms) == 1:
            return keyword
        alike = [i for i, other in enumerate(self.terms) if type(other) is type(term)]
        return f"{type(term).__name__}{[alike.index(unknown.term)] if len(alike) > 1 else ''}.{keyword}"


def _unknowns_of(index: int, term: BuiltIn, floor: float, measurements: Measurements) -> Iterator[Unknown]:
    lengths = lengths_of(term)
    # Along an axis in other units, the data may be much closer than their distances tell.
    closest = min(
        measurements.spacing,
        measurements.extent[measurements.extent > 0].min() / math.sqrt(len(measurements)),
    )
    longest = measurements.diameter * (_LONGEST_IF_PERIODIC if any(measurements.grid.periodic) else _LONGEST)
    # A power law's scale does the work of one of its lengths.
    for axis in np.flatnonzero(np.isfinite(lengths))[weight_keyword(term) == "scale" :]:
        yield Unknown(index, "length", int(axis), lengths[axis], _SHORTEST * closest, longest)
    yield Unknown(index, "variance", 0, weight_of(term), 0.0, math.inf, floor)
    for plane in range(len(_planes(term))):
        yield Unknown(index, "angle", plane, 0.0, -math.inf, math.inf)
    for keyword, (low, high) in SHAPES.items():
        if hasattr(term, keyword):
            yield Unknown(index, keyword, 0, getattr(term, keyword), low, high)


def _planes(term: BuiltIn) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(len(lengths_of(term))), 2))
