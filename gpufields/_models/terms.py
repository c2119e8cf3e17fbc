"""What the planner needs from a model: its terms, each a function of the lag.

A `Model` holds the user's parameters. `base.terms_of` turns it into the objects here, which do the
arithmetic. Parameters that JAX is tracing stay traced in them.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias

from .._support.arrays import Array, LibraryArray, is_traced, total

#: One array of coordinates an axis. They broadcast against each other.
#: A number in a model: a float, or a scalar that JAX or autograd traces.
Scalar: TypeAlias = LibraryArray
Lags = Sequence[LibraryArray]


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One independent part of a field, in a given number of dimensions."""

    #: The model that it came from. It prints for the user, and equal ones have equal terms.
    model: Hashable

    @property
    def stationary(self) -> bool:
        """If not, `covariance` is only minus the variogram."""
        return True

    @property
    def even(self) -> bool:
        """Whether the covariance is known to be even in each coordinate."""
        return True

    @property
    def key(self) -> Hashable:
        """What stands for the model in a cache. It keeps no function of the user's alive."""
        return self.model

    @property
    def is_custom(self) -> bool:
        """Whether nothing is known of it but its values."""
        return False

    @property
    def stand_in(self) -> "Terms | None":
        """A rough stationary substitute, if the covariance is not a function of the lag.

        Conditioning then works from products with the plan, and uses the substitute only to precondition.
        """
        return None

    def varies_along(self, axis: int) -> bool:
        return True

    def on_sphere(self, radius: float) -> Self:
        """The term for lags that are chords of a sphere with that radius."""
        return self

    @abstractmethod
    def covariance(self, lags: Lags) -> LibraryArray: ...

    def variogram(self, lags: Lags) -> LibraryArray:
        zero = [0 * lag[(slice(0, 1),) * lag.ndim] for lag in lags]
        return self.covariance(zero) - self.covariance(lags)


class Profile(ABC):
    """A correlation as a function ψ of `u = r²`, the squared scaled distance."""

    #: The scaled distance from which the correlation is exactly 0.
    support: ClassVar[float] = math.inf
    stationary: ClassVar[bool] = True

    @property
    def is_analytic(self) -> bool:
        """Whether ψ has a Taylor series at 0, so that its spectrum decays at least exponentially."""
        return False

    @abstractmethod
    def correlation(self, u: Array) -> LibraryArray:
        """ψ(u), on any array library."""

    def variogram(self, u: Array) -> LibraryArray:
        """ψ(0) - ψ(u), to full relative accuracy where a subclass can give it."""
        return 1 - self.correlation(u)

    def envelope(self, u: Array) -> LibraryArray:
        """A bound on the size of ψ from `u` on."""
        return self.correlation(u)


@dataclass(frozen=True, eq=False)
class RadialTerm(Term):
    """`weight * ψ(|matrix @ lag|²)`."""

    profile: Profile
    #: The variance, or the scale of a variogram that has no sill.
    weight: Scalar
    #: Rows of the map from a lag to scaled principal coordinates.
    matrix: Sequence[Sequence[Scalar]]
    #: What it is made of: a length for each principal axis, and those axes as columns; `None` for the grid's.
    lengths: Sequence[Scalar]
    axes: Sequence[Sequence[Scalar]] | None

    @property
    def stationary(self) -> bool:
        return self.profile.stationary

    @property
    def even(self) -> bool:
        return all(sum(map(_may_be_nonzero, row)) <= 1 for row in self.matrix)

    @property
    def is_zonal(self) -> bool:
        """Whether some length is infinite."""
        return not all(any(map(_may_be_nonzero, row)) for row in self.matrix)

    @property
    def is_constant(self) -> bool:
        """Whether every length is infinite, so that a field has one value everywhere."""
        return not any(map(self.varies_along, range(len(self.matrix))))

    def varies_along(self, axis: int) -> bool:
        return any(_may_be_nonzero(row[axis]) for row in self.matrix)

    def covariance(self, lags: Lags) -> LibraryArray:
        return self.weight * self.profile.correlation(squared_distance(self.matrix, lags))

    def variogram(self, lags: Lags) -> LibraryArray:
        return self.weight * self.profile.variogram(squared_distance(self.matrix, lags))


@dataclass(frozen=True, eq=False)
class ProductTerm(Term):
    """The product of stationary terms."""

    members: tuple[Term, ...]

    @property
    def even(self) -> bool:
        return all(member.even for member in self.members)

    @property
    def key(self) -> Hashable:
        return tuple(member.key for member in self.members)

    @property
    def is_custom(self) -> bool:
        return any(member.is_custom for member in self.members)

    def varies_along(self, axis: int) -> bool:
        return any(member.varies_along(axis) for member in self.members)

    def covariance(self, lags: Lags) -> LibraryArray:
        first, *others = (member.covariance(lags) for member in self.members)
        return math.prod(others, start=first)


def separated(term: Term, axes: Sequence[int]) -> dict[tuple[int, ...], Term]:
    """The term as a product of factors that share none of those axes, by the axes along which each varies."""
    groups: dict[frozenset[int], list[Term]] = {}
    for member in term.members if isinstance(term, ProductTerm) else [term]:
        own = frozenset(filter(member.varies_along, axes))
        joined = [other for other in groups if other & own or not other or not own]
        members = [each for other in joined for each in groups.pop(other)]
        groups[own.union(*joined)] = [*members, member]
    return {
        tuple(sorted(own)): members[0] if len(members) == 1 else ProductTerm(term.model, tuple(members))
        for own, members in sorted(groups.items(), key=lambda group: sorted(group[0]))
    }


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a model, and their sum."""

    members: tuple[Term, ...]

    def __iter__(self) -> Iterator[Term]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __str__(self) -> str:
        return " + ".join(repr(term.model) for term in self)

    @property
    def stationary(self) -> bool:
        return all(term.stationary for term in self)

    @property
    def even(self) -> bool:
        return all(term.even for term in self)

    @property
    def stand_in(self) -> "Terms | None":
        """These terms with each `Term.stand_in` in its place; or `None` if none has one."""
        if not any(term.stand_in for term in self):
            return None
        return Terms(tuple(each for term in self for each in term.stand_in or [term]))

    def on_sphere(self, radius: float | None) -> "Terms":
        """The terms for lags that are chords of a sphere with that radius, if there is one."""
        return Terms(tuple(term.on_sphere(radius) for term in self)) if radius else self

    def covariance(self, lags: Lags) -> LibraryArray:
        return total(term.covariance(lags) for term in self)

    def variogram(self, lags: Lags) -> LibraryArray:
        return total(term.variogram(lags) for term in self)


def squared_distance(matrix: Sequence[Sequence[Scalar]], lags: Lags) -> LibraryArray:
    """`|matrix @ lag|²`. Zero entries are skipped, so a diagonal matrix costs one full-size pass."""
    rows = ([entry * lag for entry, lag in zip(row, lags) if _may_be_nonzero(entry)] for row in matrix)
    # A lag that the distance ignores still shapes the result.
    ignored = [0 * lag for lag, column in zip(lags, zip(*matrix)) if not any(map(_may_be_nonzero, column))]
    return total(itertools.chain((total(products) ** 2 for products in rows if products), ignored))


def _may_be_nonzero(entry: Scalar) -> bool:
    return is_traced(entry) or bool(entry != 0)
